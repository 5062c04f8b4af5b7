"""The distribution of the trend, the gap and the volatilities: from particles, or the sampler."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tvpest._checks import check_size
from tvpest._data.design import Design
from tvpest._inference.bands import N_DRAWS, PathLaw
from tvpest._inference.mixture import Mixture, pick_evenly
from tvpest._typing import Floats
from tvpest.statespace._ucsv.kernels import particles as cloud
from tvpest.statespace._ucsv.model import UCSVModel

#: The columns of the path that have bands.
BANDED = ["trend", "gap", "trend_volatility", "gap_volatility"]
#: The filtered trend's bands are those of a mixture of this many particles.
_BAND_PARTICLES = 256


class UCSVPath(PathLaw):
    """It is NaN before the first outcome."""

    def __init__(self, model: UCSVModel, design: Design, smoothed: bool) -> None:
        self.model, self.y, self.smoothed = model, design.y, smoothed
        self.first = int(design.observed.argmax())

    def interval(self, level: float) -> Floats:
        y, first = self.y, self.first
        bounds = np.full((4, 2, len(y)), np.nan)
        if self.smoothed:
            for t in (first + np.flatnonzero(np.isnan(y[first:]))).tolist():
                bounds[3, :, t] = _gap_interval(level, self._sampled[2, t - first])
            bounds[:3, :, first:] = [_sample_interval(level, path.copy()) for path in self._sampled]
        else:
            for t, particles in enumerate(self._particles(), start=first):
                bounds[:, :, t] = _particle_intervals(level, particles, np.isnan(y[t]))
        trend, trend_volatility, gap_volatility, gap = self.model.scale * bounds
        trend += self.model.centre
        gap = np.where(np.isnan(y), gap, y - trend[::-1])
        return np.transpose([trend, gap, trend_volatility, gap_volatility], (2, 0, 1))

    def draws(self) -> Iterator[Floats]:
        check_size(3 * N_DRAWS * len(self.y), f"Bands for a function of {len(self.y):,} periods")
        rng = np.random.default_rng(0)
        paths = self._sampled if self.smoothed else self._filtered(rng.standard_normal(N_DRAWS))
        for path in paths.T:
            trend, *volatilities = (
                self.model.scale * np.pad(path, [(self.first, 0), (0, 0)], constant_values=np.nan).T
            )
            trend = trend + self.model.centre
            gap = np.where(np.isnan(self.y), volatilities[1] * rng.normal(), self.y - trend)
            yield np.column_stack([trend, gap, *volatilities])

    @cached_property
    def _sampled(self) -> Floats:
        """The trend and the two volatilities × periods × draws."""
        return self.model.sample(self.y[self.first :], keep_paths=True).paths

    def _filtered(self, shocks: Floats) -> Floats:
        """As `_sampled`."""
        periods = []
        for particles in self._particles():
            some = particles[pick_evenly(particles[:, cloud.WEIGHT], len(shocks))].T
            trend = some[cloud.MEAN] + np.sqrt(some[cloud.VARIANCE]) * shocks
            periods.append([trend, *np.exp(some[:2] / 2)])
        return np.swapaxes(periods, 0, 1)

    def _particles(self) -> Iterator[Floats]:
        state = self.model.initial_state()
        for t in range(self.first, len(self.y)):
            state = self.model.move(self.y[t : t + 1], state)[1]
            yield state.particles


def _particle_intervals(level: float, particles: Floats, with_gap: bool) -> Floats:
    """Lower and upper bounds for the trend, the two volatilities and an unobserved gap."""
    weights, intervals = particles[:, cloud.WEIGHT], np.full((4, 2), np.nan)
    volatilities = np.exp(particles[pick_evenly(weights, len(weights)), :2].T / 2)
    if with_gap:
        intervals[3] = _gap_interval(level, volatilities[1])
    intervals[1:3] = _sample_interval(level, volatilities).T
    some = particles[pick_evenly(weights, _BAND_PARTICLES)].T
    trend = Mixture(1 / _BAND_PARTICLES, some[cloud.MEAN], np.sqrt(some[cloud.VARIANCE]))
    intervals[0] = trend.interval(level)
    return intervals


def _gap_interval(level: float, volatilities: Floats) -> Floats:
    return Mixture(1 / len(volatilities), 0.0, volatilities).interval(level)


def _sample_interval(level: float, draws: Floats) -> Floats:
    """2 × rows, for rows × draws, which it reorders."""
    rank = round((1 - level) / 2 * (draws.shape[1] - 1))
    draws.sort(axis=1)
    return draws[:, [rank, -1 - rank]].T
