"""All of `LinearIV`."""
