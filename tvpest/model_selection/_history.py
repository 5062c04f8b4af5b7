"""The data of a rolling forecast, in time order, with the cells of X left to the estimator."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpest._checks import is_integer, warn
from tvpest._data.cells import as_pandas_or_numpy, index_of, read_table
from tvpest._data.dates import Precedent, as_before, shared_dates, show
from tvpest._data.doubts import warn_of_dates
from tvpest._data.frequency import infer_calendar
from tvpest._data.rows import filled_rows
from tvpest._data.spellings import read_text
from tvpest._typing import Data, Ints
from tvpest.exceptions import DataWarning


class History(NamedTuple):
    X: Any  #: a frame, an array or None
    y: pd.Series  #: indexed by date, or else by position
    periods: Ints  #: of each row; absent months, quarters and years are counted
    precedent: Precedent | None = None  #: how to read a `start` that is written as the labels are

    @property
    def is_dated(self) -> bool:
        return not isinstance(self.y.index, pd.RangeIndex)

    def name(self, row: int) -> str:
        return show(self.y.index[row])

    def locate(self, start: Any) -> int:
        """The row that `start` stands for: for a date, the last that is no later."""
        n_rows = len(self.y)
        if is_integer(start):
            if not 0 <= start < n_rows:
                raise ValueError(
                    f"start={start} is read as a position, which must be from 0 to {n_rows - 1}. "
                    "Give a date as text, a Period or a Timestamp."
                )
            return int(start)
        if not self.is_dated:
            raise ValueError(f"The rows have no dates, so start must be a position; got {start!r}.")
        begin, end = _span(start, getattr(self.y.index, "tz", None), self.precedent)
        index = self.y.index
        is_period = isinstance(index, pd.PeriodIndex)
        begins = index.start_time if is_period else index.tz_localize(None)
        if end < begins[0] or begin > (index[-1].end_time if is_period else begins[-1]):
            raise ValueError(
                f"start={start!r} is outside the data, which run from {self.name(0)} to "
                f"{self.name(-1)}."
            )
        return int(np.count_nonzero(begins <= end)) - 1


def read_history(X: Data, y: Data) -> History:
    if y is None:
        raise ValueError("y is required. For a series without regressors, pass X=None.")
    outcome = read_table(y, "y")
    if outcome.values.shape[1] != 1 or not outcome.values.size:
        raise ValueError(f"y must be one series with rows; got shape {outcome.values.shape}.")
    n_rows, labels_of_X = len(outcome.values), index_of(X)
    X = None if X is None else as_table(X)
    if X is not None and len(X) != n_rows:
        raise ValueError(f"X has {len(X)} rows, and y has {n_rows}.")
    # The cells of X are the estimator's to read.
    tables = {"X": outcome._replace(labels=labels_of_X), "y": outcome}
    if (kept := filled_rows(tables)) is not None:
        tables = {role: table.select(kept) for role, table in tables.items()}
        X, outcome, n_rows = (
            None if X is None else take(X, np.flatnonzero(kept)),
            tables["y"],
            int(kept.sum()),
        )
    indexes = {role: table.labels for role, table in tables.items() if table.labels is not None}
    labels, dates = shared_dates(indexes, fitting=True)
    warn_of_dates(dates, [outcome.values])

    periods = np.arange(n_rows) if dates is None else infer_calendar(dates).periods(dates)
    order = np.argsort(periods)
    index = pd.RangeIndex(n_rows) if dates is None else dates[order]
    if X is not None:
        X = take(X, order).set_axis(index) if hasattr(X, "iloc") else take(X, order)
    name = outcome.names[0] if outcome.names else None
    series = pd.Series(outcome.values[order, 0], index, name=name)
    return History(X, series, periods[order], Precedent(labels, dates))


def as_table(X: Data) -> Any:
    """A polars frame stays one, since a pipeline may be written for it."""
    return X if hasattr(X, "get_columns") else as_pandas_or_numpy(X, "X")


def take(X: Any, rows: slice | np.ndarray) -> Any:
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def _read_start(text: str, precedent: Precedent | None) -> pd.Period:
    readings = None if text.isdigit() else read_text([text], "start")
    dates = None if readings is None else as_before(readings, precedent).only
    if isinstance(dates, pd.PeriodIndex):
        return dates[0]
    if dates is not None:  # only the text shows how precise a time of day is
        return pd.Period(dates[0].tz_localize(None), pd.Period(text).freq if ":" in text else "D")
    period = pd.Period(text)
    if readings is not None:
        warn(f"start={text!r} is ambiguous, and is read as {period}. Write it so.", DataWarning)
    return period


def _span(start: Any, zone: Any, precedent: Precedent | None) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last instants of a date, on the clock of the data."""
    date = start
    try:
        if isinstance(start, str):
            date = _read_start(start, precedent)
        if isinstance(date, pd.Period):
            return date.start_time, date.end_time
        if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
            stamp = pd.Timestamp(date)
            stamp = (stamp.tz_convert(zone) if stamp.tz and zone else stamp).tz_localize(None)
            return stamp, stamp
    except ValueError:
        pass
    raise ValueError(f"start must be a date or a zero-based position; got {start!r}.")
