"""The estimation of `ControlFunctionIV`."""
