"""The arguments and labels of `GaMM` and `GaMMRegressor`."""
