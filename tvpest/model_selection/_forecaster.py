"""Any regressor, as something that is fitted to a window and forecasts from an origin."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import get_tags

from tvpest._base.regressor import FilterRegressor
from tvpest._data.cells import as_pandas_or_numpy
from tvpest._typing import Bools, Floats
from tvpest._unwrap import Parts, unwrap
from tvpest.model_selection._history import History, take


class Forecaster:
    """It holds the one copy of the estimator that is fitted and moved along."""

    def __init__(self, estimator: Any, history: History, warm_start: bool) -> None:
        self.estimator, self.history, self.warm_start = estimator, history, warm_start
        self.model: Any = None

    def fit(self, first: int, origin: int) -> None:
        """To the rows from `first` through `origin`."""
        history, final = self.history, unwrap(self.estimator).final
        is_filter = isinstance(final, FilterRegressor)
        if self.model is None or not (self.warm_start and is_filter):
            self.model = clone(self.estimator)
            if self.warm_start and is_filter and "warm_start" in final.get_params():
                unwrap(self.model).final.set_params(warm_start=True)

        rows = np.arange(first, origin + 1)
        if not is_filter:  # scikit-learn's own regressors cannot skip a row
            rows = rows[history.y.notna().to_numpy()[rows]]
            components = self.model.get_params().values()
            if not (_allows_nan(final) or any(hasattr(c, "missing_values") for c in components)):
                rows = rows[_complete(take(history.X, rows))]
        if history.X is None:
            self.model.fit(history.y.iloc[rows])
        else:
            self.model.fit(take(history.X, rows), history.y.iloc[rows])
        self.parts: Parts = unwrap(self.model)
        self.first, self.seen = first, origin

    def forecast(self, origin: int, n_steps: int) -> Floats:
        """For each of the next periods; NaN where the regressors are missing or have run out."""
        history, final = self.history, self.parts.final
        if origin > self.seen and isinstance(final, FilterRegressor):
            X = None if history.X is None else self._inputs(origin + 1)
            final.update(X, history.y.iloc[self.seen + 1 : origin + 1])
            self.seen = origin
        if history.X is None:
            return final.forecast(n_steps)["mean"].to_numpy()

        forecasts = np.full(n_steps, np.nan)
        stop = int(np.searchsorted(history.periods, history.periods[origin] + n_steps, "right"))
        if stop > origin + 1:
            steps = history.periods[origin + 1 : stop] - history.periods[origin] - 1
            forecasts[steps] = self._predict(stop)[-len(steps) :]
        return forecasts

    def _predict(self, stop: int) -> Floats:
        X, final = self._inputs(stop), self.parts.final
        if _allows_nan(final) or sparse.issparse(X):
            return np.ravel(final.predict(X))
        predictions, complete = np.full(len(X), np.nan), _complete(X)
        if complete.any():
            predictions[complete] = np.ravel(final.predict(take(X, complete)))
        return predictions

    def _inputs(self, stop: int) -> Any:
        """What the final estimator gets for the rows after those it has seen, up to `stop`."""
        history, rows = self.history, slice(self.seen + 1, stop)
        if self.parts.transformers:
            # They get the window too, in case they make lags.
            X = self.parts.transform(take(history.X, slice(self.first, stop)))
            X = X.tocsr() if sparse.issparse(X) else as_pandas_or_numpy(X, "X")
            X = take(X, slice(rows.start - stop, None))
        else:
            X = take(history.X, rows)
        if history.is_dated and isinstance(self.parts.final, FilterRegressor):
            return pd.DataFrame(X).set_axis(history.y.index[rows])
        return X


def _allows_nan(estimator: Any) -> bool:
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan


def _complete(X: Any) -> Bools:
    return np.count_nonzero(np.asarray(pd.isna(X)).reshape(len(X), -1), axis=1) == 0
