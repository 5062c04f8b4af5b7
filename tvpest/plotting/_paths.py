"""Paths over time."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpest._base.bands import RowFunction
from tvpest._base.history import is_univariate, seen_by
from tvpest._base.regressor import FilterRegressor
from tvpest._checks import check_flag, quote
from tvpest.breaks import StructuralBreaks
from tvpest.iv import KernelIV
from tvpest.plotting._axes import (
    axes_or_new,
    finish,
    fitted_parts,
    literal,
    moderate,
    path_of,
    scale_to,
    shade,
    timeline,
)
from tvpest.statespace import MuellerPetalasRegression, TVPRegression

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_path(
    estimator: Any,
    columns: str | Sequence[str] | None = None,
    *,
    bands: bool | pd.DataFrame = True,
    level: float = 0.95,
    label: str | None = None,
    smoothed: bool = False,
    function: Callable | None = None,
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
    function : callable, optional
        Draw this function of the path, as ``confidence_bands`` takes it, instead of `columns`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = fitted_parts(estimator, needs_outcome=False).final
    path, seen = path_of(model, smoothed), seen_by(model)
    names: list[Any]
    if function is not None:
        if columns is not None:
            raise ValueError("Give either columns or function.")
        path, names = path.assign(function=RowFunction(function, path).estimate), ["function"]
    elif columns is None and is_univariate(model):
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
        shaded, options = None, dict[str, Any](smoothed=True) if smoothed else {}
        options |= {"function": function} if function else {}
        if bands and hasattr(model, "confidence_bands"):
            shaded = model.confidence_bands(level, **options)

    ax = axes_or_new(ax)
    order, times = seen.order, timeline(seen, ax)
    limits = ax.dataLim.frozen()
    lines = []
    for name in names:
        legend = literal(name)
        if label is not None:
            legend = label if len(names) == 1 else f"{label}: {legend}"
        lines += ax.plot(times, path[name].to_numpy()[order], label=legend)
    ends = {
        line: shaded[name][["lower", "upper"]].to_numpy()[order]
        for name, line in zip(names, lines, strict=True)
        if shaded is not None and name in shaded
    }
    is_diffuse = isinstance(model, TVPRegression | MuellerPetalasRegression | KernelIV)
    settled = (
        min(5 * len(seen.roles.coef_names), len(order) // 4) if is_diffuse and not smoothed else 0
    )
    shown = [path[names].to_numpy()[order[settled:]]]
    shown += [moderate(band[settled:]) if is_diffuse else band for band in ends.values()]
    for line, band in ends.items():
        shade(ax, times, band, line.get_color())
    if is_diffuse or any(np.isinf(band).any() for band in ends.values()):
        scale_to(ax, np.concatenate([values.ravel() for values in shown]), limits)
    return finish(ax, seen.is_dated)
