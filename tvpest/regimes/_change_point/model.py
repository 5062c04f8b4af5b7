"""The fitted change-point model: a filter over the date of the latest break, for each draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from tvpest._base.model import FilterPass, RegressionModel
from tvpest._base.predictive.future import SimulatedFuture, Step
from tvpest._checks import check_size
from tvpest._data.design import Design
from tvpest._inference.mixture import pick_at_random
from tvpest._typing import Floats
from tvpest.regimes._change_point.kernels.filter import (
    COEF,
    RATE,
    SHAPE,
    WEIGHT,
    Population,
    SegmentPass,
    filter_breaks,
    new_segment,
)
from tvpest.regimes._change_point.kernels.gibbs import to_population

#: For each draw, the filter follows this many dates on which the current regime may have begun.
_MOST_SEGMENTS = 64


@dataclass(frozen=True, eq=False)
class ChangePointModel(RegressionModel[Floats]):
    """Kernels see ``(y − X @ coef) / scale`` and ``X @ standardise``.

    Its state is draws × segments × the columns of a segment.
    """

    coef: Floats
    scale: float
    standardise: Floats
    points: Floats  #: draws of the population, as its sampler has them
    probabilities: Floats  #: of a break, in each draw

    def initial_state(self) -> Floats:
        width = len(new_segment(next(self._populations())))
        return np.zeros((len(self.probabilities), _MOST_SEGMENTS, width))

    def filter(self, design: Design, state: Floats) -> FilterPass:
        n_draws = len(self.probabilities)
        predicted = path = np.zeros(())
        log_density, segments = np.full(len(design.y), -np.inf), []
        for run in self._passes(design, state, smooth=False):
            predicted, path = predicted + run.predicted / n_draws, path + run.path / n_draws
            with np.errstate(invalid="ignore"):  # in missing rows
                own = run.log_density - np.log(n_draws * self.scale)
                log_density = np.logaddexp(log_density, own)
            segments.append(run.segments)
        coef, path = self._in_user_units(predicted), self._in_user_units(path)
        return FilterPass(path, coef, np.zeros(len(coef)), log_density, np.array(segments))

    def smooth(self, design: Design, state: Floats) -> Floats:
        n_periods, width = design.X.shape
        check_size(n_periods * _MOST_SEGMENTS * (width + 4), f"Smoothing {n_periods:,} rows")
        total = sum((run.path for run in self._passes(design, state, smooth=True)), np.zeros(()))
        return self._in_user_units(total / len(self.probabilities))

    def predictive(self, design: Design, state: Floats, mean: Floats) -> SimulatedFuture:
        density = partial(self.first_log_density, design, state)
        return SimulatedFuture(mean, partial(self._steps, design, state), first_density=density)

    def _steps(
        self, design: Design, state: Floats, n_paths: int, rng: np.random.Generator
    ) -> Iterator[Step]:
        """A path draws its regime's coefficients and variance, and draws again at each break."""
        draw, rank = np.nonzero(state[:, :, WEIGHT])
        segments = np.vstack([state[draw, rank], *map(new_segment, self._populations())])
        own = pick_at_random(segments[: len(draw), WEIGHT], n_paths, rng)
        fresh, probability = len(draw) + draw[own], self.probabilities[draw[own]]
        n_coef = len(self.coef)
        values, axes = np.linalg.eigh(segments[:, COEF + n_coef :].reshape(-1, n_coef, n_coef))
        roots = (axes * np.sqrt(np.maximum(values, 0))[:, None]).transpose(1, 2, 0).copy()
        rates, shapes, means = (
            segments.T[at].copy() for at in (RATE, SHAPE, slice(COEF, COEF + n_coef))
        )

        def draw_regimes(which: np.ndarray) -> tuple[Floats, Floats]:
            """Coefficients × paths. No array is paths × coefficients²."""
            sigma = np.sqrt(rates[which] / rng.standard_gamma(shapes[which]))
            shocks = sigma * rng.standard_normal((n_coef, len(which)))
            coef = [np.einsum("jp,jp->p", row.take(which, axis=1), shocks) for row in roots]
            return means.take(which, axis=1) + coef, sigma

        coef, sigma = draw_regimes(own)
        for pooled, x in zip(design.X @ self.coef, design.X @ self.standardise, strict=True):
            breaking = np.flatnonzero(rng.random(n_paths) < probability)
            coef[:, breaking], sigma[breaking] = draw_regimes(fresh[breaking])
            centre, scale = pooled + self.scale * (x @ coef), self.scale * sigma
            yield Step(centre + scale * rng.standard_normal(n_paths), centre, scale)

    def _populations(self) -> Iterator[Population]:
        return map(to_population, self.points, self.probabilities)

    def _passes(self, design: Design, state: Floats, smooth: bool) -> Iterator[SegmentPass]:
        y, X = (design.y - design.X @ self.coef) / self.scale, design.X @ self.standardise
        for population, segments in zip(self._populations(), state, strict=True):
            yield filter_breaks(y, X, population, segments, smooth)

    def _in_user_units(self, path: Floats) -> Floats:
        """Of the coefficients, and of whichever other columns of the path follow them."""
        n_coef = len(self.coef)
        path[:, :n_coef] = self.coef + self.scale * path[:, :n_coef] @ self.standardise.T
        path[:, n_coef : n_coef + 1] *= self.scale
        return path
