"""All of `MarkovSwitchingRegression`."""
