"""The estimation of `LinearIV`."""
