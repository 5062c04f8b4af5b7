"""What plots and rolling forecasts may know of an estimator, beyond its public members."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpest._base.regressor import FilterRegressor
from tvpest._base.sequential import SequentialEstimator
from tvpest._typing import Data, Floats, Ints


class Seen(NamedTuple):
    """In the order of the rows of ``filter()``."""

    dates: pd.Index | None
    periods: Ints
    values: Floats  #: the columns of X and Z
    y: Floats  #: NaN if the model has no outcome
    roles: Any  #: a regression's `Roles`

    @property
    def is_dated(self) -> bool:
        return self.dates is not None

    @property
    def order(self) -> Ints:
        """What puts the rows oldest first."""
        return np.argsort(self.periods)


def seen_by(estimator: SequentialEstimator) -> Seen:
    rows, placement = estimator._sample.rows()
    roles = estimator._roles if isinstance(estimator, FilterRegressor) else None
    assert rows.y is not None
    return Seen(rows.dates, placement.steps, rows.values, rows.y, roles)


def advance(estimator: SequentialEstimator, X: Data, y: Data) -> None:
    """As ``update``, but outcomes that are all missing are no surprise."""
    rows = estimator._read(X, y, None)
    estimator._advance(rows, estimator._place_unseen(rows))


def mean_ahead(estimator: FilterRegressor, n_steps: int) -> Floats:
    """The point forecasts of a model without regressors, which need no dates."""
    blank = estimator._blank(n_steps)
    return estimator._filter(blank, estimator._state).structural(blank.X)


def is_univariate(estimator: object) -> bool:
    """Whether it models y alone, whatever X it is given."""
    return isinstance(estimator, FilterRegressor) and estimator._ignores_X
