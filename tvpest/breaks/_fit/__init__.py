"""The estimation of `StructuralBreaks`."""
