"""Axes, the estimator that is drawn on them, and its dates along the bottom."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tvpest._base.history import Seen
from tvpest._base.regressor import FilterRegressor
from tvpest._base.sequential import SequentialEstimator
from tvpest._checks import check_flag, warn
from tvpest._lagged import LaggedRegressor
from tvpest._typing import Floats
from tvpest._unwrap import Parts, unwrap
from tvpest.exceptions import DataWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plotting needs matplotlib: run `pip install matplotlib`, or install tvpest with the "
            "extra 'plot'."
        ) from None
    return pyplot.subplots(figsize=(8, 4), layout="constrained")[1]


def literal(name: str) -> str:
    """A column's name for a legend, where $...$ would be a formula and _name would be left out."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def positions(index: pd.Index, ax: "Axes") -> np.ndarray:
    """Dates as `ax` takes them, a period at its start; anything else as it is."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex):
        return index.to_numpy()
    index = index.tz_localize(None)
    if _frequency(ax) is None and _counts_rows(ax):
        warn(
            "These axes already show a series against its row numbers, so dates will not line up "
            "with it. Give that series a DatetimeIndex before you draw it.",
            DataWarning,
        )
    # Where pandas drew first, the axis counts periods.
    return index.to_numpy() if _frequency(ax) is None else index.to_period(_frequency(ax)).asi8


def _counts_rows(ax: "Axes") -> bool:
    """Whether these axes or their twin have a line at 0, 1, 2..., as pandas draws text labels."""
    siblings = ax.get_shared_x_axes().get_siblings(ax)
    drawn = [np.asarray(line.get_xdata()) for other in siblings for line in other.lines]
    return any(len(x) > 2 and x.dtype.kind in "iuf" and (x == range(len(x))).all() for x in drawn)


def _frequency(ax: "Axes") -> Any:
    """The period that pandas counts in, if it drew on these axes or on their twin."""
    siblings = ax.get_shared_x_axes().get_siblings(ax)
    return next((other.freq for other in siblings if hasattr(other, "freq")), None)


def finish(ax: "Axes", is_dated: bool) -> "Axes":
    from matplotlib import dates

    if _frequency(ax) is not None:  # pandas has labelled the axis, and pinned its limits
        ax.autoscale(axis="x")
    elif is_dated:
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("Period")
    ax.margins(x=0.01)
    ax.legend(frameon=False)
    return ax


def fitted_parts(estimator: Any, *, needs_outcome: bool = True, one_step: bool = True) -> Parts:
    """With `one_step`, a `LaggedRegressor` stands for the model within it."""
    parts = unwrap(estimator)
    if one_step and isinstance(parts.final, LaggedRegressor):
        check_is_fitted(parts.final)
        parts = unwrap(parts.final.estimator_)
    if not isinstance(parts.final, SequentialEstimator):
        raise TypeError(f"A tvpest estimator is needed; got {type(parts.final).__name__}.")
    if needs_outcome and not isinstance(parts.final, FilterRegressor):
        raise TypeError(f"{type(parts.final).__name__} has no y to draw. Use plot_path.")
    check_is_fitted(parts.final)
    return parts


def final_of(estimator: Any, *classes: type) -> Any:
    model = fitted_parts(estimator).final
    if not isinstance(model, classes):
        names = " or ".join(cls.__name__ for cls in classes)
        raise TypeError(f"A {names} is needed; got {type(model).__name__}.")
    return model


def path_of(model: Any, smoothed: bool) -> pd.DataFrame:
    check_flag("smoothed", smoothed)
    if smoothed and not hasattr(model, "smooth"):
        raise ValueError(f"{type(model).__name__} has no smoother, so smoothed must be False.")
    return model.smooth() if smoothed else model.filter()


def timeline(seen: Seen, ax: "Axes") -> np.ndarray:
    """The dates or periods of the rows seen, oldest first."""
    return (seen.periods if seen.dates is None else positions(seen.dates, ax))[seen.order]


def shade(
    ax: "Axes", times: np.ndarray, band: Floats, color: Any, label: str | None = None
) -> None:
    """An infinite end runs far off the axes, once `scale_to` has set their limits."""
    far = 1e3 * np.abs(band[np.isfinite(band)]).max(initial=1)
    lower, upper = np.clip(band, -far, far).T
    ax.fill_between(times, lower, upper, color=color, alpha=0.2, linewidth=0, label=label)


def moderate(band: Floats) -> Floats:
    """Its rows but for the far wider ones, such as those with weak instruments."""
    band = band[np.isfinite(band).all(axis=1)]
    widths = np.ptp(band, axis=1)
    return band[widths <= 5 * np.median(widths)] if len(band) else band


def scale_to(ax: "Axes", values: Floats, earlier: "Bbox") -> None:
    """Let whatever was drawn since the `earlier` limits, but these values, run off the axes."""
    shown = np.append(values, earlier.intervaly)
    if (shown := shown[np.isfinite(shown)]).size:
        ax.dataLim.intervaly = shown.min(), shown.max()
