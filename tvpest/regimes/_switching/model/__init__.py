"""The fitted model of `MarkovSwitchingRegression`."""
