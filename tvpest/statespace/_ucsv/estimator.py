"""Stock and Watson's trend and gap with stochastic volatility."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from tvpest._base.bands import Banded
from tvpest._base.estimator import Report
from tvpest._base.regressor import WITHOUT_Z, FilterRegressor
from tvpest._checks import check_integer, check_size, is_number
from tvpest._data.design import Design
from tvpest._data.rates import typical_change
from tvpest._inference.chains import Sampler
from tvpest._inference.priors import Settings
from tvpest._parallel import make_generator
from tvpest._pickling import public
from tvpest._typing import Seed
from tvpest.statespace._trend import describe_trend, warn_if_not_a_rate
from tvpest.statespace._ucsv.bands import BANDED, UCSVPath
from tvpest.statespace._ucsv.model import ParticleState, UCSVModel
from tvpest.statespace._ucsv.sampler import (
    KEYS,
    MOST_VOL_OF_VOL,
    NAMES,
    read_prior,
    sample_posterior,
)


@public
class UCSV(FilterRegressor):
    """Trend inflation with stochastic volatility, after Stock and Watson (2007).

    ::

        y[t]     = trend[t] + gap_volatility[t] η[t]
        trend[t] = trend[t−1] + trend_volatility[t] ε[t]

    The shocks are independent and standard normal. The log of each variance is a random walk,
    whose steps have the standard deviation `vol_of_vol`. The forecast at every horizon is the
    current trend. y is a seasonally adjusted rate over one period, not year on year.

    A Gibbs sampler gives `smooth` and `params_`. A particle filter gives `filter`, `update`,
    densities and forecasts. Both have Monte Carlo error, and repeat exactly once fitted.

    Parameters
    ----------
    vol_of_vol : float or "estimate", default=0.2
        Stock and Watson's value is for quarters; 0.2/√3 is as much movement in months. Zero
        makes the volatilities constant. "estimate" gives each shock its own.
    prior : dict, optional
        ``first_trend_volatility`` and ``first_gap_volatility`` are log-normal, and take a median
        and the standard deviation of the log. By default those are a typical change in y ÷ √3,
        and 1. An estimated ``vol_of_vol`` is gamma, and takes a shape and a rate: (2, 10).
    n_particles : int, default=5000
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
        Posterior means and standard deviations: each volatility's mean over the sample, the
        trend and volatilities at the last observation that `fit` saw, and ``trend_vol_of_vol``
        and ``gap_vol_of_vol`` if they are estimated.
    cov_params_ : pandas.DataFrame
    intercept_ : float
        The forecast. `coef_` is empty, as the values of X are not used.
    fitted_values_, residuals_ : pandas.Series
        One step ahead, and so NaN through the first observation.
    posterior_, prior_ : dict
        Each parameter's chains × draws, and the priors.
    r_hat_, ess_ : pandas.Series
        Rank-normalised R-hat and bulk effective sample size.
    n_obs_, n_iter_ : int
    converged_ : bool

    References
    ----------
    Stock, J. H. and Watson, M. W. (2007). Why has U.S. inflation become harder to forecast?
    *Journal of Money, Credit and Banking* 39, 3–33.

    Examples
    --------
    >>> from tvpest import UCSV
    >>> from tvpest.datasets import load_us_macro
    >>> model = UCSV(random_state=0).fit(load_us_macro()["infl"][:"2007Q4"])
    >>> model.smooth().columns.tolist()
    ['trend', 'gap', 'trend_std', 'trend_volatility', 'gap_volatility']
    >>> str(model.smooth()["trend"].idxmax().year)
    '1979'
    """

    _model: UCSVModel
    _state: ParticleState
    _ignores_X = True
    __metadata_request__fit = __metadata_request__score = WITHOUT_Z

    def __init__(
        self,
        *,
        vol_of_vol: float | str = 0.2,
        prior: Mapping[str, Any] | None = None,
        n_particles: int = 5000,
        n_draws: int = 1000,
        n_burn: int = 500,
        n_chains: int = 4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.vol_of_vol = vol_of_vol
        self.prior = prior
        self.n_particles = n_particles
        self.n_draws = n_draws
        self.n_burn = n_burn
        self.n_chains = n_chains
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_params(self) -> None:
        Sampler.of(self)
        size: Any = self.vol_of_vol
        estimates = isinstance(size, str) and size == "estimate"
        if not estimates and not (is_number(size) and 0 <= size <= MOST_VOL_OF_VOL):
            raise ValueError(
                f"vol_of_vol must be 'estimate' or a number from 0 to {MOST_VOL_OF_VOL:g}; "
                f"got {size!r}."
            )
        Settings.check_keys(self.prior, KEYS)
        if not estimates and "vol_of_vol" in (self.prior or {}):
            raise ValueError("prior['vol_of_vol'] applies only with vol_of_vol='estimate'.")
        check_integer("n_particles", self.n_particles, 10)
        check_size(5 * self.n_particles, f"n_particles={self.n_particles}")

    def _estimate(self, design: Design, previous: Self | None) -> UCSVModel:
        warn_if_not_a_rate(design.y, self._sample)
        centre, scale = float(np.nanmedian(design.y)), typical_change(design.y)
        settings, estimates = Settings(self.prior), isinstance(self.vol_of_vol, str)
        prior, self.prior_ = read_prior(settings, scale, estimates), settings.used
        seed = int(make_generator(self.random_state).integers(2**63))
        sampler = Sampler.of(self)._replace(random_state=seed)
        vol_of_vol = np.full(2, np.nan if estimates else float(self.vol_of_vol))

        posterior = sample_posterior((design.y - centre) / scale, prior, vol_of_vol, sampler)
        draws = posterior.records.T.copy()
        draws[:5] *= scale
        draws[NAMES.index("last_trend")] += centre
        shown = slice(None if estimates else 5)
        self._set_posterior(NAMES[shown], draws[shown], sampler)
        self.n_obs_ -= 1
        return UCSVModel(
            centre=centre,
            scale=scale,
            prior=prior,
            vol_of_vol=draws[5:].mean(axis=1) if estimates else vol_of_vol,
            n_particles=int(self.n_particles),
            sampler=sampler._replace(n_jobs=None, verbose=False),
            fitted_y=design.y.copy(),
            moments=posterior.moments,
        )

    def _path_law(self, design: Design, smoothed: bool) -> Banded:
        return Banded(UCSVPath(self._model, design, smoothed), BANDED)

    def _path_names(self) -> list[str]:
        return ["trend", "gap", "trend_std", "trend_volatility", "gap_volatility"]

    def _report(self) -> Report:
        model = self._model
        facts = {
            "Volatility of volatility": (
                "estimated" if model.prior.shape else f"fixed at {model.vol_of_vol[0]:g}"
            ),
            "Latest trend": describe_trend(self.filter(), self._sample),
            **self._describe_posterior(),
            "Filter": f"{model.n_particles:,} particles",
        }
        return Report(facts, [], [])
