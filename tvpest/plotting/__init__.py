"""Pictures of fitted estimators. They need matplotlib, which is the extra ``plot``."""

from tvpest.plotting._backtests import plot_fluctuation, plot_pit, plot_score_difference
from tvpest.plotting._breaks import plot_breaks, plot_stability
from tvpest.plotting._control import plot_bandwidth, plot_volatility
from tvpest.plotting._forecasts import plot_fan, plot_forecast
from tvpest.plotting._paths import plot_path
from tvpest.plotting._regimes import plot_error_density, plot_regimes
from tvpest.plotting._trend import plot_decomposition

__all__ = [
    "plot_bandwidth",
    "plot_breaks",
    "plot_decomposition",
    "plot_error_density",
    "plot_fan",
    "plot_fluctuation",
    "plot_forecast",
    "plot_path",
    "plot_pit",
    "plot_regimes",
    "plot_score_difference",
    "plot_stability",
    "plot_volatility",
]
