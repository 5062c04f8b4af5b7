"""Any regressor, as something that is fitted to a window and forecasts from an origin."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import get_tags

from tvpest._base.history import advance
from tvpest._base.regressor import FilterRegressor
from tvpest._data.cells import as_pandas_or_numpy
from tvpest._typing import Bools, Floats, Ints
from tvpest._unwrap import Parts, unwrap
from tvpest.model_selection._history import History, take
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

    def forecast(self, origin: int, n_steps: int) -> Floats:
        """For each of the next periods; NaN where the regressors are missing or have run out."""
        history, final = self.history, self.parts.final
        if origin > self.seen and self.is_filter:
            rows = np.arange(self.seen + 1, origin + 1)
            X = None if history.X is None else self._inputs(rows)
            advance(final, X, history.y.iloc[rows])
            self.seen = origin
        if history.X is None:
            return final.forecast_distribution(n_steps).mean().to_numpy()

        forecasts = np.full(n_steps, np.nan)
        stop = int(np.searchsorted(history.periods, history.periods[origin] + n_steps, "right"))
        if (rows := self._usable_rows(origin + 1, stop)).size:
            steps = history.periods[rows] - history.periods[origin] - 1
            forecasts[steps] = np.ravel(final.predict(self._inputs(rows)))
        return forecasts

    def _usable_rows(self, first: int, stop: int) -> Ints:
        return first + np.flatnonzero(self.usable[first:stop])

    def _inputs(self, rows: Ints) -> Any:
        """What the final estimator gets for these rows."""
        history = self.history
        if self.parts.transformers:
            # They get the earlier rows too, in case they make lags.
            X = self.parts.transform(take(history.X, self._usable_rows(self.first, rows[-1] + 1)))
            X = X.tocsr() if sparse.issparse(X) else as_pandas_or_numpy(X, "X")
            X = take(X, slice(-len(rows), None))
        else:
            X = take(history.X, rows)
        return pd.DataFrame(X).set_axis(history.y.index[rows]) if self.is_filter else X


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
    return np.count_nonzero(np.asarray(pd.isna(X)).reshape(len(X), -1), axis=1) == 0
