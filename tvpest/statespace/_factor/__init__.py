"""All of `DynamicFactor`."""
