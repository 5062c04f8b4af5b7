"""A few common factors behind many series."""

from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from tvpest._base.bands import Banded
from tvpest._base.estimator import Report
from tvpest._base.predictive.predictive import Horizon, Predictive, forecast_frame, read_target
from tvpest._base.sequential import Absorbed, SequentialEstimator
from tvpest._checks import check_integer, check_size, check_steps, is_number, quote, warn
from tvpest._data.cells import Table, read_table
from tvpest._data.columns import label_columns
from tvpest._data.rows import Rows, join_without_outcome, read_panel
from tvpest._data.sample import spread
from tvpest._kernels.interrupts import guard
from tvpest._pickling import public
from tvpest._typing import Data, Floats, Ints
from tvpest.exceptions import (
    DataWarning,
)
from tvpest.statespace._factor.fit.errors import FactorErrors, measure_errors
from tvpest.statespace._factor.fit.estimate import (
    best_run,
    choose_series,
    error_units,
    explained_shares,
    labelled_estimates,
    warn_of_fit,
)
from tvpest.statespace._factor.model import FactorModel, FactorPass, FactorState, Panel

_MOST_STATES = 60


@public
class DynamicFactor(TransformerMixin, SequentialEstimator):
    """A dynamic factor model by EM and the Kalman smoother, as a transformer.

    The model is::

        X[t] = mean + loadings f[t] + noise[t]
        f[t] = A1 f[t−1] + ... + shock[t]

    where the noise is independent across series and periods. The series should be stationary, and
    any of their values may be missing. Time and memory are linear in the series and the periods.
    Each method ignores its `y`, which a pipeline passes to every step.

    The factors are uncorrelated, with a stationary variance of 1. Measured in each series' own
    standard deviation, their loadings are orthogonal, and the factor that explains most comes
    first. Each sign makes the positive loadings outweigh the negative, in sum of squares.

    Parameters
    ----------
    n_factors : int, default=1
    ar_order : int, default=1
        The lags of the factors' vector autoregression. Times `n_factors`, it is at most 60.
    max_iter : int, default=1000
    tol : float, default=1e-7
        EM stops when its steps gain less log likelihood than this, for each value of X.

    Attributes
    ----------
    loadings_ : pandas.DataFrame
        Series × factors, in the series' units.
    mean_, noise_variance_ : pandas.Series
        For each series. The mean allows for where the factors were while the series was present.
    ar_ : numpy.ndarray of shape (ar_order, n_factors, n_factors)
        A1, A2 and so on.
    shock_cov_ : numpy.ndarray of shape (n_factors, n_factors)
    explained_variance_ratio_ : numpy.ndarray
        Each factor's share of the standardised series' variance.
    params_, std_errors_ : pandas.Series
        ``loading[gdp, 0]``, ``noise_variance[gdp]`` and ``ar1[0, 0]``. The standard errors take
        the smoothed factors as observed, so they are too small with few series.
    cov_params_ : pandas.DataFrame
    fitted_values_, residuals_ : pandas.DataFrame
        One step ahead.
    log_likelihood_, aic_, bic_ : float
    log_likelihoods_ : numpy.ndarray
        At the start and after each EM step. It never falls.
    n_obs_ : int
        The rows with any value.
    n_iter_ : int
    converged_ : bool

    References
    ----------
    Stock, J. H. and Watson, M. W. (2008). Specification and estimation of models with stochastic
    time variation. NBER Summer Institute, lecture 6.

    Watson, M. W. and Engle, R. F. (1983). Alternative algorithms for the estimation of dynamic
    factor, MIMIC and varying coefficient regression models. *Journal of Econometrics* 23, 385–400.

    Examples
    --------
    >>> from tvpest import DynamicFactor
    >>> from tvpest.datasets import make_factors
    >>> data = make_factors(missing=0.2, random_state=0)
    >>> model = DynamicFactor(n_factors=1).fit(data.X)
    >>> print(round(model.filter()["factor_0"].corr(data.path["factor_0"]), 2))
    0.99
    """

    _model: FactorModel
    _state: FactorState
    _why_no_score = "Every value is missing"

    def __init__(
        self, n_factors: int = 1, *, ar_order: int = 1, max_iter: int = 1000, tol: float = 1e-7
    ) -> None:
        self.n_factors = n_factors
        self.ar_order = ar_order
        self.max_iter = max_iter
        self.tol = tol

    def fit(self, X: Data, y: Data = None) -> Self:
        """Estimate the model.

        Parameters
        ----------
        X : array-like of shape (n_periods, n_series)
            A series with too few values to fit is left out, with a warning.
        y : None
            Ignored, so that the model can be a step of a pipeline.

        Returns
        -------
        self
        """
        self._check_params()
        table = read_panel(X)
        rows = join_without_outcome(table, None)
        return self._refit(lambda draft: draft._estimate(table, rows))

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
        return rows.restore(self._run(rows, placement)[1].path[placement.steps])

    def filter(  # type: ignore[override]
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
        return super().filter(X, resume=resume)

    def smooth(  # type: ignore[override]
        self, X: Data = None, y: Data = None, *, resume: bool | str = "auto"
    ) -> pd.DataFrame:
        """The columns of `filter`, given all of the rows. The arguments are as there."""
        return super().smooth(X, resume=resume)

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
        factors, r = read_table(X, "X"), self._model.n_factors
        if factors.values.shape[1] != r:
            raise ValueError(f"X must hold the {r} factor(s); got shape {factors.values.shape}.")
        names = self._path_names()
        given = factors.names or names
        if given != names and set(given) == set(names):
            raise ValueError(f"The columns of X must be in the order {quote(names)}.")
        values = self._expected(factors.values)
        if factors.labels is None:
            return values
        return pd.DataFrame(values, factors.labels, self._model.series.names)

    def update(self, X: Data, y: Data = None, *, revise: bool = False) -> Self:  # type: ignore[override]
        """Move the filter over new rows, with the parameters fixed.

        Old rows are an error, unless `revise` lets them replace those of the sample, as when a
        ragged edge is completed.
        """
        return super().update(X, revise=revise)

    def forecast(
        self, steps: int, X: None = None, *, level: float = 0.95, target: str = "point"
    ) -> pd.DataFrame:
        """The mean and the central interval of `forecast_distribution`, for every series.

        ``forecast["gdp"]`` has the columns ``mean``, ``lower`` and ``upper``. `level` is the
        coverage probability.
        """
        return forecast_frame(self.forecast_distribution(steps, X, target=target), level)

    def forecast_distribution(
        self, steps: int, X: None = None, *, target: str = "point"
    ) -> Predictive:
        """The joint normal distribution of the series after the sample, given the parameters.

        Parameters
        ----------
        steps : int
            How many periods to forecast.
        X : None
            The model has no regressors. New values of the series go to `update`.
        target : {"point", "average"}, default="point"
            The value in each period, or the mean from the end of the sample through it.

        Returns
        -------
        Predictive
            ``predictive["gdp"]`` is that of one series.
        """
        check_is_fitted(self)
        check_steps(steps)
        if X is not None:
            raise ValueError(
                "DynamicFactor has no regressors, so X must be None. Pass new rows to update, and "
                "write level= for an interval."
            )
        average, names, sample = read_target(target), self._model.series.names, self._sample
        check_size(4 * steps * (len(names) + self._state.cov.size), f"steps={steps}")
        self._warn_of_unused()
        with guard():
            future = self._model.predictive(steps, self._state)
        dates = sample.forecast_dates(steps)
        return Predictive(future, Horizon(dates, np.arange(steps), sample.calendar, names, average))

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
        return rows.restore(self._model.log_density(*self._run(rows, placement))[placement.steps])

    def score(self, X: Data, y: Data = None, sample_weight: None = None) -> float:  # type: ignore[override]
        """1 − the mean square of the one-step errors, each over its series' training variance.

        A factor with no persistence does not raise it, so choose ``n_factors`` by `log_score`.
        """
        return super().score(X, None, sample_weight)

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
        return np.array(self._path_names(), dtype=object)

    @property
    def fitted_values_(self) -> pd.DataFrame:
        """One-step-ahead predictions of the rows seen."""
        rows, placement = self._given_or_seen(None, None, None, "auto")
        values = self._expected(self._run(rows, placement)[1].predicted)[placement.steps]
        return pd.DataFrame(values, rows.labels, self._model.series.names)

    @property
    def residuals_(self) -> pd.DataFrame:
        """The rows seen, less `fitted_values_`."""
        return -self.fitted_values_ + self._sample.column("values")

    @property
    def params_(self) -> pd.Series:  # type: ignore[override]
        """The loadings, the noise variances and the autoregression."""
        check_is_fitted(self)
        return labelled_estimates(self._model)

    @property
    def std_errors_(self) -> pd.Series:  # type: ignore[override]
        """Of `params_`. They are worked out when asked for."""
        index = self.params_.index
        return pd.Series(np.sqrt(self._errors().variances()) * error_units(self._model), index)

    @property
    def cov_params_(self) -> pd.DataFrame:  # type: ignore[override]
        """Of `params_`. It is worked out when asked for, as it grows with the series squared."""
        index, units = self.params_.index, error_units(self._model)
        check_size(2 * len(index) ** 2, f"The covariance of {len(index)} parameters")
        return pd.DataFrame(self._errors().covariance() * units * units[:, None], index, index)

    def _check_params(self) -> None:
        check_integer("n_factors", self.n_factors, 1)
        check_integer("ar_order", self.ar_order, 1)
        check_integer("n_factors × ar_order", self.n_factors * self.ar_order, 1, _MOST_STATES)
        check_integer("max_iter", self.max_iter, 1)
        if not is_number(self.tol) or not 0 <= self.tol < np.inf:
            raise ValueError(f"tol must be a number of at least 0; got {self.tol!r}.")

    def _estimate(self, table: Table, rows: Rows) -> None:
        steps, r, order = self._open_sample(rows), self.n_factors, self.ar_order
        self._set_features(table)
        check_size(
            4 * (steps.max() + 1) * max((r * order) ** 2, rows.values.shape[1]), "The smoother"
        )
        values = spread(rows.values, steps)
        series = choose_series(values, label_columns(table, "x"), r, order)
        panel = series.panel(values).trimmed()
        found = best_run(panel, r, order, self.max_iter, self.tol)
        warn_of_fit(found, series.used_names)
        self._adopt(FactorModel(series, found.model), rows, steps)

        mean, loadings, noise, coef, shock_cov = found.model
        index, factors = (pd.Index(names, object) for names in (series.names, self._path_names()))
        self.loadings_ = pd.DataFrame(series.widen(loadings.T * series.scale).T, index, factors)
        self.mean_ = pd.Series(series.widen(series.mean + series.scale * mean), index)
        self.noise_variance_ = pd.Series(series.widen(noise * series.scale**2), index)
        self.ar_, self.shock_cov_ = coef.reshape(r, -1, r).swapaxes(0, 1).copy(), shock_cov.copy()
        self.explained_variance_ratio_ = explained_shares(found.model)
        jacobian = panel.present.sum(axis=0) @ np.log(series.scale)
        self.log_likelihoods_, self.n_obs_ = found.log_likelihoods - jacobian, self._n_obs_fitted
        self.n_iter_, self.converged_ = len(found.log_likelihoods) - 1, found.converged
        n_params = len(noise) * (r + 2) + coef.size - r * (r - 1) // 2
        self._set_likelihood(self.log_likelihoods_[-1], n_params)

    def _errors(self) -> FactorErrors:
        panel = self._arrange(*self._sample.fitted_rows()).trimmed()
        with guard():
            return measure_errors(self._model.parameters, panel)

    def _read(self, X: Data, y: Data = None, Z: Data = None) -> Rows:
        check_is_fitted(self)
        table = read_panel(X)
        self._check_features(table)
        return join_without_outcome(table, None, self._sample.precedent)

    def _arrange(self, rows: Rows, steps: Ints) -> Panel:
        return self._model.series.panel(spread(rows.values, steps))

    def _absorbed(self, data: Panel, result: FactorPass) -> Absorbed:
        return Absorbed(int(np.count_nonzero(data.present.any(axis=1))), {}, {})

    def _score(self, data: Panel, result: FactorPass) -> float | None:
        if not data.present.any():
            return None
        errors = data.values - self._model.parameters.expected(result.predicted[:-1])
        return float(1 - np.sum(data.present * errors**2) / data.present.sum())

    def _path_law(self, panel: Panel, smoothed: bool) -> Banded:
        return Banded(self._model.law(panel, smoothed), self._path_names())

    def _path_names(self) -> list[str]:
        return [f"factor_{j}" for j in range(self._model.n_factors)]

    def _expected(self, states: Floats) -> Floats:
        self._warn_of_unused()
        return self._model.expected(states)

    def _warn_of_unused(self) -> None:
        if unused := list(compress(self._model.series.names, ~self._model.series.used)):
            warn(f"The fit left out {quote(unused)}, so their results are NaN.", DataWarning)

    def _describe_sample(self) -> str:
        return super()._describe_sample().replace("complete rows", "rows with a value")

    def _report(self) -> Report:
        shares = ", ".join(f"{share:.1%}" for share in self.explained_variance_ratio_)
        facts = {"Series": str(self._model.series.used.sum()), "Variance explained": shares}
        note = "The standard errors take the factors as observed, which needs many series."
        return Report(facts, [], [note])
