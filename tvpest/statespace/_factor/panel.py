"""Filtering, forecasting and scoring a panel with a fitted factor model."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from tvpest._base.sequential import Sequential, check_no_weights, forecast_frame, read_resume
from tvpest._checks import check_level, check_size, check_steps, quote, warn
from tvpest._data.cells import Table, check_has_columns, read_table
from tvpest._data.rows import Rows, join_without_outcome
from tvpest._data.sample import Placement, spread
from tvpest._storage import stored
from tvpest._typing import Bools, Data, Floats, Ints, State
from tvpest.exceptions import DataWarning
from tvpest.statespace._factor.model import FactorModel, FactorPass, Panel


class Standardisation(NamedTuple):
    """The columns of X."""

    names: list[str]
    used: Bools  #: the others had too few values in the fit
    mean: Floats  #: of those used
    scale: Floats

    def panel(self, values: Floats) -> Panel:
        return Panel.of((values[:, self.used] - self.mean) / self.scale)

    def widen(self, values: Floats) -> Floats:
        """From a last axis for the columns used, to one for all."""
        wide = np.full((*values.shape[:-1], len(self.used)), np.nan)
        wide[..., self.used] = values
        return wide


class FactorFilter(TransformerMixin, Sequential):
    """Each method ignores its `y`, which a pipeline passes to every step."""

    _series = stored(Standardisation)
    _model = stored(FactorModel)
    _state: State

    def transform(self, X: Data) -> Floats:
        """The filtered factors, in which no row uses a later one.

        Rows after the sample continue from its end, as in `filter`.

        Parameters
        ----------
        X : array-like of shape (n_periods, n_series)
            Any value may be missing.

        Returns
        -------
        numpy.ndarray of shape (n_periods, n_factors)
        """
        rows = self._read(X)
        placement = self._place(rows)
        return rows.restore(self._factors(self._run(rows, placement)[1].mean)[placement.steps])

    def filter(
        self, X: Data = None, y: Data = None, *, resume: bool | str = "auto"
    ) -> pd.DataFrame:
        """The factors of `transform`, as a frame.

        Parameters
        ----------
        X : array-like of shape (n_periods, n_series), optional
            The default is the rows seen.
        y : None
        resume : "auto" or bool, default="auto"
            True continues from the end of the sample, and False starts from the factors'
            stationary distribution. By default the rows' dates decide.

        Returns
        -------
        pandas.DataFrame
            One row per input row, with the columns ``factor_0``, ``factor_1``...
        """
        rows, placement = self._given_or_seen(X, read_resume(resume))
        return self._frame(self._run(rows, placement)[1], rows, placement)

    def smooth(
        self, X: Data = None, y: Data = None, *, resume: bool | str = "auto"
    ) -> pd.DataFrame:
        """The columns of `filter`, given all of the rows. The arguments are as there."""
        rows, placement = self._given_or_seen(X, read_resume(resume))
        run = self._run(rows, placement)[1]
        self._model.smooth(run)
        return self._frame(run, rows, placement)

    def inverse_transform(self, X: Data) -> Any:
        """Each series' mean and common part, given the factors.

        With the result of `smooth`, it estimates the values that are missing.

        Parameters
        ----------
        X : array-like of shape (n_periods, n_factors)

        Returns
        -------
        numpy.ndarray or pandas.DataFrame of shape (n_periods, n_series)
            A frame if `X` is one.
        """
        check_is_fitted(self)
        factors, r = read_table(X, "X"), len(self._model.coef)
        if factors.values.shape[1] != r:
            raise ValueError(f"X must hold the {r} factor(s); got shape {factors.values.shape}.")
        names = self.get_feature_names_out().tolist()
        given = factors.names or names
        if given != names and set(given) == set(names):
            raise ValueError(f"The columns of X must be in the order {quote(names)}.")
        values = self._expected(factors.values)
        if factors.labels is None:
            return values
        return pd.DataFrame(values, factors.labels, self._series.names)

    def update(self, X: Data, y: Data = None) -> Self:
        """Move the filter over new rows, with the parameters fixed. Old rows are an error.

        A row cannot be completed later, so pass a ragged edge to `filter` or `smooth` instead.
        """
        rows = self._read(X)
        self.n_obs_ += self._absorb(rows, self._place_unseen(rows), self._state)
        return self

    def forecast(self, steps: int, *, level: float = 0.95) -> pd.DataFrame:
        """Forecasts of every series, with dates and intervals.

        Parameters
        ----------
        steps : int
            How many periods to forecast.
        level : float, default=0.95
            The coverage probability. The intervals take the parameters as known.

        Returns
        -------
        pandas.DataFrame
            ``forecast["gdp"]`` has the columns ``mean``, ``lower`` and ``upper``.
        """
        check_is_fitted(self)
        check_steps(steps)
        check_level(level)
        model, series, r = self._model, self._series, len(self._model.coef)
        check_size(4 * steps * (len(series.names) + self._state["cov"].size), f"steps={steps}")
        run = model.filter(Panel(*np.zeros((2, steps, len(model.noise)))), self._state)
        common = np.einsum("ia,tab,ib->ti", model.loadings, run.cov[:, :r, :r], model.loadings)
        deviation = series.widen(series.scale * np.sqrt(common + model.noise))
        mean, margin = self._expected(run.mean), special.ndtri((1 + level) / 2) * deviation
        dates = self._sample.following(steps)
        return forecast_frame(mean, mean - margin, mean + margin, dates, series.names)

    def predict_one_step(self, X: Data, y: Data = None) -> Floats:
        """Every value of `X` predicted from the earlier rows, in an array of the same shape."""
        rows = self._read(X)
        placement = self._place(rows)
        predicted = self._run(rows, placement)[1].predicted
        return rows.restore(self._expected(predicted)[placement.steps])

    def log_density(self, X: Data, y: Data = None) -> Floats:
        """Each row's one-step-ahead joint log density, of the values it has; NaN if it has none."""
        rows = self._read(X)
        placement = self._place(rows, scoring=True)
        panel, run = self._run(rows, placement)
        density = self._model.log_density(panel, run) - panel.present @ np.log(self._series.scale)
        return rows.restore(np.where(panel.present.any(axis=1), density, np.nan)[placement.steps])

    def score(self, X: Data, y: Data = None, sample_weight: None = None) -> float:
        """1 − the mean square of the one-step errors, each over its series' training variance.

        A factor with no persistence does not raise it, so choose ``n_factors`` by `log_score`.
        """
        check_no_weights(sample_weight)
        rows = self._read(X)
        panel, run = self._run(rows, self._place(rows, scoring=True))
        if not panel.present.any():
            warn("Every value is missing, so the score is set to 0.", DataWarning)
            return 0.0
        errors = panel.values - self._model.expected(run.predicted[:-1])
        return float(1 - np.sum(panel.present * errors**2) / panel.present.sum())

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """``factor_0``, ``factor_1`` and so on."""
        check_is_fitted(self)
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    f"input_features should have length equal to the {self.n_features_in_} series."
                )
            if list(input_features) != list(getattr(self, "feature_names_in_", input_features)):
                raise ValueError("input_features is not equal to feature_names_in_.")
        return np.array([f"factor_{j}" for j in range(len(self._model.coef))], dtype=object)

    @property
    def fitted_values_(self) -> pd.DataFrame:
        """One-step-ahead predictions of the rows seen."""
        rows, placement = self._given_or_seen(None, "auto")
        values = self._expected(self._run(rows, placement)[1].predicted)[placement.steps]
        return pd.DataFrame(values, rows.labels, self._series.names)

    @property
    def residuals_(self) -> pd.DataFrame:
        """The rows seen, less `fitted_values_`."""
        return -self.fitted_values_ + self._sample.column("values")

    def _read(self, X: Data) -> Rows:
        check_is_fitted(self)
        table = read_panel(X)
        self._check_features(table)
        return join_without_outcome(table, None, self._sample.precedent)

    def _given_or_seen(self, X: Data, resume: bool | str) -> tuple[Rows, Placement]:
        check_is_fitted(self)
        if X is None:
            return self._sample.rows()
        rows = self._read(X)
        return rows, self._place(rows, resume)

    def _run(self, rows: Rows, placement: Placement) -> tuple[Panel, FactorPass]:
        state = self._state if placement.resumes else self._model.start()
        panel = self._series.panel(spread(rows.values, placement.steps))
        return panel, self._model.filter(panel, state)

    def _absorb(self, rows: Rows, steps: Ints, state: State) -> int:
        """Add the rows to the sample. Returns how many have a value."""
        panel = self._series.panel(spread(rows.values, steps))
        state = self._model.filter(panel, state).state
        self._sample, self._state = self._sample.extended(rows, steps), state
        return int(np.count_nonzero(panel.present.any(axis=1)))

    def _factors(self, states: Floats) -> Floats:
        return states[:, : len(self._model.coef)]

    def _frame(self, run: FactorPass, rows: Rows, placement: Placement) -> pd.DataFrame:
        index = self._sample.labels_for(rows, placement)
        names = self.get_feature_names_out().tolist()
        return pd.DataFrame(self._factors(run.mean)[placement.steps], index, names)

    def _expected(self, states: Floats) -> Floats:
        series = self._series
        if not series.used.all():
            unused = np.array(series.names)[~series.used].tolist()
            warn(f"The fit left out {quote(unused)}, so their results are NaN.", DataWarning)
        return series.widen(series.mean + series.scale * self._model.expected(states))


def read_panel(X: Data) -> Table:
    if X is None:
        raise ValueError("X is required: it has a column for each series.")
    table = read_table(X, "X")
    if table.is_vector:
        raise ValueError(
            "X must have two dimensions, with one column per series. Reshape your data, or "
            "select with double brackets: X[['gdp']] for one series, X.iloc[[0]] for one row."
        )
    check_has_columns(table)
    return table
