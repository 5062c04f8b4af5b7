"""All of `ChangePointRegression`."""
