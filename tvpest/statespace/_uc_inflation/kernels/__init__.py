"""The compiled recursions of `UCInflation`."""
