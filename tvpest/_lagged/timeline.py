"""A sample and any later rows, with a row for every period, so that a lag is a shift."""

from functools import cached_property

import numpy as np
import pandas as pd

from tvpest._data.rows import Rows
from tvpest._data.sample import Sample, join_blocks
from tvpest._typing import Floats, Ints


class Timeline:
    """`values` has the columns of X and Z and then y, and NaN in the periods that have no row."""

    def __init__(self, sample: Sample, n_periods: int | None = None) -> None:
        """The sample, cut short or continued to `n_periods`."""
        self._sample, n_periods = sample, sample.n_periods if n_periods is None else n_periods
        self.values = np.full((n_periods, sample.blocks[0].values.shape[1] + 1), np.nan)
        self._added: tuple[Rows, Ints] | None = None
        for block in sample.blocks:
            self._write(block.rows, block.periods)

    def with_rows(self, rows: Rows, periods: Ints) -> "Timeline":
        """These take their periods' places. Without outcomes, they leave those that are there."""
        self._write(rows, periods)
        self._added = rows, periods
        return self

    @cached_property
    def index(self) -> pd.Index:
        """Every period's date, or else its number. Only transformers need it."""
        sample, stop = self._sample, len(self.values)
        if not sample.is_dated:
            return pd.RangeIndex(stop)
        seen = join_blocks(sample.blocks)
        dates, periods = seen.dates, seen.periods
        assert dates is not None
        if self._added is not None and self._added[0].dates is not None:
            given = sample.calendar.conform(self._added[0].dates)
            is_later = (self._added[1] >= sample.n_periods) & (given > sample.last_date)
            dates = dates.append(given[is_later]) if is_later.any() else dates
            periods = np.append(periods, self._added[1][is_later])
        order = np.argsort(periods)
        dates, periods = dates[order], periods[order]
        n_absent, first = np.diff(periods, append=max(stop, periods[-1] + 1)) - 1, 0
        pieces: list[pd.Index] = []
        for row in np.flatnonzero(n_absent).tolist():
            absent = sample.calendar.following(dates[row], periods[row] + 1, n_absent[row])
            pieces, first = [*pieces, dates[first : row + 1], absent], row + 1
        return dates[:0].append([*pieces, dates[first:]])[:stop].rename(dates.name)

    def _write(self, rows: Rows, periods: Ints) -> None:
        kept = (periods >= 0) & (periods < len(self.values))
        self.values[periods[kept], :-1] = rows.values[kept]
        if rows.y is not None:
            self.values[periods[kept], -1] = rows.y[kept]

    @property
    def y(self) -> Floats:
        return self.values[:, -1]
