"""Signs that a backtest knows what its forecaster could not."""

import numpy as np
import pandas as pd

from tvpest._checks import quote, warn
from tvpest._data.cells import as_pandas_or_numpy
from tvpest._data.sample import spread
from tvpest._typing import Floats
from tvpest.exceptions import LookAheadWarning
from tvpest.model_selection._history import History

_MOST_LAG, _LONGEST_CYCLE, _FEWEST_ROWS = 36, 53, 8


def warn_of_shifted_outcome(history: History, n_steps: int) -> None:
    """If y is a later period's value.

    `n_steps` runs from the last outcome that a fit sees to the period that the forecaster is in.
    """
    columns, y = _columns(history), spread(history.y.to_numpy(), history.periods)
    # Shifting forward empties the last rows of y alone. Shifting X instead empties its first.
    shift, spacing = _n_missing(y[::-1]), np.diff(np.flatnonzero(~np.isnan(y)))
    if spacing.size and shift < spacing.min():  # a quarterly y among months is only waiting
        shift = 0
    shift = max(shift - max((_n_missing(x[::-1]) for x in columns.values()), default=0), 0)
    lags = {name: lag for name, column in columns.items() if (lag := _lag_of(column, y))}
    if lags and not shift and not _n_missing(columns[nearest := min(lags, key=lags.__getitem__)]):
        shift = lags[nearest]
    if shift > max(n_steps, 1):  # one outcome that is still to come is usual
        warn(
            f"y looks shifted {shift} periods forward, or is known that late, so each fit learns "
            "from outcomes that lay in the future. Leave y as it is and use "
            f'LaggedRegressor(strategy="direct"), or raise gap by {shift - n_steps}.',
            LookAheadWarning,
        )


def warn_of_later_rows(history: History, horizon: int) -> None:
    """For a regressor that takes X as it is, whose lags can only be guessed."""
    columns, y = _columns(history), spread(history.y.to_numpy(), history.periods)
    lags = {name: _lag_of(column, y) for name, column in columns.items()}
    own = {name: lag for name, lag in lags.items() if lag is not None}
    if leaks := [name for name, lag in own.items() if lag < horizon]:
        warn(
            f"{quote(leaks)} in X is a lag of y, so a forecast at horizon {horizon} is given an "
            "outcome from after its origin. Let LaggedRegressor make the lags, or pass "
            "conditional=True if that is intended.",
            LookAheadWarning,
        )
    elif horizon > 1:
        # The others are taken to be lagged too, if they begin with as many empty rows.
        n_empty = min([horizon, *(_n_missing(columns[name]) for name in own)])
        rest = {name: column for name, column in columns.items() if name not in own}
        warn_of_later_values({k: v for k, v in rest.items() if _n_missing(v) < n_empty})


def warn_of_later_values(columns: dict[str, Floats]) -> None:
    """Trends, seasons and dummies are known beforehand."""
    if names := [name for name, column in columns.items() if not _is_foreseeable(column)]:
        warn(
            f"The forecasts are given the actual values of {quote(names, 4)} after their origins. "
            'Pass conditional=True if that is intended, or use LaggedRegressor(strategy="direct") '
            "with x_lags.",
            LookAheadWarning,
        )


def _columns(history: History) -> dict[str, Floats]:
    """By period. Text counts by its categories."""
    frame = pd.DataFrame(None if history.X is None else as_pandas_or_numpy(history.X, "X"))
    columns = {}
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            column = pd.Series(pd.factorize(column.astype(str))[0])
        columns[str(name)] = spread(column.to_numpy(float, na_value=np.nan), history.periods)
    return columns


def _n_missing(column: Floats) -> int:
    return int(np.isnan(column).argmin())


def _lag_of(column: Floats, y: Floats) -> int | None:
    for lag in range(min(_MOST_LAG, len(y) - _FEWEST_ROWS) + 1):
        if _agree(column[lag:], y[: len(y) - lag]):
            return lag
    return None


def _is_foreseeable(column: Floats) -> bool:
    known, steps = column[~np.isnan(column)], np.diff(column)
    if len(np.unique(known)) <= 2 and np.count_nonzero(np.diff(known)) <= 2:
        return True
    cycles = range(1, min(_LONGEST_CYCLE, len(steps) // 2) + 1)
    return any(_agree(steps[cycle:], steps[:-cycle]) for cycle in cycles)


def _agree(one: Floats, other: Floats) -> bool:
    differences = np.abs(one - other)
    known = ~np.isnan(differences)
    if np.count_nonzero(known) < _FEWEST_ROWS:
        return False
    return bool(differences[known].max() <= 1e-6 * np.abs(other[known]).max())
