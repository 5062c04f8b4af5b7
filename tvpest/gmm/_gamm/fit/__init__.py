"""The estimation of `GaMM` and `GaMMRegressor`."""
