"""Pictures of fitted estimators. They need matplotlib, which is the extra ``plot``."""

from tvpest.plotting._paths import plot_forecast, plot_path

__all__ = ["plot_forecast", "plot_path"]
