"""Regressions whose coefficients jump: between regimes that recur, or to new ones."""

from tvpest.regimes._change_point.estimator import ChangePointRegression
from tvpest.regimes._switching.estimator import MarkovSwitchingRegression

__all__ = ["ChangePointRegression", "MarkovSwitchingRegression"]
