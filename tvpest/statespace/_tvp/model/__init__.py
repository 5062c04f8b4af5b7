"""The fitted model of `TVPRegression`."""
