"""Any regressor, as something that is fitted to a window and forecasts from an origin."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import get_tags

from tvpest._base.history import advance, mean_ahead
from tvpest._base.regressor import FilterRegressor
from tvpest._data.cells import as_pandas_or_numpy
from tvpest._typing import Bools, Floats, Ints
from tvpest._unwrap import Parts, unwrap
from tvpest.model_selection._history import History, as_table, take
from tvpest.statespace import DynamicFactor


class Forecaster:
    """It holds the one copy of the estimator that is fitted and moved along."""

    def __init__(self, estimator: Any, history: History, warm_start: bool) -> None:
        self.estimator, self.history = estimator, history
        transformers, final = unwrap(estimator)
        self.is_filter = isinstance(final, FilterRegressor)
        self.is_warm = warm_start and self.is_filter and "warm_start" in final.get_params()
        self.model: Any = None
        #: Rows that the estimator can be given. scikit-learn's own cannot skip one.
        self.usable = np.ones(len(history.y), dtype=bool)
        imputes = any(map(_imputes, estimator.get_params().values()))
        if not (self.is_filter or imputes or all(map(_allows_nan, [*transformers, final]))):
            self.usable = _complete(history.X)

    def fit(self, first: int, origin: int) -> None:
        """To the rows from `first` through `origin`."""
        history = self.history
        if self.model is None or not self.is_warm:
            self.model = clone(self.estimator)
            if self.is_warm:
                unwrap(self.model).final.set_params(warm_start=True)
        rows = self._usable_rows(first, origin + 1)
        if not self.is_filter:
            rows = rows[history.y.notna().to_numpy()[rows]]
        if history.X is None:
            self.model.fit(history.y.iloc[rows])
        else:
            self.model.fit(take(history.X, rows), history.y.iloc[rows])
        self.parts: Parts = unwrap(self.model)
        self.first, self.seen = first, origin

    def forecast(self, origin: int, out: Floats) -> None:
        """Fill in the next periods that have regressors. A failure leaves the earlier ones."""
        history, final = self.history, self.parts.final
        if origin > self.seen and self.is_filter:
            rows = np.arange(self.seen + 1, origin + 1)
            X = None if history.X is None else self._in_real_time(rows)
            advance(final, X, history.y.iloc[rows])
            self.seen = origin
        if history.X is None:
            out[:] = mean_ahead(final, len(out))
            return

        stop = int(np.searchsorted(history.periods, history.periods[origin] + len(out), "right"))
        rows = self._usable_rows(origin + 1, stop)
        steps = history.periods[rows] - history.periods[origin] - 1
        if self.is_filter and rows.size:  # whose predictions never use a later row
            with suppress(Exception):
                out[steps] = final.predict(self._in_real_time(rows))
                return
        for count, step in enumerate(steps, 1):
            inputs = self._in_real_time if self.is_filter else self._inputs
            out[step] = np.ravel(final.predict(inputs(rows[:count])))[-1]

    def _usable_rows(self, first: int, stop: int) -> Ints:
        return first + np.flatnonzero(self.usable[first:stop])

    def _inputs(self, rows: Ints) -> Any:
        """What the final estimator gets for these rows, from none later than the last."""
        if not self.parts.transformers:
            return take(self.history.X, rows)
        # They get the earlier rows too, in case they make lags.
        X = self.parts.transform(take(self.history.X, self._usable_rows(self.first, rows[-1] + 1)))
        return take(X.tocsr() if sparse.issparse(X) else as_table(X), slice(-len(rows), None))

    def _in_real_time(self, rows: Ints) -> pd.DataFrame:
        """As `_inputs`, dated, and with no row using a later one, as interpolation would."""
        batches = rows[:, None] if self.parts.transformers else [rows]
        frames = [pd.DataFrame(as_pandas_or_numpy(self._inputs(one), "X")) for one in batches]
        frame = pd.concat(frames) if len(frames) > 1 else frames[0]
        return frame.set_axis(self.history.y.index[rows])


def hides_a_filter(estimator: Any) -> bool:
    """Whether a tvpest estimator sits in a wrapper through which it cannot be updated."""
    final = unwrap(estimator).final
    return any(isinstance(part, FilterRegressor) for part in final.get_params().values())


def _imputes(part: Any) -> bool:
    """Whether a step takes missing values and hands on none."""
    return hasattr(part, "missing_values") or isinstance(part, DynamicFactor)


def _allows_nan(estimator: Any) -> bool:
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan


def _complete(X: Any) -> Bools:
    missing = np.asarray(pd.isna(as_pandas_or_numpy(X, "X")))
    return np.count_nonzero(missing.reshape(len(X), -1), axis=1) == 0
