"""Breaks at fixed but unknown dates."""

from tvpest.breaks._estimator import StructuralBreaks

__all__ = ["StructuralBreaks"]
