"""The search of a likelihood that has several local optima."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

from tvpest._parallel import run_in_threads


class HasLikelihood(Protocol):
    @property
    def log_likelihood(self) -> float: ...


_Start = TypeVar("_Start")
_Rough = TypeVar("_Rough", bound=HasLikelihood)
_Optimum = TypeVar("_Optimum", bound=HasLikelihood)


def multistart(
    optimize: Callable[[_Start], _Rough],
    starts: Iterable[_Start],
    n_jobs: int | None,
    accuracy: float,
    refine: Callable[[_Rough, list[_Optimum]], _Optimum | None] | None = None,
) -> list[_Optimum]:
    """The distinct optima, highest first. Of the runs that reach one, the earliest is kept.

    Log likelihoods within the optimiser's `accuracy` of each other belong to one optimum.
    The starts are optimised side by side. If that is only rough, `refine` is then given each run
    in turn, from the highest down, with the optima so far. It finishes the run, or drops it.
    """
    runs: list[Any] = run_in_threads(optimize, starts, n_jobs)
    if refine is not None:
        runs.sort(key=lambda run: -round(run.log_likelihood, 6))  # rounding must not break a tie
    optima: list[_Optimum] = []
    for run in runs:
        found = run if refine is None else refine(run, optima)
        if found is not None and all(
            abs(found.log_likelihood - other.log_likelihood) > accuracy for other in optima
        ):
            optima.append(found)
    return sorted(optima, key=lambda optimum: -optimum.log_likelihood)
