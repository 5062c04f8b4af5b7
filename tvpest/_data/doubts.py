"""Signs that dates were parsed, sorted or typed wrongly, though they can be read."""

from typing import Any

import numpy as np
import pandas as pd

from tvpest._checks import warn
from tvpest._data.calendar import Calendar
from tvpest._data.dates import local_times, show
from tvpest._data.grid import DAY
from tvpest._typing import Floats, Ints
from tvpest.exceptions import DataWarning

#: A date with the wrong year is at least this far from the others, and this many periods.
_FAR_DAYS, _FAR_PERIODS = 300, 8


def warn_of_dates(dates: pd.Index | None, blocks: list[Floats]) -> None:
    """Of the rows of a fit, whose values are in `blocks`."""
    if dates is None or len(dates) < 3:
        return
    message = None
    if isinstance(dates, pd.PeriodIndex) or dates.freq is None:
        message = _swapped_days(dates) or _far_off(dates)
    if message := message or _disorder(dates, blocks):
        warn(message, DataWarning)


def warn_of_new_dates(calendar: Calendar, last: Any, dates: pd.Index, steps: Ints) -> None:
    """Of rows that join a sample, `steps` periods after its `last` date."""
    if mismatch := calendar.frequency_mismatch(last, dates):
        warn(
            f"The sample has {calendar.describe()}, and {mismatch}. Are these rows at its "
            "frequency?",
            DataWarning,
        )
        return
    order = np.argsort(steps)
    skipped = np.diff(steps[order], prepend=-1) - 1
    if skipped.max() > _FAR_PERIODS:
        times = np.append(local_times(last), local_times(dates)[order])
        if np.diff(times)[row := skipped.argmax()] >= _FAR_DAYS * DAY:
            warn(
                f"The date {show(dates[order[row]])} skips {skipped[row]} periods, which count as "
                "missing. Is its year mistyped?",
                DataWarning,
            )


def _swapped_days(dates: pd.Index) -> str | None:
    """Monthly dates, read with the day for the month, are the first days of each January."""
    if isinstance(dates, pd.PeriodIndex) or max(dates[i].day for i in (0, -1)) > 12:
        return None
    days = local_times(dates).astype("M8[D]")
    months, years = days.astype("M8[M]"), days.astype("M8[Y]").astype(np.int64)
    since = (days - months) // DAY
    if since.max() >= 12 or not since.any() or np.ptp(years) == 0:
        return None
    if len(np.unique(12 * years + since)) < len(days) or 2 * len(np.unique(months)) > len(days) + 1:
        return None
    return (
        f"The dates, such as {show(dates[1])}, crowd into the first days of a month in each year. "
        "With day and month swapped they would be months. If the file has the day first, parse it "
        "with dayfirst=True, or with pd.to_datetime(index, format=...)."
    )


def _far_off(dates: pd.Index) -> str | None:
    """A few rows at one end, far from all of the others."""
    gaps = np.diff(np.sort(dates.asi8))
    cut = int(gaps.argmax()) + 1
    others, n_apart = np.delete(gaps, cut - 1), min(cut, len(dates) - cut)
    if gaps[cut - 1] <= 3 * others.max() or gaps[cut - 1] <= _FAR_PERIODS * np.median(others):
        return None
    dates = dates.sort_values()
    apart = dates[:cut] if n_apart == cut else dates[cut:]
    distance = np.diff(local_times(dates[cut - 1 : cut + 1]))[0]
    if distance < _FAR_DAYS * DAY or np.ptp(local_times(apart)) > 366 * DAY:
        return None
    if n_apart > max(len(dates) / 5, 1):
        return None
    return (
        f"The date {show(apart[0])}{f', and {n_apart - 1} more,' * (n_apart > 1)} lies far from "
        f"all the others: the nearest is {show(dates[cut - (n_apart != cut)])}. Is its year "
        "mistyped? Correct or drop it."
    )


def _disorder(dates: pd.Index, blocks: list[Floats]) -> str | None:
    if dates.is_monotonic_increasing:
        return None
    if not dates.is_monotonic_decreasing:
        rises = np.diff(dates.asi8) > 0
        row = int(np.argmax(rises != (rises.mean() >= 0.5)))
        return (
            f"The rows run neither forward nor backward in time: {show(dates[row + 1])} follows "
            f"{show(dates[row])}. They are put in order, but any lags or differences that you took "
            "are wrong. Dates that were sorted as text do that: parse them with "
            "pd.to_datetime(index, format=...), and call sort_index() first."
        )
    # Shifting rows that run newest first leaves gaps at the newest end, and none at the oldest.
    if any((np.isnan(values[0]) & ~np.isnan(values[-1])).any() for values in blocks):
        return (
            "The rows run newest first, and the newest has a missing value. If you took shift() "
            "or diff() in that order, lags are leads and changes have the wrong sign: parse the "
            "dates and call sort_index() before either."
        )
    return None
