"""The compiled recursions of `StructuralBreaks`."""
