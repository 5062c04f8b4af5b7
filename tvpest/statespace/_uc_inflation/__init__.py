"""All of `UCInflation`."""
