"""The estimation of `TVPRegression`."""
