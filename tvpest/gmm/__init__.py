"""Estimators built on moment conditions."""

from tvpest.gmm._gamm.estimator.moments import GaMM
from tvpest.gmm._gamm.estimator.regressor import GaMMRegressor
from tvpest.gmm._static.estimator import GMM

__all__ = ["GMM", "GaMM", "GaMMRegressor"]
