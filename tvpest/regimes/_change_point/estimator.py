"""The regression whose regimes never recur."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tvpest._base.bands import Banded
from tvpest._base.estimator import Report
from tvpest._base.regressor import WITHOUT_Z, FilterRegressor
from tvpest._checks import quote, warn
from tvpest._data.dates import show
from tvpest._data.design import Design
from tvpest._data.spells import list_spells
from tvpest._inference.chains import Sampler
from tvpest._inference.priors import Settings
from tvpest._pickling import public
from tvpest._typing import Ints, Seed
from tvpest.exceptions import IdentificationWarning
from tvpest.regimes._change_point.bands import change_point_law
from tvpest.regimes._change_point.fit import KEYS, Hierarchy
from tvpest.regimes._change_point.model import ChangePointModel
from tvpest.regimes._pooled import fit_pooled


class ChangePointFit(NamedTuple):
    cuts: Ints  #: periods from the first complete row to each of the most probable breaks


@public
class ChangePointRegression(FilterRegressor):
    """A regression with an unknown number of breaks, whose forecasts allow for more.

    Before each period there is a break with probability ``break_probability``. The new regime
    draws its variance and coefficients from one population, which is learned from the regimes
    in the sample::

        y[t] = x[t]'β + σ error[t]
        1/σ² ~ gamma, with mean 1/sigma² and shape variance_shape
        β    ~ normal, with standard deviations spread × σ/sigma

    It is the non-recurrent model in Stock and Watson's (2008) lecture on time variation, which
    follows Pesaran, Pettenuzzo and Timmermann (2006). Errors are normal and independent, so
    persistence or an outlier that X does not explain will be read as breaks.

    Parameters
    ----------
    fit_intercept : bool, default=True
    prior : dict, optional
        Replaces any of the default priors, which scale with the data. The manual's page on this
        model lists the keys, and `prior_` shows those in use.
    n_draws, n_burn, n_chains : int, default=1000, 500, 4
        Each chain discards `n_burn` sweeps, and keeps the next `n_draws`.
    random_state : int, numpy.random.Generator or None, default=None
    n_jobs : int, optional
        Threads for the chains. The result does not depend on it.
    verbose : bool, default=False
        Show the sampler's progress.

    Attributes
    ----------
    params_, std_errors_ : pandas.Series
        Posterior means and standard deviations: each coefficient's mean over regimes under its
        own name, the parameters above, and ``n_breaks``. ``spread[intercept]`` is that of the
        regimes' means at the average regressors.
    cov_params_ : pandas.DataFrame
    breaks_ : numpy.ndarray
        The rows before each break, oldest first, in the single most probable set of breaks. A
        break whose date is vague may be left out of it; `smooth` shows them all.
    break_dates_ : pandas.Index
        The last row of each regime that those breaks end.
    coef_, intercept_ : numpy.ndarray, float
        Expected for the period after the sample.
    fitted_values_, residuals_ : pandas.Series
        One step ahead.
    posterior_, prior_ : dict
        Each parameter's chains × draws, and the priors.
    r_hat_, ess_ : pandas.Series
        Rank-normalised R-hat and bulk effective sample size.
    n_obs_, n_iter_ : int
    converged_ : bool

    References
    ----------
    Pesaran, M. H., Pettenuzzo, D. and Timmermann, A. (2006). Forecasting time series subject to
    multiple structural breaks. *Review of Economic Studies* 73, 1057–1084.

    Stock, J. H. and Watson, M. W. (2008). Specification and estimation of models with stochastic
    time variation. NBER Summer Institute, lecture 6.

    Examples
    --------
    >>> from tvpest import ChangePointRegression
    >>> from tvpest.datasets import load_nile
    >>> model = ChangePointRegression(random_state=0).fit(load_nile())
    >>> model.break_dates_.year.tolist()
    [1898]
    >>> model.smooth().columns.tolist()
    ['intercept', 'sigma', 'new_regime', 'periods_since_break']
    """

    _model: ChangePointModel
    _estimation: ChangePointFit
    __metadata_request__fit = __metadata_request__score = WITHOUT_Z

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        prior: Mapping[str, Any] | None = None,
        n_draws: int = 1000,
        n_burn: int = 500,
        n_chains: int = 4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.prior = prior
        self.n_draws = n_draws
        self.n_burn = n_burn
        self.n_chains = n_chains
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def breaks_(self) -> Ints:
        """The rows before each of the most probable breaks."""
        check_is_fitted(self)
        rows, periods = self._sample.fitted_rows()
        first = self._arrange(rows, periods).observed.argmax()
        return np.sort(periods).searchsorted(first + self._estimation.cuts)

    @property
    def break_dates_(self) -> pd.Index:
        """The last row before each of them."""
        first = np.append(0, self.breaks_)
        ends = list_spells(*self._sample.fitted_rows(), first)["end"]
        return pd.Index(ends[:-1]).rename(None)

    def spells(self) -> pd.DataFrame:
        """The regimes between the most probable breaks, in the rows that `fit` saw.

        Returns
        -------
        pandas.DataFrame
            A row per regime, oldest first: its ``start`` and ``end`` (the labels of its first
            and last rows), ``length`` in periods, and the medians over it of the smoothed
            coefficients and ``sigma``.
        """
        first = np.append(0, self.breaks_)
        rows, periods = self._sample.fitted_rows()
        model = self._model
        path = model.smooth(self._fitted_design(), model.initial_state())[np.sort(periods)]
        medians = [np.median(part[:, :-2], axis=0) for part in np.split(path, first[1:])]
        values = pd.DataFrame(medians, columns=self._path_names()[:-2])
        return pd.concat([list_spells(rows, periods, first), values], axis=1)

    def _check_params(self) -> None:
        Sampler.of(self)
        Settings.check_keys(self.prior, KEYS)

    def _estimate(self, design: Design, previous: Self | None) -> ChangePointModel:
        roles, settings = self._roles, Settings(self.prior)
        pooled = fit_pooled(design, roles.intercept)
        if pooled.is_exact:
            warn(
                "The regressors fit y exactly (is y among them?), so the breaks mean nothing.",
                IdentificationWarning,
            )
        hierarchy = Hierarchy(pooled, roles.intercept, roles.coef_names, settings)
        sampler = Sampler.of(self)
        records = sampler.run(hierarchy.start, hierarchy.width)[0]
        self._set_posterior(*hierarchy.tabulate(records, roles.coef_names), sampler)
        self._estimation, self.prior_ = ChangePointFit(hierarchy.best_cuts(records)), settings.used
        return hierarchy.model(records)

    def _path_law(self, design: Design, smoothed: bool) -> Banded:
        law = change_point_law(self._model, self._fitted_design(), design, smoothed)
        return Banded(law, self._path_names()[:-2])

    def _path_names(self) -> list[str]:
        return [*self._roles.coef_names, "sigma", "new_regime", "periods_since_break"]

    def _report(self) -> Report:
        counts = self.posterior_["n_breaks"].ravel().astype(int)
        lower, upper = np.quantile(counts, [0.05, 0.95], method="nearest")
        shares = np.bincount(counts) / len(counts)
        dates = quote([show(date) for date in self.break_dates_]).replace("'", "")
        facts = {
            "Number of breaks": f"most likely {shares.argmax()} ({shares.max():.0%}); "
            f"90% interval {lower} to {upper}",
            "Most probable set": f"after {dates}" if dates else "no break",
            **self._describe_posterior(),
        }
        notes = []
        if self.params_["break_probability"] > 0.1 and self.params_["n_breaks"] > 5:
            notes.append(
                "Breaks this frequent may be standing in for persistence or outliers, since the "
                "model's errors are independent and normal."
            )
        return Report(facts, [], notes)
