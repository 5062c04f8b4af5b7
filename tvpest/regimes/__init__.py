"""Regressions whose coefficients jump: between regimes that recur, or to new ones."""

from tvpest.regimes._change_point import ChangePointRegression
from tvpest.regimes._markov_switching import MarkovSwitchingRegression

__all__ = ["ChangePointRegression", "MarkovSwitchingRegression"]
