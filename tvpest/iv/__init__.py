"""Estimators for endogenous regressors."""

from tvpest.iv._control_function import ControlFunctionIV
from tvpest.iv._linear import LinearIV
from tvpest.iv._score_filter import IVScoreFilter

__all__ = ["ControlFunctionIV", "IVScoreFilter", "LinearIV"]
