"""The search of `UCInflation`'s likelihood, from the smallest model up."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, count, islice
from typing import NamedTuple

import numpy as np
from scipy import special

from tvpest._data.rates import changes_of, typical_change
from tvpest._inference.multistart import multistart
from tvpest._typing import Floats
from tvpest.statespace._uc_inflation.fit.likelihood import KimLikelihood, UCOptimum
from tvpest.statespace._uc_inflation.kernels.system import H1, PHI0, PHI1, Q1, RHO
from tvpest.statespace._uc_inflation.model.parameters import (
    ABSENT,
    ALPHAS,
    NAMES,
    PROBABILITIES,
    SIZES,
    n_regimes,
    present,
)

_N_INIT = {1: 4, 2: 6, 3: 15, 4: 24}
#: Of a log likelihood at an optimum. Searches that end on a boundary are this far apart.
_ACCURACY = 1e-3
#: Multiples of these, modulo 1, fill a cube evenly.
_STRIDES = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53])


class UCSearch(NamedTuple):
    n_init: int | None  #: starts for each model; None leaves it to the model's size
    max_iter: int
    prefers_interior: bool
    n_jobs: int | None = None


def find_optima(
    likelihood: KimLikelihood, model: int, search: UCSearch, start: Floats
) -> list[UCOptimum]:
    """The distinct optima: the chosen one, then the others from the highest down.

    `start` is the user's, with NaN for what it leaves out.
    """
    given = []
    if not np.isnan(start).all():
        given.append(np.where(np.isnan(start), _default_start(likelihood), start))
    n_init = search.n_init or (1 if given else _N_INIT[model])
    if n_init == len(given):
        return [likelihood.optimize(given[0], search.max_iter)]

    nested, least = [], -np.inf
    if model > 1:
        fixed = np.where(present(model - 1), likelihood.fixed, ABSENT)
        smaller = KimLikelihood(likelihood.y, fixed)
        nested = find_optima(smaller, model - 1, search, np.full(len(NAMES), np.nan))
        if not np.nan_to_num(likelihood.fixed - fixed)[PHI0:].any():  # or it is no special case
            least = nested[0].log_likelihood
    optimize = partial(likelihood.optimize, max_iter=search.max_iter)
    starts = islice(chain(given, _starts(likelihood, model, nested)), n_init)
    optima: list[UCOptimum] = multistart(optimize, starts, search.n_jobs, _ACCURACY)
    chosen = choose(optima, least, int(likelihood.free.sum()), search)
    return [chosen, *(optimum for optimum in optima if optimum is not chosen)]


def choose(optima: list[UCOptimum], least: float, n_free: int, search: UCSearch) -> UCOptimum:
    """From optima that are highest first. `least` is the smaller model's log likelihood."""
    sound = [
        optimum
        for optimum in optima
        if optimum.is_sound and optimum.log_likelihood > least - _ACCURACY
    ]
    best = (sound or optima)[0]
    if not search.prefers_interior:
        return best
    # Outside the joint 95% likelihood region, the data reject an optimum whatever its merits.
    floor = best.log_likelihood - special.chdtri(max(n_free, 1), 0.05) / 2
    return next(
        (optimum for optimum in sound if optimum.is_interior and optimum.log_likelihood > floor),
        best,
    )


def trace_profile(
    likelihood: KimLikelihood, position: int, values: Floats, starts: Floats, max_iter: int
) -> list[UCOptimum]:
    """The best optimum with one parameter held at each of the sorted `values`.

    Each start is searched at the value nearest its own. The best at each value is then carried
    to its neighbours, upwards and back.
    """
    best: dict[int, UCOptimum] = {}

    def optimize(k: int, start: Floats) -> None:
        fixed = likelihood.fixed.copy()
        fixed[position] = values[k]
        optimum = KimLikelihood(likelihood.y, fixed).optimize(start, max_iter)
        best[k] = _highest([best.get(k, optimum), optimum])

    for start in starts:
        optimize(int(np.abs(values - start[position]).argmin()), start)
    for direction in (1, -1, 1):
        for k in range(len(values))[::direction]:
            if k - direction in best:
                optimize(k, best[k - direction].params)
    return [best[k] for k in range(len(values))]


def nested_optima(
    larger: KimLikelihood, smaller: KimLikelihood, own: Floats, others: Floats, max_iter: int
) -> tuple[UCOptimum, UCOptimum]:
    """The highest optimum of each model, helped by those of the other.

    `own` are the larger one's known optima, and `others` the smaller one's.
    """
    low = _highest(smaller.optimize(start, max_iter) for start in [*others, *own])
    start = low.params.copy()
    if n_regimes(start) == 4 and larger.free[4]:
        start[4:6] = own[0, 4:6]
    return _highest(larger.optimize(point, max_iter) for point in [*own, start]), low


def _highest(optima: Iterable[UCOptimum]) -> UCOptimum:
    """Of the sound ones, if there are any."""
    return max(optima, key=lambda optimum: (optimum.is_sound, optimum.log_likelihood))


def _default_start(likelihood: KimLikelihood) -> Floats:
    """Lasting regimes, whose calm states fit the small changes and wild states the large."""
    calm, wild = typical_change(likelihood.y, 0.25), np.sqrt(np.mean(changes_of(likelihood.y) ** 2))
    sizes = [0.5 * calm, 0.5 * wild, 0.3 * calm, 0.7 * wild]
    return np.array([0.98, 0.94] * 2 + [0.97, 0.98, *sizes, 0.7, 0, 0, 0, 0, 0])


def _starts(likelihood: KimLikelihood, model: int, nested: list[UCOptimum]) -> Iterator[Floats]:
    """The smaller model's choice as it is, and then three kinds in turn.

    They are a point spread around `_default_start`; one with a lasting gap tied to a quieter
    trend; and an optimum of the smaller model, with fresh values for the parameters that it lacks.
    """
    default = _default_start(likelihood)
    first = nested[0].params.copy() if nested else default
    if model == 3:  # with no persistence in either state, the third chain changes nothing
        first[4:6] = default[4:6]
    yield first
    for k in count(1):
        even = (k * _STRIDES) % 1
        normal = special.ndtri(0.02 + 0.96 * even)
        point = default.copy()
        point[PROBABILITIES] = 1 - 10 ** (-0.8 - 1.4 * even[PROBABILITIES])
        point[SIZES] *= np.exp(0.6 * normal[SIZES])
        point[PHI0], point[PHI1] = 0.2 + 0.75 * even[PHI0], 0.8 * even[PHI1] - 0.5
        point[ALPHAS] = normal[ALPHAS] + [0.5, 0.5, 1.0]
        point[RHO] = 1.8 * even[RHO] - 0.9
        if k % 3 == 2:
            point[2:6] = 1 - 10 ** (-1.6 - 0.7 * even[2:6])
            point[H1], point[Q1] = 1.3 * point[H1], 0.4 * point[Q1]
            point[PHI0], point[PHI1] = 0.8 + 0.17 * even[PHI0], 0.3 * even[PHI1] - 0.1
            point[RHO] = 0.95 * np.cbrt(2 * even[RHO] - 1)
        elif k % 3 == 0 and nested:  # the chosen optimum every other time, else each rival in turn
            source = nested[0 if k % 2 else k // 6 % len(nested)]
            point = np.where(present(model - 1), source.params, point)
        yield point
