"""Repeating a task on bootstrap samples."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from tvpest._inference.optimize import TIE
from tvpest._parallel import run_tasks, spawn_seeds
from tvpest._typing import Seed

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

    def pvalue(self, statistic: float, task: Callable[[np.random.SeedSequence], float]) -> float:
        """`task` gives the statistic under the null. The sample counts as one more draw."""
        n_beyond = int(np.count_nonzero(np.array(self.map(task)) >= statistic - TIE))
        return (1 + n_beyond) / (1 + self.n_boot)
