"""The estimation of `MarkovSwitchingRegression`."""
