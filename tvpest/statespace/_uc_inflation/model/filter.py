"""The fitted model, by Kim's filter."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tvpest._base.model import FilterPass, RegressionModel
from tvpest._base.predictive.future import SimulatedFuture, Step
from tvpest._checks import check_size
from tvpest._data.design import Design
from tvpest._inference.bands import MixturePath
from tvpest._inference.mixture import Mixture
from tvpest._typing import Floats
from tvpest.statespace._trend import trend_pass
from tvpest.statespace._uc_inflation.kernels.kim import KimPass, kim_filter
from tvpest.statespace._uc_inflation.kernels.smoother import kim_smoother
from tvpest.statespace._uc_inflation.model.beliefs import COLUMNS, System, trend_and_gap


@dataclass(frozen=True, eq=False)
class UCModel(RegressionModel[Floats]):
    """Kernels see ``y / scale``. Its state is a belief, with a row for each regime."""

    scale: float
    params: Floats  #: all sixteen, in those units

    @cached_property
    def system(self) -> System:
        return System.of(self.params)

    def initial_state(self) -> Floats:
        return self.system.start

    def filter(self, design: Design, belief: Floats) -> FilterPass:
        beliefs, _, log_density = self._pass(design, belief)
        path, predicted = self._path(beliefs[1:]), self.scale * self.system.predicted(beliefs[:-1])
        return trend_pass(path, predicted, log_density - np.log(self.scale), beliefs[-1].copy())

    def smooth(self, design: Design, belief: Floats) -> Floats:
        return self._path(self._smoothed(design, belief))

    def law(self, design: Design, smoothed: bool) -> MixturePath:
        """Of the trend and the gap."""
        start = self.initial_state()
        beliefs = self._smoothed(design, start) if smoothed else self._pass(design, start)[0][1:]
        return trend_and_gap(beliefs, self.scale)

    def predictive(self, design: Design, belief: Floats, mean: Floats) -> SimulatedFuture:
        return SimulatedFuture(mean, partial(self._steps, belief), partial(self._mixture, belief))

    def _mixture(self, belief: Floats) -> Mixture:
        weights, means, variances = (part.reshape(1, -1) for part in self.system.following(belief))
        return Mixture(weights, self.scale * means, self.scale * np.sqrt(variances + 1e-24))

    def _steps(self, belief: Floats, n_paths: int, rng: np.random.Generator) -> Iterator[Step]:
        for outcome, centre, scale, _ in self.system.steps(belief, n_paths, rng):
            yield Step(self.scale * outcome, self.scale * centre, self.scale * scale)

    def _pass(self, design: Design, belief: Floats) -> KimPass:
        check_size(64 * len(design.y), f"Filtering {len(design.y):,} periods")
        _, regimes, log_transition, _ = self.system
        return kim_filter(design.y / self.scale, regimes, log_transition, belief)

    def _smoothed(self, design: Design, belief: Floats) -> Floats:
        return kim_smoother(design.y / self.scale, self.system.regimes, self._pass(design, belief))

    def _path(self, beliefs: Floats) -> Floats:
        path = self.system.path(beliefs)
        path[:, : COLUMNS.index("persistence")] *= self.scale
        return path
