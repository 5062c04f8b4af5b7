"""Paths over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpest._base.history import is_univariate, seen_by
from tvpest._base.regressor import FilterRegressor
from tvpest._checks import check_flag, quote
from tvpest._typing import Floats
from tvpest.breaks import StructuralBreaks
from tvpest.plotting._axes import (
    axes_or_new,
    finish,
    fitted_parts,
    literal,
    path_of,
    timeline,
)
from tvpest.statespace import TVPRegression

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox


def plot_path(
    estimator: Any,
    columns: str | Sequence[str] | None = None,
    *,
    bands: bool | pd.DataFrame = True,
    level: float = 0.95,
    label: str | None = None,
    smoothed: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the path of ``estimator.filter()``.

    After a scaler in a pipeline, the coefficients are those of the scaled columns.

    Parameters
    ----------
    estimator : fitted estimator
        Or a pipeline or search that ends in one.
    columns : str or list of str, optional
        The default is the coefficients that move, or all of them if none does; or the trend,
        or the factors.
    bands : bool or pandas.DataFrame, default=True
        Shade the estimator's ``confidence_bands``, for the columns that have them. That may run
        a bootstrap or a sampler, so a result of that method can be passed instead.
    level : float, default=0.95
        The coverage probability of bands that are computed here.
    label : str, optional
        A name for the legend, to tell apart estimators that share the axes.
    smoothed : bool, default=False
        Draw ``estimator.smooth()`` instead, where there is one.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = fitted_parts(estimator, needs_outcome=False).final
    path, seen = path_of(model, smoothed), seen_by(model)
    names: list[Any]
    if columns is None and is_univariate(model):
        names = ["trend"]
    elif columns is None and not isinstance(model, FilterRegressor):
        names = path.columns.tolist()
        if not names:
            raise ValueError("There is no path to draw, as time_varying is empty.")
    elif columns is None:
        names = seen.roles.for_each_outcome(seen.roles.coef_names)
        spans = np.ptp(path[names].to_numpy(), axis=0) > 1e-9 * path[names].abs().max()
        sigma = [name for name in seen.roles.for_each_outcome(["sigma"]) if name in path]
        is_only_sigma = isinstance(model, StructuralBreaks) and model.n_breaks_ and not spans.any()
        names = sigma if is_only_sigma else spans.index[spans].tolist() or names or sigma
    else:
        names = list(columns) if pd.api.types.is_list_like(columns) else [columns]
    if not names or not set(names) <= set(path.columns):
        raise ValueError(f"columns must be among {quote(path.columns.tolist())}; got {columns!r}.")
    if isinstance(bands, pd.DataFrame):
        if not bands.index.equals(path.index):
            raise ValueError("bands must have the rows of the estimator's path.")
        is_slice = bands.columns.nlevels == 1 and len(names) == 1
        shaded = pd.concat({names[0]: bands}, axis=1) if is_slice else bands
    else:
        check_flag("bands", bands)
        shaded, options = None, {"smoothed": True} if smoothed else {}
        if bands and hasattr(model, "confidence_bands"):
            shaded = model.confidence_bands(level, **options)

    ax = axes_or_new(ax)
    order, times = seen.order, timeline(seen, ax)
    limits = ax.dataLim.frozen()
    for name in names:
        legend = literal(name)
        if label is not None:
            legend = label if len(names) == 1 else f"{label}: {legend}"
        (line,) = ax.plot(times, path[name].to_numpy()[order], label=legend)
        if shaded is not None and name in shaded:
            lower, upper = shaded[name][["lower", "upper"]].to_numpy()[order].T
            ax.fill_between(times, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    if isinstance(model, TVPRegression) and not smoothed:
        drawn = [path[names]] + [shaded[n] for n in names if shaded is not None and n in shaded]
        settled = min(5 * len(seen.roles.coef_names), len(order) // 4)
        _scale_to(ax, np.hstack(drawn)[order[settled:]], limits)
    return finish(ax, seen.is_dated)


def _scale_to(ax: "Axes", values: Floats, earlier: "Bbox") -> None:
    """Let the wild first rows after a diffuse start run off the axes."""
    shown = np.append(values, earlier.intervaly)
    shown = shown[np.isfinite(shown)]
    ax.dataLim.intervaly = shown.min(), shown.max()
