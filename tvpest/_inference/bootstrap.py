"""Repeating a task on bootstrap samples."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tvpest._inference.optimize import TIE
from tvpest._parallel import run_tasks, spawn_seeds
from tvpest._typing import Floats, Seed

_Result = TypeVar("_Result")


class Bootstrap(NamedTuple):
    """A task is given a seed, from which it draws its own sample."""

    n_boot: int
    random_state: Seed
    n_jobs: int | None
    verbose: bool

    def map(self, task: Callable[[np.random.SeedSequence], _Result]) -> list[_Result]:
        seeds = spawn_seeds(self.random_state, self.n_boot)
        return run_tasks(task, seeds, n_jobs=self.n_jobs, verbose=self.verbose, label="Bootstrap")

    def map_blocks(
        self, task: Callable[[int, np.random.SeedSequence], Floats], size: int
    ) -> Floats:
        """For a task that makes up to `size` samples at once, and gives a row for each."""
        counts = [min(size, self.n_boot - first) for first in range(0, self.n_boot, size)]
        jobs = list(zip(counts, spawn_seeds(self.random_state, len(counts)), strict=True))
        options: Any = {"n_jobs": self.n_jobs, "verbose": self.verbose, "label": "Bootstrap"}
        return np.concatenate(run_tasks(lambda job: task(*job), jobs, **options))

    def pvalue(self, statistic: float, task: Callable[[np.random.SeedSequence], float]) -> float:
        """`task` gives the statistic under the null."""
        return share_beyond(statistic, np.array(self.map(task)))


def share_beyond(statistic: float, draws: Floats) -> float:
    """The p-value. The sample counts as one more draw."""
    return (1 + int(np.count_nonzero(draws >= statistic - TIE))) / (1 + len(draws))
