"""The estimation of `UCInflation`."""
