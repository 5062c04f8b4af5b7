"""The data of a rolling forecast, in time order, with the cells of X left to the estimator."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpest._data.cells import as_pandas_or_numpy, index_of, read_table
from tvpest._data.dates import Precedent, shared_dates, show
from tvpest._data.doubts import warn_of_dates
from tvpest._data.frequency import infer_calendar
from tvpest._data.locate import locate
from tvpest._data.rows import filled_rows
from tvpest._typing import Data, Ints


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
        dates = self.y.index if self.is_dated else None
        return locate("start", start, len(self.y), dates, self.precedent)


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
