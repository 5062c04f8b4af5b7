"""The compiled recursions of `MarkovSwitchingRegression`."""
