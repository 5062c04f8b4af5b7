"""The joint distribution of the outcomes after a sample, in plain arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice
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

    def is_shift_of(self, other: "Future") -> bool:
        """Whether its errors are known to be those of `other`, the same model's for another X."""
        return False

    def simulate_beside(
        self, others: Sequence["Future"], n_paths: int, rng: np.random.Generator
    ) -> Iterator[tuple[Step, Floats]]:
        """With paths × `others`: how much higher each one's outcome is, given the same shocks.

        They are the same model's futures for other regressors, on which no model's draws depend.
        """
        twins = [other.simulate(n_paths, deepcopy(rng)) for other in others]
        for step, *theirs in zip(self.simulate(n_paths, rng), *twins, strict=False):
            yield step, np.column_stack([their.outcome - step.outcome for their in theirs])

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
        return mixture.take(slice(1)) if average else mixture

    def first_log_density(self, y: float) -> float:
        return np.nan if self.first_density is None else self.first_density(y)


class LaterFuture(Future):
    """Another one without its first periods, so that averages start after them."""

    def __init__(self, whole: Future, n_skipped: int) -> None:
        self.whole, self.n_skipped, self.mean = whole, n_skipped, whole.mean[n_skipped:]

    @staticmethod
    def of(whole: Future, n_skipped: int) -> Future:
        return LaterFuture(whole, n_skipped) if n_skipped else whole

    def simulate(self, n_paths: int, rng: np.random.Generator) -> Iterator[Step]:
        return islice(self.whole.simulate(n_paths, rng), self.n_skipped, None)

    def closed_form(self, average: bool) -> Mixture | None:
        mixture, first = self.whole.closed_form(False), self.n_skipped
        if mixture is None or len(mixture) <= first:
            return None
        return mixture.take(slice(first, first + 1 if average else None))


def running_mean(values: Floats) -> Floats:
    return (values.cumsum(axis=0).T / np.arange(1, len(values) + 1)).T
