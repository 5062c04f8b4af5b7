"""Models with a hidden state: trends, drifting coefficients and common factors."""

from tvpest.statespace._atkeson_ohanian import AtkesonOhanian
from tvpest.statespace._factor.estimator import DynamicFactor
from tvpest.statespace._mueller.estimator import MuellerPetalasRegression
from tvpest.statespace._tvp.estimator import TVPRegression
from tvpest.statespace._uc_inflation.estimator import UCInflation
from tvpest.statespace._ucsv.estimator import UCSV

__all__ = [
    "UCSV",
    "AtkesonOhanian",
    "DynamicFactor",
    "MuellerPetalasRegression",
    "TVPRegression",
    "UCInflation",
]
