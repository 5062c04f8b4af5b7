"""Any regressor, with lags inside it and forecasts of several steps."""

from tvpest._lagged.estimator import LaggedRegressor

__all__ = ["LaggedRegressor"]
