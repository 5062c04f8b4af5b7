"""The compiled recursions of `TVPRegression`."""
