"""Stock and Watson's trend and gap with stochastic volatility."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from tvpest._base.estimator import Report
from tvpest._base.filtering import FilterPass
from tvpest._base.sampled import SampledRegressor
from tvpest._base.trend import LatentTrendRegressor, trend_pass
from tvpest._checks import check_integer, check_size, is_number, warn
from tvpest._data.design import Design
from tvpest._data.rates import typical_change
from tvpest._data.sample import spread
from tvpest._inference.priors import Settings
from tvpest._inference.quantiles import mixture_interval, pick_evenly, sample_interval
from tvpest._parallel import make_generator
from tvpest._storage import public, stored
from tvpest._typing import Floats, Seed, State
from tvpest.exceptions import ConvergenceWarning
from tvpest.statespace._ucsv.kernels import particles as cloud
from tvpest.statespace._ucsv.kernels.gibbs import VolatilityPrior
from tvpest.statespace._ucsv.sampler import (
    KEYS,
    MOST_VOL_OF_VOL,
    NAMES,
    Posterior,
    Schedule,
    read_prior,
    sample_posterior,
)

#: The filtered trend's bands are those of a mixture of this many particles.
_BAND_PARTICLES = 256


class Fit(NamedTuple):
    """Kernels see ``(y − centre) / scale``."""

    centre: float
    scale: float
    vol_of_vol: Floats  #: the filter's: as given, or the posterior means
    n_particles: int
    moments: Floats  #: of the smoothed path, from the first observation to the last


@public
class UCSV(LatentTrendRegressor, SampledRegressor):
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

    _fit = stored(Fit)
    _prior = stored(VolatilityPrior)
    _schedule = stored(Schedule)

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
        super()._check_params()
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

    def _estimate(self, design: Design, previous: Self | None) -> None:
        self._check_rate(design.y)
        centre, scale = float(np.nanmedian(design.y)), typical_change(design.y)
        settings, estimates = Settings(self.prior), isinstance(self.vol_of_vol, str)
        self._prior, self.prior_ = read_prior(settings, scale, estimates), settings.used
        seed = int(make_generator(self.random_state).integers(2**63))
        self._schedule = Schedule(int(self.n_chains), int(self.n_burn), int(self.n_draws), seed)
        vol_of_vol = np.full(2, np.nan if estimates else float(self.vol_of_vol))
        self._fit = Fit(centre, scale, vol_of_vol, int(self.n_particles), moments=np.empty(0))

        posterior = self._sample_paths(design.y, n_jobs=self.n_jobs, verbose=self.verbose)
        draws = posterior.records.T.copy()
        draws[:5] *= scale
        draws[NAMES.index("last_trend")] += centre
        self._set_posterior(*((NAMES, draws) if estimates else (NAMES[:5], draws[:5])))
        self.n_iter_, self.n_obs_ = self.n_burn + self.n_draws, self.n_obs_ - 1
        if estimates:
            vol_of_vol = draws[5:].mean(axis=1)
        self._fit = self._fit._replace(vol_of_vol=vol_of_vol, moments=posterior.moments)

    def _path_names(self) -> list[str]:
        return ["trend", "gap", "trend_std", "trend_volatility", "gap_volatility"]

    def _initial_state(self) -> State:
        stream = np.random.PCG64(self._schedule.seed).state
        return {"particles": np.zeros((self._fit.n_particles, 5)), "stream": dict(stream)}

    def _filter(self, design: Design, state: State) -> FilterPass:
        fit = self._fit
        results, after = self._move(design.y, state)
        fewest = np.clip(fit.n_particles / 100, 2, 20)
        if (lost := np.flatnonzero(results[:, cloud.EFFECTIVE] < fewest)).size:
            complain = self._warn if hasattr(self, "_pending") else warn
            complain(
                f"In {lost.size} period(s), first where y is {design.y[lost[0]]:.4g}, the data "
                "surprised nearly every particle, so the filter is inaccurate for a while. If y is "
                "right, raise vol_of_vol or n_particles, or mark an outlier as missing.",
                ConvergenceWarning,
            )
        path = self._path(design.y, results[:, cloud.FILTERED : cloud.EFFECTIVE].T)
        predicted = fit.centre + fit.scale * results[:, cloud.PREDICTED]
        return trend_pass(path, predicted, results[:, cloud.LOG_DENSITY] - np.log(fit.scale), after)

    def _smooth(self, design: Design, state: State) -> Floats:
        y = design.y
        if state["particles"].any():  # the sampler has no state to resume, so it sees the past too
            y = np.append(spread(self._sample.column("y"), self._sample.column("periods")), y)
        moments, first = np.full((4, len(y)), np.nan), int(np.argmax(~np.isnan(y)))
        if np.array_equal(y[first:], self._fitted_y(), equal_nan=True):
            moments[:, first:] = self._fit.moments
        elif not np.isnan(y[first]):
            moments[:, first:] = self._sample_paths(y[first:]).moments
        return self._path(y, moments)[-len(design.y) :]

    def _bands(self, design: Design, level: float, smoothed: bool) -> dict[str, Floats]:
        y, first = design.y, int(design.observed.argmax())
        bounds = np.full((4, 2, len(y)), np.nan)
        if smoothed:
            paths = self._sample_paths(y[first:], keep_paths=True).paths
            for t in (first + np.flatnonzero(np.isnan(y[first:]))).tolist():
                bounds[3, :, t] = _gap_interval(level, paths[2, t - first])
            bounds[:3, :, first:] = [sample_interval(level, path) for path in paths]
        else:
            state = self._initial_state()
            for t in range(first, len(y)):
                state = self._move(y[t : t + 1], state)[1]
                bounds[:, :, t] = _particle_intervals(level, state["particles"], np.isnan(y[t]))
        trend, trend_volatility, gap_volatility, gap = self._fit.scale * bounds
        trend += self._fit.centre
        return {
            "trend": trend,
            "gap": np.where(np.isnan(y), gap, y - trend[::-1]),
            "trend_volatility": trend_volatility,
            "gap_volatility": gap_volatility,
        }

    def _futures(self, n_paths: int, rng: np.random.Generator) -> Iterator[Floats]:
        fit, particles = self._fit, self._state["particles"]
        particles = particles[pick_evenly(particles[:, cloud.WEIGHT], n_paths)].T
        log_variances = particles[:2]
        trend = rng.normal(particles[cloud.MEAN], np.sqrt(particles[cloud.VARIANCE]))
        while True:
            log_variances += fit.vol_of_vol[:, None] * rng.standard_normal((2, n_paths))
            shocks = np.exp(log_variances / 2) * rng.standard_normal((2, n_paths))
            trend += shocks[0]
            yield fit.centre + fit.scale * (trend + shocks[1])

    def _move(self, y: Floats, state: State) -> tuple[Floats, State]:
        """The particle filter's results, and its state after them."""
        fit, particles, stream = self._fit, state["particles"].copy(), np.random.PCG64(0)
        stream.state = state["stream"]
        y, rng = (y - fit.centre) / fit.scale, np.random.Generator(stream)
        results = cloud.filter_particles(y, self._prior, fit.vol_of_vol, particles, rng)
        return results, {"particles": particles, "stream": dict(stream.state)}

    def _sample_paths(self, y: Floats, **options: Any) -> Posterior:
        fit, prior = self._fit, self._prior
        start = np.full(2, prior.shape / prior.rate) if prior.shape else fit.vol_of_vol
        return sample_posterior(
            (y - fit.centre) / fit.scale, prior, start, self._schedule, **options
        )

    def _path(self, y: Floats, moments: Floats) -> Floats:
        """From the kernels' trend, its standard deviation and the volatilities."""
        trend, *rest = self._fit.scale * moments
        trend = trend + self._fit.centre
        return np.column_stack([trend, np.where(np.isnan(y), trend, y) - trend, *rest])

    def _report(self) -> Report:
        fit = self._fit
        facts = {
            "Volatility of volatility": (
                "estimated" if self._prior.shape else f"fixed at {fit.vol_of_vol[0]:g}"
            ),
            "Latest trend": self._describe_trend(),
            **self._sampler_facts(),
            "Filter": f"{fit.n_particles:,} particles",
        }
        return Report(facts, [], [])


def _particle_intervals(level: float, particles: Floats, with_gap: bool) -> Floats:
    """Lower and upper bounds for the trend, the two volatilities and an unobserved gap."""
    weights, intervals = particles[:, cloud.WEIGHT], np.full((4, 2), np.nan)
    volatilities = np.exp(particles[pick_evenly(weights, len(weights)), :2].T / 2)
    if with_gap:
        intervals[3] = _gap_interval(level, volatilities[1])
    intervals[1:3] = sample_interval(level, volatilities).T
    some = particles[pick_evenly(weights, _BAND_PARTICLES)].T[:, None]
    shares, scales = np.array(1 / _BAND_PARTICLES), np.sqrt(some[cloud.VARIANCE])
    intervals[0] = mixture_interval(level, shares, some[cloud.MEAN], scales, 0)[:, 0]
    return intervals


def _gap_interval(level: float, volatilities: Floats) -> Floats:
    shares, scales = np.array(1 / len(volatilities)), volatilities[None]
    return mixture_interval(level, shares, np.zeros(scales.shape), scales, 0)[:, 0]
