"""Fitting, filtering, scoring and updating a model that is only moment conditions."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Mapping
from itertools import compress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tvpest._base.sequential import Sequential, check_no_weights, read_resume
from tvpest._checks import check_flag, check_integer, check_size, quote, warn
from tvpest._data.rows import Rows, check_instruments, join_without_outcome, read_without_outcome
from tvpest._data.sample import Placement, spread
from tvpest._inference.covariance import check_hac_lags
from tvpest._inference.hypotheses import TestResult, restriction_test
from tvpest._inference.instruments import WEAK_F, row_products
from tvpest._storage import stored
from tvpest._typing import Bools, ColumnSpec, Data, Floats, Ints, State
from tvpest.exceptions import (
    DataWarning,
    IdentificationWarning,
    InvertibilityWarning,
    WeakInstrumentWarning,
)
from tvpest.gmm._conditions.binding import CONSTANT, Conditions, Periods, bind, starting_point
from tvpest.gmm._conditions.diagnosis import lacks_root, unidentified
from tvpest.gmm._conditions.function import name_errors
from tvpest.gmm._conditions.problem import Problem, Solution
from tvpest.gmm._conditions.sample_checks import (
    check_count,
    check_finite,
    check_rows,
    whiten_instruments,
)
from tvpest.gmm._conditions.slopes import first_stage_f

_WORST_SCORE = -1e100


class Diverged(ValueError):
    """A path has run away, until the moments can no longer be computed."""


class Pass(NamedTuple):
    """A run over some periods."""

    theta: Floats  #: every parameter, in each period and the one after
    errors: Floats  #: any value in a missing period
    state: State


class MomentEstimator(Sequential, metaclass=ABCMeta):
    """A subclass estimates from a `Problem`, and runs over `Periods`."""

    moments: Any
    start_params: Any
    bounds: Any
    instruments: ColumnSpec
    add_constant: bool
    hac_lags: int | str
    max_iter: int
    _conditions = stored(Conditions)
    _whiten: Floats  #: gives the training instruments a second moment of I
    _state: State

    __metadata_request__fit: ClassVar[dict] = {"Z": True}
    __metadata_request__score: ClassVar[dict] = {"Z": True}

    @abstractmethod
    def _estimate(self, periods: Periods, start: Floats) -> None:
        """Set the estimates. The first and last periods are complete."""

    @abstractmethod
    def _move(self, periods: Periods, state: State) -> Pass:
        """Run from `state`, without changing it. An empty one is the initial state."""

    @abstractmethod
    def _path_names(self) -> list[str]:
        """The parameters that ``filter`` shows."""

    @abstractmethod
    def _loss(self, errors: Floats, Z: Floats) -> float:
        """Of complete rows, with whitened instruments."""

    def _check_params(self) -> None:
        check_flag("add_constant", self.add_constant)
        check_hac_lags(self.hac_lags)
        check_integer("max_iter", self.max_iter, 1)

    def fit(self, X: Data, y: Data = None, *, Z: Data = None) -> Self:
        """Estimate the model.

        Parameters
        ----------
        X : array-like of shape (n_periods, n_columns) or (n_periods,)
            Every series that the moments use. Rows with a missing value are skipped.
        y : None
            Ignored with a warning, unless it is a series given alone as ``fit(None, y)``.
        Z : array-like of shape (n_periods, n_instruments), optional
            Instruments that are not columns of `X`.

        Returns
        -------
        self
        """
        self._check_params()
        table, extra = read_without_outcome(X, y, Z)
        rows = join_without_outcome(table, extra)
        conditions, given = bind(
            self.moments,
            table,
            extra,
            start_params=self.start_params,
            bounds=self.bounds,
            instruments=self.instruments,
            add_constant=self.add_constant,
        )
        draft = self._draft()
        steps = draft._open_sample(rows)
        draft._set_features(table)
        check_size(len(steps) * len(conditions.names) * 8, f"{len(conditions.names)} conditions")
        periods = conditions.arrange(spread(rows.values, steps))
        check_rows(conditions, periods, rows)
        data, instruments, _ = periods.select(periods.observed)
        draft._whiten = whiten_instruments(instruments, conditions.instruments)
        if X is not None and y is not None:
            draft._warn("y is ignored: the moments see only X, so make it a column.", DataWarning)
        draft._warn_of_columns(conditions, rows.values)

        with np.errstate(all="ignore"):
            start = starting_point(conditions, given, data)
            if not conditions.is_built_in:
                conditions = conditions._replace(errors=name_errors(conditions, start, data))
            check_count(conditions, len(data))
            draft._conditions = conditions
            errors = conditions.evaluate_periods(start, periods)
            check_finite(conditions, errors, periods, rows, steps, "at the starting values")
            first, last = np.flatnonzero(periods.observed)[[0, -1]]
            draft.n_obs_ = len(data)
            draft._estimate(periods.select(slice(first, last + 1)), start)
        draft._n_obs_fitted = draft._absorb(rows, steps, {})
        self._adopt(draft)
        return self

    def update(self, X: Data, y: Data = None, *, Z: Data = None) -> Self:
        """Move over new rows, without estimating again. Old rows are an error.

        Parameters
        ----------
        X, y, Z
            As in `fit`.

        Returns
        -------
        self
        """
        rows = self._read(X, y, Z)
        self.n_obs_ += self._absorb(rows, self._place_unseen(rows), self._state)
        return self

    def filter(
        self, X: Data = None, y: Data = None, *, Z: Data = None, resume: bool | str = "auto"
    ) -> pd.DataFrame:
        """The parameters' path. A row uses only earlier ones, so empty rows give a forecast.

        Parameters
        ----------
        X, y, Z : optional
            As in `fit`. With none of them, the training path.
        resume : "auto" or bool, default="auto"
            True continues from the end of the sample, and False starts from the initial state.
            By default the rows' dates decide.

        Returns
        -------
        pandas.DataFrame
            One row per input row.
        """
        check_is_fitted(self)
        resume, sample = read_resume(resume), self._sample
        if X is None and y is None and Z is None:
            path, index = sample.column("path"), sample.labels()
        else:
            rows = self._read(X, y, Z)
            placement = self._place(rows, resume)
            _, result = self._run(rows, placement.steps, self._start(placement))
            path, index = result.theta[placement.steps], sample.labels_for(rows, placement)
        return pd.DataFrame(path, index, self._conditions.parameters)[self._path_names()]

    def score(
        self, X: Data, y: Data = None, sample_weight: None = None, *, Z: Data = None
    ) -> float:
        """Minus a criterion of the moments in these rows, so higher is better and 0 is best.

        Its weights come from the training rows and the moments alone, so it can compare other
        settings, but not different moments or instruments. The class describes the criterion.

        Parameters
        ----------
        X, y, Z
            As in `fit`. Incomplete rows are skipped.
        sample_weight : None
            Weights are not supported.

        Returns
        -------
        float
        """
        check_no_weights(sample_weight)
        rows = self._read(X, y, Z)
        placement = self._place(rows, scoring=True)
        try:
            (_, Z, observed), result = self._run(rows, placement.steps, self._start(placement))
        except Diverged as error:  # a search should rank this last, and carry on
            warn(f"{error} The score is set to {_WORST_SCORE:g}.", InvertibilityWarning)
            return _WORST_SCORE
        if not observed.any():
            warn("Every row lacks a value or a lag, so the score is set to 0.", DataWarning)
            return 0.0
        return max(-self._loss(result.errors[observed], Z[observed] @ self._whiten), _WORST_SCORE)

    def wald_test(self, restrictions: Mapping[str, float] | Callable) -> TestResult:
        """Test restrictions on `params_`, by the delta method.

        Parameters
        ----------
        restrictions : dict or callable
            Values by name, or a function of the array of `params_` that returns one or more
            numbers, which are zero under the null.

        Returns
        -------
        TestResult
        """
        check_is_fitted(self)
        return restriction_test(restrictions, self.params_, self.cov_params_.to_numpy())

    @property
    def residuals_(self) -> pd.DataFrame:
        """Each condition in each row seen, at that row's parameters; NaN in incomplete rows."""
        check_is_fitted(self)
        sample = self._sample
        return pd.DataFrame(sample.column("residuals"), sample.labels(), self._conditions.names)

    def _read(self, X: Data, y: Data, Z: Data) -> Rows:
        check_is_fitted(self)
        table, extra = read_without_outcome(X, y, Z)
        if not (table.is_vector and self.n_features_in_ == 1):
            self._check_features(table)
        check_instruments(extra, self._conditions.columns[self.n_features_in_ :])
        return join_without_outcome(table, extra, self._sample.precedent)

    def _start(self, placement: Placement) -> State:
        return self._state if placement.resumes else {}

    def _run(self, rows: Rows, steps: Ints, state: State) -> tuple[Periods, Pass]:
        conditions, values = self._conditions, spread(rows.values, steps)
        earlier = state.get("lags", np.full((conditions.n_lags, values.shape[1]), np.nan))
        values = np.vstack([earlier, values])
        periods = conditions.arrange(values).select(slice(len(earlier), None))
        with np.errstate(all="ignore"):
            result = self._move(periods, state)
        check_finite(conditions, result.errors, periods, rows, steps, "at the fitted parameters")
        lags = values[len(values) - len(earlier) :].copy()
        return periods, result._replace(state=result.state | {"lags": lags})

    def _absorb(self, rows: Rows, steps: Ints, state: State) -> int:
        """Add the rows to the sample, or fail and change nothing. Returns how many are complete."""
        (_, Z, observed), (theta, errors, state) = self._run(rows, steps, state)
        residuals = row_products(np.where(observed[:, None], errors, np.nan), Z)[steps]
        self._sample = self._sample.extended(rows, steps, path=theta[steps], residuals=residuals)
        self._state, self.coef_ = state, theta[-1].copy()
        return int(np.count_nonzero(observed))

    def _warn_of_columns(self, conditions: Conditions, values: Floats) -> None:
        names, model = [conditions.columns[i] for i in conditions.read], conditions.moments
        used = conditions.read + conditions.listed
        missing = np.isnan(values[:, used])
        if 2 * np.count_nonzero(missing.any(axis=1)) > len(values):
            worst = conditions.columns[used[missing.sum(axis=0).argmax()]]
            message = (
                f"Over half of the rows are left out, most often because {worst!r} is missing."
            )
            self._warn(message, DataWarning)
        if idle := [name for i, name in enumerate(conditions.columns) if i not in used]:
            message = f"{type(model).__name__} reads {quote(names)}, and ignores {quote(idle)}."
            self._warn(message, DataWarning)
        if conditions.is_built_in and (
            message := model._data_warning(values[:, conditions.read], names)
        ):
            self._warn(message, DataWarning)

    def _check_solution(self, problem: Problem, solution: Solution) -> Bools:
        """The parameters that the moments identify at the start, but not at this solution."""
        names, free = self._conditions.parameters, problem.box.interior(solution.theta)
        flat = unidentified(problem, solution.theta, free)
        if flat.any() and (never := flat & unidentified(problem, problem.start, free)).any():
            raise ValueError(
                f"The moments do not identify {quote(list(compress(names, never)))}: their means "
                "do not respond to each one separately, or not smoothly. Add a condition, fix a "
                "parameter with equal bounds, or try other starting values."
            )
        problem.rescale(solution.theta)
        if lacks_root(problem, solution):
            self._warn(
                "There are as many conditions as parameters, but the search found no constant "
                "values that satisfy them all, so the estimates and their standard errors are "
                "unreliable. Try other starting values.",
                IdentificationWarning,
            )
        if len(self._conditions.instruments) > 1 and (chosen := free & ~flat).any():
            strength = first_stage_f(problem, solution.theta, np.flatnonzero(chosen).tolist())
            if strength < WEAK_F:
                self._warn(
                    "The instruments are weak: their first-stage F for the derivatives of the "
                    f"residuals is {strength:.2f}, below {WEAK_F:g}. The estimates may be biased, "
                    "and their intervals and tests are unreliable.",
                    WeakInstrumentWarning,
                )
        return flat

    def _describe_moments(self) -> dict[str, str]:
        conditions = self._conditions
        moments = conditions.moments
        name = repr(moments) if conditions.is_built_in else getattr(moments, "__name__", "function")
        facts = {"Moments": f"{name} (conditions: {len(conditions.names)})"}
        if conditions.instruments != [CONSTANT]:
            facts["Instruments"] = ", ".join(conditions.instruments)
        if fixed := list(compress(conditions.parameters, conditions.lower == conditions.upper)):
            facts["Fixed"] = ", ".join(fixed)
        return facts
