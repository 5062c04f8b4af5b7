"""Out-of-sample forecasts and paths, ways to compare them, and updates of pipelines."""

from tvpest.model_selection._compare import diebold_mariano, fluctuation_test, forecast_errors
from tvpest.model_selection._rolling import rolling_filter, rolling_forecast
from tvpest.model_selection._scoring import log_score
from tvpest.model_selection._update import update

__all__ = [
    "diebold_mariano",
    "fluctuation_test",
    "forecast_errors",
    "log_score",
    "rolling_filter",
    "rolling_forecast",
    "update",
]
