"""Predicting, forecasting, scoring and updating, on top of one filter."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from tvpest._base.filtering import Filtering, structural
from tvpest._base.sequential import check_no_weights, forecast_frame, read_resume
from tvpest._checks import check_flag, check_level, is_integer, warn
from tvpest._data.cells import check_unique
from tvpest._data.columns import assign_roles, idle_roles, with_outcomes
from tvpest._data.design import Design
from tvpest._data.estimable import check_estimable
from tvpest._data.rows import Rows, read_fit_rows
from tvpest._data.sample import Placement, spread
from tvpest._typing import Data, Floats, Ints
from tvpest.exceptions import DataWarning


class FilterRegressor(RegressorMixin, Filtering):
    """A regression that is a fit and a filter, and inherits the rest.

    A subclass writes the abstract methods here and in `Filtering`, and `_smooth` if it has a
    smoother. They see a `Design`: plain arrays with one row per period, oldest first. It may have
    the arguments ``endog``, ``instruments`` and ``fit_intercept``, which are applied here.
    """

    _needs_coefficients: ClassVar[bool] = True
    #: Without this, regressors are endogenous by default, and may outnumber the instruments.
    _needs_instruments: ClassVar[bool] = True
    _takes_several_outcomes: ClassVar[bool] = False

    __metadata_request__fit: ClassVar[dict] = {"Z": True}
    __metadata_request__score: ClassVar[dict] = {"Z": True}

    @abstractmethod
    def _check_params(self) -> None:
        """Raise a ValueError for a bad constructor argument."""

    @abstractmethod
    def _estimate(self, design: Design, previous: Self | None) -> None:
        """Set the estimates, `converged_` and `n_iter_`. The first and last rows are complete.

        `previous` is the last fit to the same columns, if a warm start was asked for.
        """

    @abstractmethod
    def _forecast_bounds(self, design: Design, mean: Floats, level: float) -> tuple[Floats, Floats]:
        """Lower and upper bounds for the periods that follow the sample."""

    def _window(self, design: Design) -> Design:
        """The periods that `_estimate` sees."""
        return design.trimmed()

    def fit(self, X: Data, y: Data = None, *, Z: Data = None) -> Self:
        """Estimate the model.

        Parameters
        ----------
        X : array-like of shape (n_periods, n_columns) or None
            Regressors and instruments, one row per period. Without regressors, call
            ``fit(None, y)`` or ``fit(y)``.
        y : array-like of shape (n_periods,)
            The outcome.
        Z : array-like of shape (n_periods, n_instruments), optional
            Instruments that are not columns of `X`.

        Returns
        -------
        self
        """
        self._check_params()
        settings = self._settings()
        intercept = settings.get("fit_intercept", True)
        check_flag("fit_intercept", intercept)
        if Z is not None and "instruments" not in settings:
            raise ValueError(f"{type(self).__name__} takes no instruments, so Z must be None.")
        several = self._takes_several_outcomes
        inputs, rows = read_fit_rows(X, y, Z, type(self).__name__, several=several)
        if self._ignores_X:
            roles = idle_roles(inputs.X)
        else:
            roles = assign_roles(
                inputs.X,
                inputs.Z,
                endog=settings.get("endog"),
                instruments=settings.get("instruments"),
                intercept=bool(intercept),
                needs_instruments=self._needs_instruments,
            )
        if self._needs_coefficients and not roles.coef_names:
            raise ValueError(
                "There is nothing to estimate: no regressors, and fit_intercept=False."
            )

        draft = self._draft()
        draft._roles = roles = with_outcomes(roles, inputs.y)
        steps = draft._open_sample(rows)
        draft._set_features(inputs.X)
        design = draft._design(rows, steps)
        check_estimable(design, roles, self._needs_instruments)
        draft.n_obs_ = design.n_obs
        draft._y_variance = design.y[design.observed].var(axis=0).tolist()
        is_warm = settings.get("warm_start") and getattr(self, "_roles", None) == roles
        draft._estimate(draft._window(design), self if is_warm else None)
        check_unique(draft._path_names(), "A regressor has the name of a column of the results:")
        draft._n_obs_fitted = draft._absorb(rows, steps, design, draft._initial_state())
        self._adopt(draft)
        return self

    def update(self, X: Data, y: Data = None, *, Z: Data = None) -> Self:
        """Move the filter over new rows, with the parameters fixed.

        The rows join the sample, so every per-row result grows and `coef_` is for the period
        after them. The cost does not depend on the sample's length. Old rows are an error.

        Parameters
        ----------
        X, y, Z
            As in `fit`, so a model without regressors takes the series alone.

        Returns
        -------
        self
        """
        rows = self._read(X, y, Z)
        steps = self._place_unseen(rows)
        if rows.y is not None and np.isnan(rows.y).all():
            warn(
                "Every new y is missing, and update cannot fill those periods in later. If y is a "
                "change, difference the whole series before you select the new rows.",
                DataWarning,
            )
        self._advance(rows, steps)
        return self

    def _advance(self, rows: Rows, steps: Ints) -> None:
        self.n_obs_ += self._absorb(rows, steps, self._design(rows, steps), self._state)

    def predict(self, X: Data) -> Floats:
        """Forecast without seeing new outcomes.

        Each row is multiplied by the coefficients expected for its period, with any
        autoregression and no control term. Rows within the sample reproduce `fitted_values_`.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            Instrument columns may be empty, or left out of a frame.

        Returns
        -------
        numpy.ndarray of shape (n_rows,)
            NaN, with a warning, where a regressor is missing.
        """
        if X is None or is_integer(X):
            check_is_fitted(self)
            raise ValueError("predict needs the rows to predict. Without any, use forecast(steps).")
        rows = self._read(X, outcomes=False)
        return rows.restore(self._predict(rows, self._place(rows)))

    def forecast(self, steps: int, X: Data = None, *, level: float = 0.95) -> pd.DataFrame:
        """The forecasts of `predict`, with dates and intervals.

        Parameters
        ----------
        steps : int
            How many periods to forecast.
        X : array-like of shape (steps, n_columns), optional
            The regressors in those periods, if the model has any.
        level : float, default=0.95
            The coverage probability. The intervals take the parameters as known, unless they
            were sampled.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean``, ``lower`` and ``upper``.
        """
        self._check_steps(steps)
        check_level(level)
        rows, offsets = self._future_rows(steps, X)
        mean = self._predict(rows, Placement(offsets, resumes=True, is_sample=False))
        design = self._design(rows._replace(y=None), offsets)
        lower, upper = self._forecast_bounds(design, spread(mean, offsets), level)
        bounds = lower[offsets], upper[offsets]
        return forecast_frame(mean, *bounds, self._sample.dates_at(rows), self._roles.outcomes)

    def filter(
        self, X: Data = None, y: Data = None, *, Z: Data = None, resume: bool | str = "auto"
    ) -> pd.DataFrame:
        """The path of whatever moves, with the parameters fixed. No row uses a later one.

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
        resume = read_resume(resume)
        if X is None and y is None and Z is None:
            return self._frame(self._sample.column("path"), self._sample.labels())
        rows, placement, _, result = self._run(X, y, Z, resume)
        return self._frame(result.path[placement.steps], self._sample.labels_for(rows, placement))

    @available_if(lambda self: hasattr(self, "_smooth"))
    def smooth(
        self, X: Data = None, y: Data = None, *, Z: Data = None, resume: bool | str = "auto"
    ) -> pd.DataFrame:
        """The columns of `filter`, given all of the rows. The arguments are as there."""
        check_is_fitted(self)
        resume, sample = read_resume(resume), self._sample
        if X is None and y is None and Z is None:
            rows, placement = sample.rows()
        else:
            rows = self._read(X, y, Z)
            placement = self._place(rows, resume)
        path = self._smooth(self._design(rows, placement.steps), self._start(placement))
        return self._frame(path[placement.steps], sample.labels_for(rows, placement))

    def predict_one_step(self, X: Data, y: Data = None, *, Z: Data = None) -> Floats:
        """One-step-ahead predictions, the filter moving through the rows.

        With instruments they include the control term, unlike those of `predict`.

        Parameters
        ----------
        X, y, Z
            As in `fit`.

        Returns
        -------
        numpy.ndarray of shape (n_rows,)
            NaN, with a warning, where a regressor or an instrument is missing.
        """
        rows, placement, design, result = self._run(X, y, Z)
        predictions = (structural(design.X, result) + result.control)[placement.steps]
        self._warn_of_gaps(predictions, rows, result, instruments=bool(self._roles.instruments))
        return rows.restore(predictions)

    def log_density(self, X: Data, y: Data = None, *, Z: Data = None) -> Floats:
        """One-step-ahead predictive log densities, centred on `predict_one_step`.

        Parameters
        ----------
        X, y, Z
            As in `fit`.

        Returns
        -------
        numpy.ndarray of shape (n_rows,)
            NaN where any value of the row is missing, or any lag that the model uses.
        """
        rows, placement, design, result = self._run(X, y, Z, scoring=True)
        return rows.restore(np.where(design.observed, result.log_density, np.nan)[placement.steps])

    def score(
        self, X: Data, y: Data = None, sample_weight: None = None, *, Z: Data = None
    ) -> float:
        """1 − the mean squared error of `predict_one_step` ÷ the variance of the training y.

        Do not use it to choose ``endog`` or ``instruments``: it does not measure whether an
        instrument is valid.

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
        _, _, design, result = self._run(X, y, Z, scoring=True)
        errors = design.y - structural(design.X, result) - result.control
        errors = errors.reshape(len(errors), -1)
        errors = errors[design.observed & ~np.isnan(errors[:, 0])]
        if not errors.size:
            warn("Every row has a missing value, so the score is set to 0.", DataWarning)
            return 0.0
        return float(1 - np.mean(np.mean(errors**2, axis=0) / self._y_variance))

    @property
    def fitted_values_(self) -> pd.Series | pd.DataFrame:
        """One-step-ahead structural predictions of the rows seen."""
        check_is_fitted(self)
        return self._label(self._sample.column("fitted"), "fitted")

    @property
    def residuals_(self) -> pd.Series | pd.DataFrame:
        """The outcomes less `fitted_values_`."""
        check_is_fitted(self)
        return self._label(self._sample.column("y") - self._sample.column("fitted"), "residual")

    def _label(self, values: Floats, name: str) -> pd.Series | pd.DataFrame:
        index, outcomes = self._sample.labels(), self._roles.outcomes
        return (
            pd.DataFrame(values, index, outcomes)
            if outcomes
            else pd.Series(values, index, name=name)
        )


class ExogenousRegressor(FilterRegressor):
    """It asks for no Z. scikit-learn 1.6 fails if two of a class's bases say so."""

    __metadata_request__fit: ClassVar[dict] = {"Z": UNUSED}
    __metadata_request__score: ClassVar[dict] = {"Z": UNUSED}
