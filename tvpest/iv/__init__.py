"""Estimators for endogenous regressors."""

from tvpest.iv._control.estimator import ControlFunctionIV
from tvpest.iv._kernel.estimator import KernelIV
from tvpest.iv._linear.estimator import LinearIV
from tvpest.iv._score.estimator import IVScoreFilter

__all__ = ["ControlFunctionIV", "IVScoreFilter", "KernelIV", "LinearIV"]
