"""Out-of-sample forecasts, and ways to compare them."""

from tvpest.model_selection._compare import diebold_mariano, forecast_errors
from tvpest.model_selection._rolling import rolling_forecast
from tvpest.model_selection._scoring import log_score

__all__ = ["diebold_mariano", "forecast_errors", "log_score", "rolling_forecast"]
