"""The fitted model of `GaMM` and `GaMMRegressor`."""
