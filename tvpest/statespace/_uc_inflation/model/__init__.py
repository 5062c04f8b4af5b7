"""The fitted model of `UCInflation`."""
