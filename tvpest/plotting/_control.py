"""What kernel estimates rest on: a control function's volatility, and the bandwidth."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tvpest._base.history import seen_by
from tvpest._checks import quote
from tvpest.iv import ControlFunctionIV, KernelIV
from tvpest.plotting._axes import (
    axes_or_new,
    final_of,
    finish,
    literal,
    moderate,
    path_of,
    scale_to,
    shade,
    timeline,
)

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
    """Draw how a coefficient depends on the bandwidth, from ``profile_bandwidth``.

    For `ControlFunctionIV` that is the estimate and its interval against the bandwidth, with a
    cross where it is weakly identified. For `KernelIV` it is the smoothed path at each bandwidth,
    with the band of the fitted one.

    Parameters
    ----------
    estimator : fitted ControlFunctionIV or KernelIV
        Or a pipeline or search that ends in one.
    regressor : str or int, optional
        Needed if several are endogenous, or if none is and there are several regressors.
    bandwidths : list of float, optional
        The default is that of ``profile_bandwidth``.
    level : float, default=0.95
        The coverage probability.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(final := final_of(estimator, ControlFunctionIV, KernelIV), KernelIV):
        return _plot_paths(final, regressor, bandwidths, level, ax)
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


def _plot_paths(
    model: KernelIV,
    regressor: str | int | None,
    bandwidths: Sequence[float] | None,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    seen = seen_by(model)
    roles = seen.roles
    if regressor is None:
        names = roles.endog_names or roles.coef_names[roles.intercept :] or roles.coef_names
    else:
        names = roles.names_of(roles.select("regressor", [regressor]))
    if len(names) > 1:
        raise ValueError(f"Choose the regressor: one of {quote(names)}.")
    paths = model.profile_bandwidth(bandwidths, level=level)[names[0], "estimate"]
    band = model.confidence_bands(level, smoothed=True)[names[0]].to_numpy()[seen.order]

    ax = axes_or_new(ax)
    times, limits = timeline(seen, ax), ax.dataLim.frozen()
    for share in paths.index.unique("bandwidth"):
        is_fitted = share == model.bandwidth_
        legend = f"Bandwidth {share:.3g}" + " (fitted)" * is_fitted
        ax.plot(times, paths[share].to_numpy()[seen.order], label=legend, linewidth=1 + is_fitted)
    shade(ax, times, band, "0.4", f"{100 * level:g}% band at the fitted one")
    scale_to(ax, np.append(moderate(band), np.quantile(paths, [0.01, 0.99])), limits)
    ax.set_ylabel(f"Coefficient of {literal(names[0])}")
    return finish(ax, seen.is_dated)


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
