"""The probabilities of regimes over time, and the shape of the errors."""

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvpest._base.history import Seen, seen_by
from tvpest._checks import check_flag, quote
from tvpest._data.cells import read_table
from tvpest._data.dates import parse_dates
from tvpest._inference import student
from tvpest._typing import Data
from tvpest.plotting._axes import axes_or_new, final_of, finish, positions, timeline
from tvpest.regimes import ChangePointRegression, MarkovSwitchingRegression

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_regimes(
    estimator: Any,
    regimes: int | str | Sequence[int | str] | None = None,
    *,
    smoothed: bool = True,
    reference: Data = None,
    reference_label: str = "Reference",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each period's probability of a regime, or of a break.

    Parameters
    ----------
    estimator : fitted MarkovSwitchingRegression or ChangePointRegression
        Or a pipeline or search that ends in one.
    regimes : int, str or a list of them, optional
        Numbers of regimes, or columns such as ``"volatility_1"`` and ``"era_1"``. The default is
        regime 0 if there are two, and otherwise all. A change-point model has
        only the probability that a new regime starts.
    smoothed : bool, default=True
        False draws the filtered probabilities, which use later data only through the
        estimates.
    reference : array-like of 0 and 1, or list of (first, last) pairs, optional
        Periods to shade, such as official recessions. A dated Series may cover other dates than
        the sample does; anything else has a value for each row. Pairs are dates, or positions if
        the sample has none.
    reference_label : str, default="Reference"
        Their name in the legend.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = final_of(estimator, MarkovSwitchingRegression, ChangePointRegression)
    check_flag("smoothed", smoothed)
    path, seen = model.smooth() if smoothed else model.filter(), seen_by(model)
    lines = _lines(model, regimes, path.columns)
    spans = [] if reference is None else _spans(seen, reference)

    ax = axes_or_new(ax)
    order, times = seen.order, timeline(seen, ax)
    for column, label in lines.items():
        ax.plot(times, path[column].to_numpy()[order], label=label)
    legend: str | None = reference_label
    for span in spans:
        first, stop = positions(span, ax)
        if first <= times[-1] and stop > times[0]:
            ends = max(first, times[0]), min(stop, times[-1] + (times[-1] - times[-2]))
            ax.axvspan(*ends, color="0.5", alpha=0.3, linewidth=0, zorder=0, label=legend)
            legend = None
    ax.set(ylim=(-0.02, 1.02), ylabel=f"{'Smoothed' if smoothed else 'Filtered'} probability")
    finish(ax, seen.is_dated)
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.12))
    return ax


def plot_error_density(estimator: Any, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Draw ``estimator.error_density()`` beside the standard normal's.

    Parameters
    ----------
    estimator : fitted MarkovSwitchingRegression
        Or a pipeline or search that ends in one.
    level : float, default=0.95
        The coverage probability of a sampler's band.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    density = final_of(estimator, MarkovSwitchingRegression).error_density(level=level)
    ax, points = axes_or_new(ax), density.index.to_numpy()
    (line,) = ax.plot(points, density["density"].to_numpy(), label="Fitted")
    if "lower" in density:
        band = (points, density["lower"].to_numpy(), density["upper"].to_numpy())
        legend = f"{100 * level:g}% band"
        ax.fill_between(*band, color=line.get_color(), alpha=0.2, linewidth=0, label=legend)
    normal = np.exp(student.log_density(points, scale=1.0, inverse_df=0.0))
    ax.plot(points, normal, color="0.4", linestyle="--", label="Normal")
    ax.set(xlabel="Error, in standard deviations", ylabel="Density")
    ax.margins(x=0, y=0.02)
    ax.legend(frameon=False)
    return ax


def _lines(model: Any, regimes: Any, columns: pd.Index) -> dict[str, str]:
    """The columns to draw, with their names in the legend."""
    if isinstance(model, ChangePointRegression):
        if regimes is not None:
            raise ValueError("A change-point model's regimes have no numbers: leave regimes out.")
        return {"new_regime": "New regime"}
    count, means = len(model.transition_matrix_), model.regime_mean_
    lines: dict[int | str, tuple[str, str]] = {
        i: (f"regime_{i}", f"Regime {i} (mean {means[i]:.3g}, sigma {model.regime_sigma_[i]:.3g})")
        for i in range(count)
    }
    for name in columns.drop(seen_by(model).roles.coef_names):
        if re.fullmatch(r"(volatility|era)_\d+", name):
            lines[name] = name, name.replace("_", " ").title()
    if regimes is None:
        regimes = {1: list(lines)[1:] or [0], 2: [0]}.get(count, range(count))
    chosen = list(regimes) if pd.api.types.is_list_like(regimes) else [regimes]
    if not 0 < len(chosen) <= len(lines) or not all(key in lines for key in chosen):
        raise ValueError(
            f"regimes must list some of {quote(list(lines))}. Periods to shade go in reference=."
        )
    return dict(lines[key] for key in chosen)


def _spans(seen: Seen, reference: Data) -> list[pd.Index]:
    """The start of each reference spell and the end of its last period, as dates or positions."""
    if isinstance(reference, tuple) and np.shape(reference) == (2,):
        reference = [reference]
    if np.ndim(reference) == 2 and np.shape(reference)[1] == 2:
        pairs = np.asarray(reference, dtype=object)
        try:
            if seen.dates is None:
                return [pd.Index([int(first), int(last) + 1]) for first, last in pairs]
            return [
                pd.DatetimeIndex([_period(a).start_time, (_period(b) + 1).start_time])
                for a, b in pairs
            ]
        except (TypeError, ValueError):
            kind = "positions, as the sample has no dates" if seen.dates is None else "dates"
            raise ValueError(
                f"reference has two columns, so it must hold pairs of {kind}. For a column of "
                "0 and 1, make the dates its index."
            ) from None

    table = read_table(reference, "reference")
    flags = np.nan_to_num(table.values[:, 0])
    if table.values.shape[1] > 1 or not np.isin(flags, [0, 1]).all():
        raise ValueError("reference must be one column of 0 and 1, or (first, last) pairs.")
    if flags.all():
        raise ValueError("reference is 1 in every row. Keep the rows that are 0 as well.")
    times = None if table.labels is None else parse_dates(table.labels, "reference")
    if times is None or seen.dates is None:
        if len(flags) != len(seen.values):
            raise ValueError(f"reference has {len(flags)} rows, and the sample {len(seen.values)}.")
        times = pd.Index(seen.periods) if seen.dates is None else seen.dates
    flags, times = flags[times.argsort()], times.sort_values()
    times = times.append(times[-1:] + (times[-1] - times[-2:][0]))
    edges = np.flatnonzero(np.diff(flags, prepend=0, append=0))
    return [times[pair] for pair in edges.reshape(-1, 2)]


def _period(date: Any) -> pd.Period:
    """Text stands for as long a period as it names, and a timestamp for its day."""
    return pd.Period(date, "D") if isinstance(date, datetime.date) else pd.Period(str(date))
