"""Estimators that remove endogeneity with a control function."""

from tvpest.iv._score_filter import IVScoreFilter

__all__ = ["IVScoreFilter"]
