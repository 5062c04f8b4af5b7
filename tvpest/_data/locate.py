"""The row that a user's date stands for."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from tvpest._checks import is_integer, warn
from tvpest._data.dates import Precedent, as_before, show
from tvpest._data.spellings import read_text
from tvpest.exceptions import DataWarning


def locate(
    name: str,
    when: Any,
    n_rows: int,
    dates: pd.Index | None,
    precedent: Precedent | None,
    integer: str = "a zero-based position",
) -> int:
    """Among rows in time order: a position from zero, or the last row no later than a date.

    `name` is the argument's, and `integer` is what one means there. `precedent` says how to read
    text that is written as the labels are.
    """
    if is_integer(when):
        if not 0 <= when < n_rows:
            raise ValueError(
                f"{name}={when} is read as a position, which must be from 0 to {n_rows - 1}. "
                "Give a date as text, a Period or a Timestamp."
            )
        return int(when)
    if dates is None:
        raise ValueError(
            f"The rows have no dates, so {name} must be {integer}; got {when!r}. "
            'If their labels are years, date them with pd.PeriodIndex(labels, freq="Y").'
        )
    begin, end = _span(name, integer, when, getattr(dates, "tz", None), precedent)
    is_period = isinstance(dates, pd.PeriodIndex)
    begins = dates.start_time if is_period else dates.tz_localize(None)
    if end < begins[0] or begin > (dates[-1].end_time if is_period else begins[-1]):
        raise ValueError(
            f"{name}={when!r} is outside the data, which run from {show(dates[0])} to "
            f"{show(dates[-1])}."
        )
    return int(np.count_nonzero(begins <= end)) - 1


def _read_date(name: str, text: str, precedent: Precedent | None) -> pd.Period:
    readings = None if text.isdigit() else read_text([text], name)
    dates = None if readings is None else as_before(readings, precedent).only
    if isinstance(dates, pd.PeriodIndex):
        return dates[0]
    if dates is not None:  # only the text shows how precise a time of day is
        return pd.Period(dates[0].tz_localize(None), pd.Period(text).freq if ":" in text else "D")
    period = pd.Period(text)
    if readings is not None:
        warn(f"{name}={text!r} is ambiguous, and is read as {period}. Write it so.", DataWarning)
    return period


def _span(
    name: str, integer: str, when: Any, zone: Any, precedent: Precedent | None
) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last instants of a date, on the clock of the data."""
    date = when
    try:
        if isinstance(when, str):
            date = _read_date(name, when, precedent)
        if isinstance(date, pd.Period):
            return date.start_time, date.end_time
        if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
            stamp = pd.Timestamp(date)
            stamp = (stamp.tz_convert(zone) if stamp.tz and zone else stamp).tz_localize(None)
            return stamp, stamp
    except ValueError:
        pass
    raise ValueError(f"{name} must be a date or {integer}; got {when!r}.")
