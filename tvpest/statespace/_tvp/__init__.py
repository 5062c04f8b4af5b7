"""All of `TVPRegression`."""
