"""The compiled recursions of `GaMM` and `GaMMRegressor`."""
