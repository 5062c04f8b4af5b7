"""The fitted model: a particle filter, and the sampler again for hindsight."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tvpest._base.model import FilterPass, RegressionModel
from tvpest._base.predictive.future import SimulatedFuture, Step
from tvpest._checks import warn
from tvpest._data.design import Design
from tvpest._inference.chains import Sampler
from tvpest._inference.mixture import pick_at_random
from tvpest._typing import Floats
from tvpest.exceptions import ConvergenceWarning
from tvpest.statespace._trend import trend_pass
from tvpest.statespace._ucsv.kernels import particles as cloud
from tvpest.statespace._ucsv.kernels.gibbs import VolatilityPrior
from tvpest.statespace._ucsv.sampler import Posterior, sample_posterior


class ParticleState(NamedTuple):
    particles: Floats
    stream: dict[str, Any]  #: of the random numbers, so that updates in pieces equal one pass


@dataclass(frozen=True, eq=False)
class UCSVModel(RegressionModel[ParticleState]):
    """Kernels see ``(y − centre) / scale``."""

    smooths_from_start: ClassVar[bool] = True  # the sampler has no state to resume

    centre: float
    scale: float
    prior: VolatilityPrior
    vol_of_vol: Floats  #: the filter's: as given, or the posterior means
    n_particles: int
    sampler: Sampler  #: its `random_state` is a number, and seeds the particles too
    fitted_y: Floats  #: from the first observation to the last
    moments: Floats  #: of its smoothed path

    def initial_state(self) -> ParticleState:
        seed: Any = self.sampler.random_state
        return ParticleState(np.zeros((self.n_particles, 5)), dict(np.random.PCG64(seed).state))

    def filter(self, design: Design, state: ParticleState) -> FilterPass:
        results, after = self.move(design.y, state)
        fewest = np.clip(self.n_particles / 100, 2, 20)
        if (lost := np.flatnonzero(results[:, cloud.EFFECTIVE] < fewest)).size:
            warn(
                f"In {lost.size} period(s), first where y is {design.y[lost[0]]:.4g}, the data "
                "surprised nearly every particle, so the filter is inaccurate for a while. If y is "
                "right, raise vol_of_vol or n_particles, or mark an outlier as missing.",
                ConvergenceWarning,
            )
        path = self._path(design.y, results[:, cloud.FILTERED : cloud.EFFECTIVE].T)
        predicted = self.centre + self.scale * results[:, cloud.PREDICTED]
        return trend_pass(
            path, predicted, results[:, cloud.LOG_DENSITY] - np.log(self.scale), after
        )

    def smooth(self, design: Design, state: ParticleState) -> Floats:
        y = design.y
        moments, first = np.full((4, len(y)), np.nan), int(np.argmax(~np.isnan(y)))
        if np.array_equal(y[first:], self.fitted_y, equal_nan=True):
            moments[:, first:] = self.moments
        elif not np.isnan(y[first]):
            moments[:, first:] = self.sample(y[first:]).moments
        return self._path(y, moments)

    def predictive(self, design: Design, state: ParticleState, mean: Floats) -> SimulatedFuture:
        density = partial(self.first_log_density, design, state)
        return SimulatedFuture(mean, partial(self._steps, state), first_density=density)

    def first_log_density(self, design: Design, state: ParticleState, y: float) -> float:
        """Without the filter's warning: a forecast's density may be asked for anywhere."""
        return float(self.move(np.array([y]), state)[0][0, cloud.LOG_DENSITY] - np.log(self.scale))

    def _steps(
        self, state: ParticleState, n_paths: int, rng: np.random.Generator
    ) -> Iterator[Step]:
        particles = state.particles
        particles = particles[pick_at_random(particles[:, cloud.WEIGHT], n_paths, rng)].T
        log_variances = particles[:2] + 2 * np.log(self.scale)
        trend = rng.normal(particles[cloud.MEAN], np.sqrt(particles[cloud.VARIANCE]))
        trend = self.centre + self.scale * trend
        while True:
            log_variances += self.vol_of_vol[:, None] * rng.standard_normal((2, n_paths))
            volatilities = np.exp(log_variances / 2)
            step, gap = volatilities * rng.standard_normal((2, n_paths))
            centre, trend = trend, trend + step
            yield Step(trend + gap, centre, np.sqrt(np.sum(volatilities**2, axis=0)))

    def move(self, y: Floats, state: ParticleState) -> tuple[Floats, ParticleState]:
        """The particle filter's results, and its state after them."""
        particles, stream = state.particles.copy(), np.random.PCG64(0)
        stream.state = state.stream  # type: ignore[assignment]
        y, rng = (y - self.centre) / self.scale, np.random.Generator(stream)
        results = cloud.filter_particles(y, self.prior, self.vol_of_vol, particles, rng)
        return results, ParticleState(particles, dict(stream.state))

    def sample(self, y: Floats, *, keep_paths: bool = False) -> Posterior:
        y = (y - self.centre) / self.scale
        return sample_posterior(y, self.prior, self.vol_of_vol, self.sampler, keep_paths=keep_paths)

    def _path(self, y: Floats, moments: Floats) -> Floats:
        """From the kernels' trend, its standard deviation and the volatilities."""
        trend, *rest = self.scale * moments
        trend = trend + self.centre
        return np.column_stack([trend, np.where(np.isnan(y), trend, y) - trend, *rest])
