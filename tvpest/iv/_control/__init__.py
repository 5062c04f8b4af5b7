"""All of `ControlFunctionIV`."""
