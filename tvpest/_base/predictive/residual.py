"""Forecasts of a regressor that has no model of its errors, only some that it made."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpest._base.predictive.future import Future, Step
from tvpest._inference.mixture import Mixture
from tvpest._typing import Floats

_MOST_COMPONENTS = 200


class Errors(NamedTuple):
    """A kernel estimate of their distribution, with mean zero and their own mean square."""

    centres: Floats
    bandwidth: float

    @classmethod
    def of(cls, errors: Floats) -> "Errors":
        errors = np.sort(errors[~np.isnan(errors)])
        groups = np.array_split(errors, min(len(errors), _MOST_COMPONENTS))
        centres = np.array([group.mean() for group in groups])
        size = max(float(np.sqrt(np.mean(errors**2))), 1e-150)
        quartiles = np.ptp(np.quantile(errors, [0.25, 0.75])) / 1.349
        bandwidth = min(quartiles or size, size) * min(1.06 * len(errors) ** -0.2, 1)  # Silverman's
        stretch = np.sqrt(size**2 - bandwidth**2) / (centres.std() or 1)
        return cls(stretch * (centres - centres.mean()), float(bandwidth))

    def around(self, mean: Floats) -> Mixture:
        return Mixture(1 / len(self.centres), mean[:, None] + self.centres, self.bandwidth)


@dataclass(frozen=True, eq=False)
class ResidualFuture(Future):
    """Independent errors, which are measured when they are first needed."""

    mean: Floats
    measure: Callable[[], Floats]

    @cached_property
    def errors(self) -> Errors:
        return Errors.of(self.measure())

    def closed_form(self, average: bool) -> Mixture:
        return self.errors.around(self.mean[: 1 if average else None])

    def is_shift_of(self, other: Future) -> bool:
        return True

    def simulate(self, n_paths: int, rng: np.random.Generator) -> Iterator[Step]:
        centres, bandwidth = self.errors
        for mean in self.mean:
            centre = mean + rng.choice(centres, n_paths)
            yield Step(centre + bandwidth * rng.standard_normal(n_paths), centre, bandwidth)
