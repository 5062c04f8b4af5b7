"""The joint distribution of the outcomes after a sample, in plain arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpest._inference.mixture import Mixture
from tvpest._typing import Floats


class Step(NamedTuple):
    """One period of many paths.

    Given all that came before on its path, an outcome is normal or Student-t. The average of those
    densities estimates the period's own, with no smoothing.
    """

    outcome: Floats  #: paths, with a further axis for several series
    centre: Floats
    scale: Floats | float
    inverse_df: Floats | float = 0.0


class Future(ABC):
    """It does no work until it is asked. With `average`, a period stands for the mean so far."""

    mean: Floats  #: periods, with a further axis for several series

    @abstractmethod
    def simulate(self, n_paths: int, rng: np.random.Generator) -> Iterator[Step]:
        """Each period in turn of independent paths, so that memory does not grow with them."""

    def closed_form(self, average: bool) -> Mixture | None:
        """The distributions of as many of the first periods as have one."""
        return None

    def first_log_density(self, y: float) -> float:
        """The first period's, where it is known though there is no `closed_form`; else NaN."""
        return np.nan

    def paths(self, n_paths: int, rng: np.random.Generator, average: bool) -> Iterator[Step]:
        total = np.zeros(())
        counts = range(1, len(self.mean) + 1)
        for count, step in zip(counts, self.simulate(n_paths, rng), strict=False):
            if average:
                centre, total = (total + step.centre) / count, total + step.outcome
                step = Step(total / count, centre, step.scale / count, step.inverse_df)
            yield step


@dataclass(frozen=True, eq=False)
class SimulatedFuture(Future):
    """For a model with hidden regimes or volatilities."""

    mean: Floats
    simulator: Callable[[int, np.random.Generator], Iterator[Step]]
    #: Makes the distributions of the first periods, if they have few components.
    mixture: Callable[[], Mixture] | None = None
    #: The filter's density for the first period, which sums over however many there are.
    first_density: Callable[[float], float] | None = None

    def simulate(self, n_paths: int, rng: np.random.Generator) -> Iterator[Step]:
        return self.simulator(n_paths, rng)

    def closed_form(self, average: bool) -> Mixture | None:
        if self.mixture is None:
            return None
        mixture = self.mixture()
        if not average:
            return mixture
        first = mixture.weights[:1], mixture.centres[:1], mixture.scales[:1]
        return Mixture(*first, mixture.inverse_df)

    def first_log_density(self, y: float) -> float:
        return np.nan if self.first_density is None else self.first_density(y)


def running_mean(values: Floats) -> Floats:
    return (values.cumsum(axis=0).T / np.arange(1, len(values) + 1)).T
