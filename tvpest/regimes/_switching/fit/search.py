"""The search of a Markov-switching likelihood for its optima."""

from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from tvpest._checks import check_size
from tvpest._inference.optimize import minimize
from tvpest._parallel import run_in_threads
from tvpest._typing import Bools, Floats
from tvpest.regimes._switching.fit.likelihood import SwitchingLikelihood
from tvpest.regimes._switching.fit.starts import Starts
from tvpest.regimes._switching.model.draws import Draws
from tvpest.regimes._switching.model.specification import Specification

#: EM finds the hill quickly, and its top slowly.
_FIRST_STEPS, _MORE_STEPS, _EM_GAIN = 4, 8, 0.02
#: Log likelihoods this close belong to one optimum.
_SAME = 1e-4


class SwitchingSearch(NamedTuple):
    n_init: int | None = None  #: None leaves it to the model's size
    max_iter: int = 50


class SwitchingOptimum(NamedTuple):
    point: Floats  #: with the states in order
    log_likelihood: float  #: in the likelihood's own units
    n_iter: int
    converged: bool
    collapsed: bool  #: a variance is held at its floor
    is_sound: bool  #: no regime repeats another, or has collapsed unless all fit exactly


def _default_n_init(spec: Specification) -> int:
    """More where there are more ways to tell regimes apart."""
    extra = len(spec.switching_slopes) + spec.switching_ar + spec.n_volatilities - 1
    if spec.n_regimes == 1:
        return 1 + 5 * extra
    return min(12 + 8 * extra, 36) * min(spec.n_regimes - 1, 3)


def find_optima(
    likelihood: SwitchingLikelihood, search: SwitchingSearch, n_jobs: int | None = None
) -> list[SwitchingOptimum]:
    """The distinct optima, best first. The sound ones rank above all others."""
    n_init, max_iter = search.n_init or _default_n_init(likelihood.spec), search.max_iter
    check_size(256 * n_init, f"n_init={n_init}")
    starts = Starts(likelihood.pooled, likelihood.spec)
    blanks = [likelihood.blank(starts.ar * share, starts.shock_scale) for share in (1.0, 0.0)]
    runs = run_in_threads(
        lambda start: likelihood.run_em(start[0], min(_FIRST_STEPS, max_iter), _EM_GAIN, start[1]),
        islice(zip(cycle(blanks), starts), n_init),
        n_jobs,
    )
    optima: list[SwitchingOptimum] = []
    for point, log_likelihood, n_first in sorted(runs, key=lambda run_em: -round(run_em[1], 6)):
        if not _is_promising(likelihood, point, log_likelihood, optima, leeway=2.0):
            continue
        point, log_likelihood, n_more = likelihood.run_em(
            point, min(_MORE_STEPS, max_iter), _EM_GAIN
        )
        if _is_promising(likelihood, point, log_likelihood, optima, leeway=1.0):
            optimum = _polish(likelihood, point, n_first + n_more, max_iter)
            if all(abs(optimum.log_likelihood - other.log_likelihood) > _SAME for other in optima):
                optima.append(optimum)
    return sorted(optima, key=lambda optimum: (not optimum.is_sound, -optimum.log_likelihood))


def resume_search(
    likelihood: SwitchingLikelihood, start: Draws, search: SwitchingSearch
) -> list[SwitchingOptimum]:
    """The optimum above an earlier fit, or none if that is not a sound one."""
    point, _, n_iter = likelihood.run_em(likelihood.pack(start), _MORE_STEPS, _EM_GAIN)
    optimum = _polish(likelihood, point, n_iter, search.max_iter)
    return [optimum] if optimum.converged and optimum.is_sound else []


def _polish(
    likelihood: SwitchingLikelihood, point: Floats, n_iter: int, max_iter: int
) -> SwitchingOptimum:
    """Quasi-Newton steps to the top. The variances' floors depend on where that is."""
    least = likelihood.least_log_scales(point)
    for _ in range(4):
        found = minimize(likelihood.objective, point, likelihood.box(least), max_iter)
        point, n_iter = found.point, n_iter + found.n_iter
        used, least = least, likelihood.least_log_scales(point)
        binding: Bools = point[likelihood.scales] <= np.maximum(used, least)
        if (np.abs(used - least)[binding] < 1e-3).all():
            break
    point = likelihood.in_order(point)
    is_sound = (not binding.any() or bool(binding.all())) and not likelihood.has_duplicate_regimes(
        point
    )
    return SwitchingOptimum(
        point, -found.value, n_iter, found.converged, bool(binding.any()), is_sound
    )


def _is_promising(
    likelihood: SwitchingLikelihood,
    point: Floats,
    log_likelihood: float,
    optima: list[SwitchingOptimum],
    leeway: float,
) -> bool:
    """Whether a point may lead to a new optimum that matters."""
    reach = leeway * (10 + 0.005 * likelihood.n_obs + likelihood.size)
    higher = [optimum for optimum in optima if optimum.log_likelihood > log_likelihood - _SAME]
    if any(
        optimum.is_sound and optimum.log_likelihood > log_likelihood + reach for optimum in higher
    ):
        return False
    # Swapping two states only reorders a point, so this quick test needs no relabelling.
    if any(np.abs(np.sort(point) - np.sort(optimum.point)).max() < 0.03 for optimum in higher):
        return False
    point = likelihood.in_order(point) if higher else point
    # On one hill, the likelihood bulges between a point and the optimum.
    return not any(
        likelihood.expect((point + optimum.point) / 2, with_moments=False).log_likelihood
        >= 0.4 * log_likelihood + 0.6 * optimum.log_likelihood - _SAME
        for optimum in higher
    )
