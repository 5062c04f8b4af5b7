"""Independent tasks, run through joblib with an optional progress bar."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from tvpest._checks import is_integer
from tvpest._typing import Seed

#: A sampler's kernel returns this often, so that the bar moves and an interrupt is noticed.
BATCH = 100

_Result = TypeVar("_Result")


def run_tasks(
    function: Callable[[Any], _Result],
    tasks: Sequence[Any],
    *,
    n_jobs: int | None,
    verbose: bool,
    label: str,
) -> list[_Result]:
    """``function(task)`` for each task, in order."""
    # Only some backends can hand results over one by one, so ask for that only for the bar.
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if verbose else "list")
    results = parallel(delayed(function)(task) for task in tasks)
    return list(tqdm(results, total=len(tasks), desc=label) if verbose else results)


def run_chains(
    function: Callable[[np.random.Generator, Callable[[int], Any]], _Result],
    seeds: Sequence[np.random.SeedSequence],
    n_sweeps: int,
    *,
    n_jobs: int | None,
    verbose: bool,
) -> list[_Result]:
    """``function(rng, report)`` for each seed. It reports each batch of sweeps that it makes.

    Compiled samplers release the interpreter, so threads suffice, and can share one bar.
    """
    with tqdm(total=len(seeds) * n_sweeps, desc="Sampling", disable=not verbose) as bar:
        tasks = (delayed(function)(np.random.default_rng(seed), bar.update) for seed in seeds)
        return Parallel(n_jobs=n_jobs, require="sharedmem")(tasks)


def make_generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if isinstance(random_state, np.random.Generator) or random_state is None:
        return np.random.default_rng(random_state)
    if not is_integer(random_state) or random_state < 0:
        raise ValueError(
            "random_state must be a non-negative integer, a NumPy generator or None; "
            f"got {random_state!r}."
        )
    return np.random.default_rng(random_state)


def spawn_seeds(random_state: Seed, n_tasks: int) -> list[np.random.SeedSequence]:
    """One stream per task, so that results do not depend on how tasks are shared out."""
    entropy = make_generator(random_state).integers(2**63, size=2).tolist()
    return np.random.SeedSequence(entropy).spawn(n_tasks)
