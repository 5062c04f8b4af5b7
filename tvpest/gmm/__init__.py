"""Estimators built on moment conditions."""

from tvpest.gmm._regressor import GaMMRegressor

__all__ = ["GaMMRegressor"]
