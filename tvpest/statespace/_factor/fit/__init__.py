"""The estimation of `DynamicFactor`."""
