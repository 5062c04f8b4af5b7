"""Forecasts, after the latest outcomes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tvpest._base.history import seen_by
from tvpest._checks import check_integer, quote
from tvpest._typing import Data
from tvpest.plotting._axes import axes_or_new, finish, fitted_parts, positions, timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forecast(
    estimator: Any,
    steps: int | None = None,
    X: Data = None,
    *,
    level: float = 0.95,
    target: str = "point",
    history: int = 40,
    series: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw ``estimator.forecast(steps, X)`` and its interval, after the latest outcomes.

    Parameters
    ----------
    estimator : fitted estimator
        Or a pipeline or search that ends in one.
    steps : int, optional
        The default is the rows of `X`, or 8 without it.
    X : array-like of shape (steps, n_columns), optional
        The regressors in those periods, if the model has any.
    level : float, default=0.95
        The coverage probability.
    target : {"point", "average"}, default="point"
        The value in each period, or the mean from the end of the sample through it.
    history : int, default=40
        How many rows of the sample to show.
    series : str, optional
        Which one to draw, if the model forecasts several.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    return _draw(estimator, steps, X, [level], target, history, series, ax)


def plot_fan(
    estimator: Any,
    steps: int | None = None,
    X: Data = None,
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    target: str = "point",
    history: int = 40,
    series: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw ``estimator.forecast_distribution(steps, X)`` as a fan chart.

    Parameters
    ----------
    estimator, steps, X, target, history, series, ax
        As in `plot_forecast`.
    levels : list of float, default=(0.5, 0.8, 0.95)
        The coverage probabilities of the central intervals, which are darker as they narrow.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if np.ndim(levels) != 1 or not len(levels):
        raise ValueError(f"levels must be a list of coverage probabilities; got {levels!r}.")
    return _draw(estimator, steps, X, list(levels), target, history, series, ax)


def _draw(
    estimator: Any,
    steps: int | None,
    X: Data,
    levels: list[float],
    target: str,
    history: int,
    series: str | None,
    ax: "Axes | None",
) -> "Axes":
    check_integer("history", history, 1)
    parts = fitted_parts(estimator, needs_outcome=False, one_step=False)
    model, seen = parts.final, seen_by(parts.final)
    if not hasattr(model, "forecast_distribution"):
        raise TypeError(f"{type(model).__name__} has no y to draw. Use plot_path.")
    if steps is None:
        steps = 8 if X is None else len(X)
    X = None if X is None else parts.transform(X)
    predictive, observed = model.forecast_distribution(steps, X, target=target), seen.y
    if (mean := predictive.mean()).ndim == 2:
        if series not in (names := mean.columns.tolist()):
            raise ValueError(
                f"The plot draws one series, and this model has several columns: set series to "
                f"one of {quote(names)}."
            )
        predictive, mean = predictive[series], mean[series]
        observed = (seen.y if seen.roles else seen.values)[:, names.index(series)]
    elif series is not None:
        raise ValueError(f"The model forecasts one series, so series must be None; got {series!r}.")
    intervals = {level: predictive.interval(level).to_numpy() for level in levels}

    ax, order = axes_or_new(ax), mean.index.argsort()
    future = seen.periods.max() + 1 + np.arange(steps)
    future = positions(mean.index[order], ax) if seen.is_dated else future
    times, observed = timeline(seen, ax)[-history:], observed[seen.order][-history:]
    ax.plot(times, observed, color="0.25", label="Observed")
    label = "Forecast of the mean so far" if target == "average" else "Forecast"
    (line,) = ax.plot(future, mean.to_numpy()[order], marker=".", label=label)
    for rank, level in enumerate(sorted(intervals, reverse=True), 1):
        # Each band lies on the wider ones. Its own shade rises too, so the legend tells them apart.
        alpha = 0.2 if len(intervals) == 1 else 0.4 * rank / len(intervals)
        style: Any = {
            "color": line.get_color(),
            "alpha": alpha,
            "label": f"{100 * level:g}% interval",
        }
        lower, upper = intervals[level][order].T
        is_known = np.pad(~np.isnan(lower), 1)
        is_alone = is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]  # an area would have no width
        if is_alone.sum() < is_known.sum():
            ax.fill_between(future, lower, upper, linewidth=0, **style)
            style["label"] = None
        if is_alone.any():
            ax.vlines(future[is_alone], lower[is_alone], upper[is_alone], linewidth=6, **style)
    return finish(ax, seen.is_dated)
