"""All of `GaMM` and `GaMMRegressor`."""
