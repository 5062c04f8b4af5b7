"""The compiled recursions of `ChangePointRegression`."""
