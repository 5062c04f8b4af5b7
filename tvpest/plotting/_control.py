"""What a control function's estimates rest on: the volatility, and its bandwidth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tvpest._checks import check_level, is_number
from tvpest._inference.instruments import controls
from tvpest.iv import ControlFunctionIV
from tvpest.iv._control.fit.bandwidth import least_half_width
from tvpest.iv._control.fit.identification import WEAK_STRENGTH
from tvpest.plotting._axes import axes_or_new, final_of, finish, literal, path_of, timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_volatility(
    estimator: Any,
    regressor: str | int | None = None,
    *,
    smoothed: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a regressor's first-stage residuals, between plus and minus twice their volatility.

    Parameters
    ----------
    estimator : fitted ControlFunctionIV
        Or a pipeline or search that ends in one.
    regressor : str or int, optional
        Needed if several are endogenous.
    smoothed : bool, default=True
        Draw the path that the fit used, and not that of ``filter``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model, which, name = _chosen(estimator, regressor)
    volatility = path_of(model, smoothed)[f"volatility[{name}]"].to_numpy()
    rows, units = model._sample.rows()[0], model._units
    design = units.divide(model._roles.design(rows.values, np.zeros(len(volatility))))
    residuals = controls(design, model._equation.first_stage) * units.X[design.endog]

    ax = axes_or_new(ax)
    order, times = timeline(model, ax)
    legend = f"Residual of {literal(name)}"
    ax.plot(times, residuals[order, which], color="0.55", linewidth=0.8, label=legend)
    (line,) = ax.plot(times, 2 * volatility[order], label="±2 × volatility")
    ax.plot(times, -2 * volatility[order], color=line.get_color())
    return finish(ax, model._sample.is_dated)


def plot_bandwidth(
    estimator: Any,
    regressor: str | int | None = None,
    *,
    bandwidths: Sequence[float] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw an endogenous coefficient and its interval against the bandwidth.

    Each point is a refit to the rows that ``fit`` saw, with sandwich standard errors. A cross
    marks one that is weakly identified.

    Parameters
    ----------
    estimator : fitted ControlFunctionIV
        Or a pipeline or search that ends in one.
    regressor : str or int, optional
        Needed if several are endogenous.
    bandwidths : list of float, optional
        The default runs from a quarter of the fitted one to four times it, within their limits.
    level : float, default=0.95
        The coverage probability.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model, _, name = _chosen(estimator, regressor)
    check_level(level)
    if bandwidths is None:
        least = least_half_width(len(model._roles.endog)) / model._tracker.half_width
        grid = model.bandwidth_ * np.geomspace(1 / 4, 4, 17).clip(least)
        bandwidths = np.unique(grid.clip(max=1)).tolist()
    if np.ndim(bandwidths) != 1 or not len(bandwidths) or not all(map(is_number, bandwidths)):
        raise ValueError(f"bandwidths must be a list of numbers; got {bandwidths!r}.")
    fits = [model._refitted(bandwidth) for bandwidth in sorted(bandwidths)]
    widths, estimates = np.array([(fit.bandwidth_, fit.params_[name]) for fit in fits]).T
    lower, upper = np.array([fit.conf_int(level).loc[name] for fit in fits]).T
    weak = np.array([fit.identification_strength_ < WEAK_STRENGTH for fit in fits])

    ax = axes_or_new(ax)
    (line,) = ax.plot(widths, estimates, label=f"Coefficient of {literal(name)}")
    color, legend = line.get_color(), f"{100 * level:g}% interval"
    ax.fill_between(widths, lower, upper, color=color, alpha=0.2, linewidth=0, label=legend)
    ax.plot(model.bandwidth_, model.params_[name], "o", color=color, label="Fitted")
    if weak.any():
        ax.plot(widths[weak], estimates[weak], "x", color="0.25", label="Weakly identified")
    if weak.any() and not weak.all():  # their intervals can dwarf the rest
        low, high = lower[~weak].min(), upper[~weak].max()
        ax.set_ylim(*np.clip(ax.get_ylim(), 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low))
    ax.set(xscale="log", xlabel="Bandwidth (share of the sample)")
    _label_plainly(ax)
    ax.legend(frameon=False)
    return ax


def _chosen(estimator: Any, regressor: str | int | None) -> tuple[ControlFunctionIV, int, str]:
    model = final_of(estimator, ControlFunctionIV)
    if not model._roles.endog:
        raise ValueError("The model has no endogenous regressor, and so no volatility.")
    which = model._roles.pick_endog(regressor)
    return model, which, model._roles.endog_names[which]


def _label_plainly(ax: "Axes") -> None:
    from matplotlib import ticker

    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
