"""The fitted model of `ControlFunctionIV`."""
