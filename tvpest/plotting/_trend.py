"""A series split into its trend and its gap."""

from typing import TYPE_CHECKING, Any

from tvpest._base.history import is_univariate, seen_by
from tvpest._checks import check_level
from tvpest.plotting._axes import axes_or_new, finish, fitted_parts, path_of, timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_decomposition(
    estimator: Any, *, smoothed: bool = False, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the series and its trend with a band, and around zero the gap and any level shift.

    Parameters
    ----------
    estimator : fitted UCInflation, UCSV or AtkesonOhanian
        Or a pipeline or search that ends in one. The last has no band and no smoother.
    smoothed : bool, default=False
        Draw ``estimator.smooth()`` instead of ``estimator.filter()``.
    level : float, default=0.95
        The coverage probability of the band.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = fitted_parts(estimator).final
    if not is_univariate(model):
        raise TypeError(f"{type(model).__name__} has no trend and gap to draw. Use plot_path.")
    check_level(level)
    path, seen = path_of(model, smoothed), seen_by(model)

    ax = axes_or_new(ax)
    order, times = seen.order, timeline(seen, ax)
    path = path.iloc[order]
    ax.plot(times, seen.y[order], color="0.45", linewidth=0.8, label="Observed")
    kind = "Smoothed" if smoothed else "Filtered"
    (line,) = ax.plot(times, path["trend"].to_numpy(), linewidth=2, label=f"{kind} trend")
    if hasattr(model, "confidence_bands"):
        lower, upper = model.confidence_bands(level, smoothed=smoothed)["trend"].to_numpy()[order].T
        color, legend = line.get_color(), f"{100 * level:g}% band"
        ax.fill_between(times, lower, upper, color=color, alpha=0.2, linewidth=0, label=legend)
    ax.fill_between(times, path["gap"].to_numpy(), color="C1", alpha=0.5, linewidth=0, label="Gap")
    if "shift" in path and path["shift"].abs().max() > 0:
        ax.plot(times, path["shift"].to_numpy(), color="C2", linewidth=1, label="Level shift")
    return finish(ax, seen.is_dated)
