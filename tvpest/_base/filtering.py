"""Running a filter over users' rows, from wherever they stand."""

from abc import ABCMeta, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tvpest._base.sequential import Sequential
from tvpest._checks import check_size, check_steps, warn
from tvpest._data.columns import Roles
from tvpest._data.dates import show
from tvpest._data.design import Design
from tvpest._data.rows import Rows, read_new_rows
from tvpest._data.sample import Placement, spread
from tvpest._storage import stored
from tvpest._typing import Data, Floats, Ints, State
from tvpest.exceptions import DataWarning


class FilterPass(NamedTuple):
    """A filter's output, with one row per period."""

    path: Floats  #: what ``filter`` shows
    coef: Floats  #: of `Design.X`, predicted from earlier periods; outcomes are any third axis
    control: Floats  #: what the first-stage residuals add to the prediction
    log_density: Floats
    state: State  #: after the last period
    lagged: Floats | None = None  #: what an autoregression adds; NaN until it has its lags


class Filtering(Sequential, metaclass=ABCMeta):
    """The steps that `FilterRegressor` builds its public methods from."""

    _roles = stored(Roles)
    _state: State
    #: X is validated, and gives the rows their number and dates, but has no coefficients.
    _ignores_X: ClassVar[bool] = False
    #: Why a prediction lacks its `FilterPass.lagged` part.
    _why_unpredictable: ClassVar[str] = "a lag of y"

    @abstractmethod
    def _initial_state(self) -> State:
        """The state before any row."""

    @abstractmethod
    def _filter(self, design: Design, state: State) -> FilterPass:
        """Run from `state`, without changing it. Incomplete rows bring no update."""

    def _path_names(self) -> list[str]:
        return self._roles.coef_names

    def _read(self, X: Data, y: Data = None, Z: Data = None, *, outcomes: bool = True) -> Rows:
        check_is_fitted(self)
        known = self._roles, self._check_features, self._sample.precedent
        return read_new_rows(X, y, Z, *known, outcomes=outcomes, ignores_X=self._ignores_X)

    def _check_steps(self, steps: int) -> None:
        check_is_fitted(self)
        check_steps(steps)
        check_size(steps * (64 + len(self._roles.coef_names) ** 2), f"steps={steps}")

    def _future_rows(self, steps: int, X: Data, resume: bool = True) -> tuple[Rows, Ints]:
        """The rows to forecast, and how many periods lie between the sample and each.

        Rows that do not `resume` the sample are counted from their own first.
        """
        roles, sample = self._roles, self._sample
        if X is None:
            if roles.regressors:
                raise ValueError(
                    f"The model has regressors: pass X with their values in the {steps} periods."
                )
            return Rows(np.empty((steps, len(roles.names))), None, None, None), np.arange(steps)
        if isinstance(X, float):
            raise ValueError(f"The second argument is X. For an interval, write level={X}.")
        rows = self._read(X, outcomes=False)
        if len(rows.values) != steps:
            raise ValueError(f"steps is {steps}, but X has {len(rows.values)} rows.")
        if not resume:
            return rows, sample.place(rows, False).steps
        by_date = rows.dates is not None and sample.is_dated
        placement = sample.place(rows, "auto" if by_date or sample.reordered else True)
        if not placement.resumes:
            raise ValueError(
                f"X must be dated after the sample, which ends at {show(sample.last_date)}. "
                "For rows within it, use predict."
            )
        return rows, placement.steps

    def _design(self, rows: Rows, steps: np.ndarray) -> Design:
        y = None if rows.y is None else spread(rows.y, steps)
        return self._roles.design(spread(rows.values, steps), y)

    def _blank(self, n_periods: int) -> Design:
        """Periods of which nothing is known."""
        return self._roles.design(np.full((n_periods, len(self._roles.names)), np.nan), None)

    def _expected(self, n_periods: int) -> Floats:
        """The forecasts of a model without regressors."""
        design = self._blank(n_periods)
        return structural(design.X, self._checked_filter(design, self._state))

    def _start(self, placement: Placement) -> State:
        return self._state if placement.resumes else placement.start or self._initial_state()

    def _checked_filter(self, design: Design, state: State) -> FilterPass:
        with np.errstate(over="ignore", invalid="ignore"):
            result = self._filter(design, state)
        if not (np.abs(result.coef) < 1e150).all():
            raise ValueError(
                "The filter diverges on these rows. Are they in the units of the training data?"
            )
        return result

    def _run(
        self, X: Data, y: Data, Z: Data, resume: bool | str = "auto", *, scoring: bool = False
    ) -> tuple[Rows, Placement, Design, FilterPass]:
        rows = self._read(X, y, Z)
        placement = self._place(rows, resume, scoring=scoring)
        design = self._design(rows, placement.steps)
        return rows, placement, design, self._checked_filter(design, self._start(placement))

    def _predict(self, rows: Rows, placement: Placement) -> Floats:
        sample = self._sample
        given, steps = rows._replace(y=None), placement.steps
        if not placement.resumes:
            # The coefficients are those that the sample's own outcomes led to.
            steps = np.maximum(sample.periods_of(rows, placement), 0)
            given, all_steps = sample.rows_through(given, steps)
        else:
            all_steps = steps
        start = self._state if placement.resumes else self._initial_state()
        result = self._checked_filter(self._design(given, all_steps), start)
        regressors = self._roles.design(rows.values, None).X
        predictions = structural(regressors, result, steps)
        self._warn_of_gaps(predictions, rows, result, instruments=False)
        return predictions

    def _absorb(self, rows: Rows, steps: np.ndarray, design: Design, state: State) -> int:
        """Filter the rows and add them to the sample, or fail and change nothing.

        Returns how many of them moved the filter.
        """
        roles = self._roles
        result = self._checked_filter(design, state)
        coef = self._checked_filter(self._blank(1), result.state).coef[0]
        fitted = structural(design.X, result)
        sample = self._sample.extended(rows, steps, path=result.path[steps], fitted=fitted[steps])
        self._sample, self._state = sample, result.state
        intercept = coef[0].copy() if roles.intercept else np.zeros(coef.shape[1:])
        self.intercept_: Any = intercept if roles.outcomes else float(intercept)
        self.coef_ = coef[int(roles.intercept) :].T.copy()
        return int(np.count_nonzero(design.observed & ~np.isnan(result.log_density)))

    def _warn_of_gaps(
        self, predictions: Floats, rows: Rows, result: FilterPass, instruments: bool
    ) -> None:
        gaps = np.flatnonzero(np.isnan(predictions.reshape(len(predictions), -1)[:, 0]))
        if gaps.size:
            causes = ["a regressor"] * bool(self._roles.regressors)
            causes += ["an instrument"] * instruments
            causes += [self._why_unpredictable] * (result.lagged is not None)
            first = gaps[0] if rows.labels is None else show(rows.labels[gaps[0]])
            warn(
                f"{gaps.size} of {len(predictions)} predictions are NaN because "
                f"{' or '.join(causes)} is missing (first at row {first}).",
                DataWarning,
            )

    def _frame(self, path: Floats, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(path, index=index, columns=self._path_names())


def structural(X: Floats, result: FilterPass, steps: Ints | slice = slice(None)) -> Floats:
    predictions = np.einsum("ij,ij...->i...", X, result.coef[steps])
    return predictions if result.lagged is None else predictions + result.lagged[steps]
