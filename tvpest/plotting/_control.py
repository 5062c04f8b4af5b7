"""What a control function's estimates rest on: the volatility, and its bandwidth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tvpest._base.history import seen_by
from tvpest.iv import ControlFunctionIV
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
    model, name = _chosen(estimator, regressor)
    volatility = path_of(model, smoothed)[f"volatility[{name}]"].to_numpy()
    residuals, seen = model.first_stage_residuals_[name].to_numpy(), seen_by(model)

    ax = axes_or_new(ax)
    order, times = seen.order, timeline(seen, ax)
    legend = f"Residual of {literal(name)}"
    ax.plot(times, residuals[order], color="0.55", linewidth=0.8, label=legend)
    (line,) = ax.plot(times, 2 * volatility[order], label="±2 × volatility")
    ax.plot(times, -2 * volatility[order], color=line.get_color())
    return finish(ax, seen.is_dated)


def plot_bandwidth(
    estimator: Any,
    regressor: str | int | None = None,
    *,
    bandwidths: Sequence[float] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw an endogenous coefficient and its interval against the bandwidth.

    The points are those of ``profile_bandwidth``. A cross marks one that is weakly identified.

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
    model, name = _chosen(estimator, regressor)
    profile = model.profile_bandwidth(bandwidths, level=level)[name]
    widths, weak = profile.index.to_numpy(), profile["weak"].to_numpy()
    estimates, lower, upper = profile[["estimate", "lower", "upper"]].to_numpy().T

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


def _chosen(estimator: Any, regressor: str | int | None) -> tuple[ControlFunctionIV, str]:
    model = final_of(estimator, ControlFunctionIV)
    roles = seen_by(model).roles
    if not roles.endog:
        raise ValueError("The model has no endogenous regressor, and so no volatility.")
    return model, roles.endog_names[roles.pick_endog(regressor)]


def _label_plainly(ax: "Axes") -> None:
    from matplotlib import ticker

    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
