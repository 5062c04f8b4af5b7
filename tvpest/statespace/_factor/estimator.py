"""A few common factors behind many series."""

from itertools import compress
from typing import Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tvpest._base.estimator import Report
from tvpest._checks import check_integer, check_size, is_number, quote
from tvpest._data.columns import label_columns
from tvpest._data.rows import join_without_outcome
from tvpest._data.sample import spread
from tvpest._inference.autoregression import largest_root
from tvpest._storage import public
from tvpest._typing import Data, Floats
from tvpest.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
)
from tvpest.statespace._factor.fit.em import EM, LEAST_NOISE, EMRun, starts
from tvpest.statespace._factor.fit.errors import FactorErrors, measure_errors
from tvpest.statespace._factor.model import Panel
from tvpest.statespace._factor.panel import FactorFilter, Standardisation, read_panel

_MOST_STATES = 60


@public
class DynamicFactor(FactorFilter):
    """A dynamic factor model by EM and the Kalman smoother, as a transformer.

    The model is::

        X[t] = mean + loadings f[t] + noise[t]
        f[t] = A1 f[t−1] + ... + shock[t]

    where the noise is independent across series and periods. The series should be stationary, and
    any of their values may be missing. Time and memory are linear in the series and the periods.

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

    Examples
    --------
    >>> from tvpest import DynamicFactor
    >>> from tvpest.datasets import make_factors
    >>> data = make_factors(missing=0.2, random_state=0)
    >>> model = DynamicFactor(n_factors=1).fit(data.X)
    >>> print(round(model.filter()["factor_0"].corr(data.path["factor_0"]), 2))
    0.99
    """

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
        draft = self._draft()
        steps = draft._open_sample(rows)
        draft._set_features(table)
        size = (self.n_factors * self.ar_order) ** 2
        check_size(4 * (steps.max() + 1) * max(size, rows.values.shape[1]), "The smoother")
        periods = spread(rows.values, steps)
        draft._choose_series(periods, label_columns(table, "x"))
        draft._estimate(draft._series.panel(periods))
        draft._n_obs_fitted = draft._absorb(rows, steps, draft._model.start())
        self._adopt(draft)
        return self

    @property
    def params_(self) -> pd.Standardisation:  # type: ignore[override]
        """The loadings, the noise variances and the autoregression."""
        check_is_fitted(self)
        model, r = self._model, len(self._model.coef)
        names = list(compress(self._series.names, self._series.used))
        index = [f"loading[{name}, {j}]" for name in names for j in range(r)]
        index += [f"noise_variance[{name}]" for name in names]
        index += [f"ar{k // r + 1}[{i}, {k % r}]" for i, k in np.ndindex(model.coef.shape)]
        values = np.concatenate([model.loadings.ravel(), model.noise, model.coef.ravel()])
        return pd.Standardisation(values * self._param_units(), pd.Index(index, dtype=object))

    @property
    def std_errors_(self) -> pd.Standardisation:  # type: ignore[override]
        """Of `params_`. They are worked out when asked for."""
        index = self.params_.index
        return pd.Standardisation(np.sqrt(self._errors().variances()) * self._error_units(), index)

    @property
    def cov_params_(self) -> pd.DataFrame:  # type: ignore[override]
        """Of `params_`. It is worked out when asked for, as it grows with the series squared."""
        index, units = self.params_.index, self._error_units()
        check_size(2 * len(index) ** 2, f"The covariance of {len(index)} parameters")
        return pd.DataFrame(self._errors().covariance() * units * units[:, None], index, index)

    def _param_units(self) -> Floats:
        scale, coef = self._series.scale, self._model.coef
        return np.concatenate([np.repeat(scale, len(coef)), scale**2, np.ones(coef.size)])

    def _error_units(self) -> Floats:
        units, model = self._param_units(), self._model
        units[model.loadings.size + np.flatnonzero(model.noise <= LEAST_NOISE)] = np.nan
        return units

    def _errors(self) -> FactorErrors:
        rows, periods = self._sample.fitted_rows()
        return measure_errors(
            self._model, _trimmed(self._series.panel(spread(rows.values, periods)))
        )

    def _check_params(self) -> None:
        check_integer("n_factors", self.n_factors, 1)
        check_integer("ar_order", self.ar_order, 1)
        check_integer("n_factors × ar_order", self.n_factors * self.ar_order, 1, _MOST_STATES)
        check_integer("max_iter", self.max_iter, 1)
        if not is_number(self.tol) or not 0 <= self.tol < np.inf:
            raise ValueError(f"tol must be a number of at least 0; got {self.tol!r}.")

    def _choose_series(self, values: Floats, names: list[str]) -> None:
        present, r = ~np.isnan(values), self.n_factors
        used = present.sum(axis=0) >= r + 2
        self.n_obs_ = int(
            np.count_nonzero(present[:, used if used.any() else slice(None)].any(axis=1))
        )
        if self.n_obs_ < (needed := (r + 1) * (self.ar_order + 1)):
            raise ValueError(
                f"Too few rows: {self.n_obs_} samples have a value, and {r} factor(s) with "
                f"ar_order={self.ar_order} need at least {needed}."
            )
        if used.sum() < r:
            raise ValueError(
                f"n_factors is {r}, but only {used.sum()} series have the {r + 2} values needed."
            )
        if sparse := list(compress(names, ~used)):
            self._warn(f"Left out, with fewer than {r + 2} values: {quote(sparse)}.", DataWarning)
        values = values[:, used]
        mean, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        if flat := list(compress(compress(names, used), scale <= 1e-14 * np.abs(mean))):
            raise ValueError(f"The series {quote(flat)} are constant. Drop them.")
        self._series = Standardisation(names, used, mean, scale)

    def _estimate(self, panel: Panel) -> None:
        panel, series, r = _trimmed(panel), self._series, self.n_factors
        em = EM(panel)
        runs = [
            em.optimize(one, self.max_iter, self.tol) for one in starts(panel, r, self.ar_order)
        ]
        found = max(runs, key=lambda optimize: optimize.log_likelihoods[-1])
        self._model = model = found.model.rotated(found.model.rotation())
        index, factors = pd.Index(series.names, dtype=object), self.get_feature_names_out()
        loadings = series.widen(model.loadings.T * series.scale).T
        self.loadings_ = pd.DataFrame(loadings, index, pd.Index(factors, dtype=object))
        self.mean_ = pd.Standardisation(
            series.widen(series.mean + series.scale * model.mean), index
        )
        self.noise_variance_ = pd.Standardisation(
            series.widen(model.noise * series.scale**2), index
        )
        self.ar_ = model.coef.reshape(r, -1, r).swapaxes(0, 1).copy()
        self.shock_cov_ = model.shock_cov.copy()
        common = np.sum(model.loadings**2, axis=0)
        self.explained_variance_ratio_ = common / (common.sum() + model.noise.sum())
        jacobian = panel.present.sum(axis=0) @ np.log(series.scale)
        self.log_likelihoods_ = found.log_likelihoods - jacobian
        self.n_iter_, self.converged_ = len(found.log_likelihoods) - 1, found.converged
        n_params = len(model.noise) * (r + 2) + model.coef.size - r * (r - 1) // 2
        self._set_likelihood(self.log_likelihoods_[-1], n_params)
        self._warn_of_fit(found)

    def _warn_of_fit(self, found: EMRun) -> None:
        model, names = self._model, list(compress(self._series.names, self._series.used))
        if not found.converged:
            self._warn(
                f"EM did not converge in {self.n_iter_} steps. Raise max_iter, or lower n_factors.",
                ConvergenceWarning,
            )
        if exact := list(compress(names, model.noise < 1e-3)):
            self._warn(
                f"The factors fit {quote(exact)} almost exactly, so a factor may be only that "
                "series. Drop series that repeat or sum others, or use fewer factors.",
                BoundaryWarning,
            )
        if self.explained_variance_ratio_[-1] < 1e-6:
            self._warn("The last factor explains nothing. Use fewer.", IdentificationWarning)
        if (root := largest_root(model.coef)) > 0.99:
            self._warn(
                f"The factors have a root of {root:.4f}, and the model needs stationary series. "
                "Are some of them levels that should be differenced?",
                DataWarning,
            )

    def _describe_sample(self) -> str:
        return super()._describe_sample().replace("complete rows", "rows with a value")

    def _report(self) -> Report:
        shares = ", ".join(f"{share:.1%}" for share in self.explained_variance_ratio_)
        facts = {"Standardisation": str(len(self._model.noise)), "Variance explained": shares}
        note = "The standard errors take the factors as observed, which needs many series."
        return Report(facts, [], [note])


def _trimmed(panel: Panel) -> Panel:
    """From the first row with a value to the last."""
    first, last = np.flatnonzero(panel.present.any(axis=1))[[0, -1]]
    return Panel(panel.values[first : last + 1], panel.present[first : last + 1])
