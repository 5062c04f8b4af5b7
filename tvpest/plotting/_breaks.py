"""Break dates, and the sequence behind a stability test."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from tvpest._base.history import seen_by
from tvpest._checks import pick_names
from tvpest.breaks import StructuralBreaks
from tvpest.plotting._axes import axes_or_new, final_of, finish, positions, timeline
from tvpest.stability._result import StabilityResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_breaks(
    estimator: Any, outcome: str | int = 0, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the series, each regime's fit and spread, and the breaks with their intervals.

    Parameters
    ----------
    estimator : fitted StructuralBreaks
        Or a pipeline or search that ends in one.
    outcome : str or int, default=0
        Which column of y, if it has several.
    level : float, default=0.95
        The coverage probability of the dates' intervals, and of the band for the series.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = final_of(estimator, StructuralBreaks)
    intervals, seen = model.break_intervals(level), seen_by(model)
    column = pick_names("outcome", [outcome], seen.roles.outcomes or ["y"])[0]
    ax = axes_or_new(ax)
    order, times = seen.order, timeline(seen, ax)
    y, fitted = (
        np.reshape(values, (len(order), -1))[order, column]
        for values in (seen.y, model.fitted_values_.to_numpy())
    )
    ax.plot(times, y, color="0.35", linewidth=0.8, label="Observed")

    margins = (
        special.ndtri((1 + level) / 2)
        * model.regime_sigma_.reshape(model.n_breaks_ + 1, -1)[:, column]
    )
    for j, rows in enumerate(np.split(np.arange(len(y)), model.breaks_)):
        ax.plot(times[rows], fitted[rows], color="C0", label=None if j else "Fit")
        band = fitted[rows] - margins[j], fitted[rows] + margins[j]
        ax.fill_between(times[rows], *band, color="C0", alpha=0.15, linewidth=0)
    for j, (before, ends) in enumerate(zip(model.breaks_, intervals.itertuples(), strict=True)):
        legend = None if j else f"Break, with its {100 * level:g}% interval"
        ax.axvline(times[before - 1], color="C3", linestyle="--", linewidth=1, label=legend)
        span = times[ends.lower - 1], times[ends.upper - 1]
        ax.axvspan(*span, color="C3", alpha=0.12, linewidth=0)
    return finish(ax, seen.is_dated)


def plot_stability(
    test: StabilityResult, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw a test's sequence of statistics, beside its critical value.

    Only a sup-Wald test rejects when the sequence crosses that line. For the others a second line
    shows the average that is compared with it.

    Parameters
    ----------
    test : StabilityResult
        From a function of `tvpest.stability`.
    level : float, default=0.95
        The critical value is that of a test of size 1 − `level`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(test, StabilityResult):
        raise TypeError(f"A result from tvpest.stability is needed; got {type(test).__name__}.")
    factor = 2 if test.kind == "exp" else 1  # its statistic is an average of half the sequence
    critical, index = factor * test.critical_value(level), test.sequence.index
    ax = axes_or_new(ax)
    is_dated = isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)
    is_usable = is_dated or pd.api.types.is_numeric_dtype(index)
    times = positions(index, ax) if is_usable else np.arange(len(index))
    name = "Running sum of scores, squared" if test.kind == "nyblom" else "Wald statistic"
    (line,) = ax.plot(times, test.sequence.to_numpy(), label=name)
    twice = "2 × " * (factor == 2)
    if test.kind != "sup":
        ax.axhline(factor * test.statistic, color=line.get_color(), ls=":", label=twice + test.name)
    legend = f"{twice}{100 * (1 - level):.3g}% critical value"
    ax.axhline(critical, color="C3", linestyle="--", linewidth=1, label=legend)
    return finish(ax, is_dated)
