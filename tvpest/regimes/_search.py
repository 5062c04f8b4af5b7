"""The search of a Markov-switching likelihood for its peaks."""

from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from tvpest._checks import check_size
from tvpest._inference.optimize import minimize
from tvpest._parallel import run_in_threads
from tvpest._typing import Bools, Floats
from tvpest.regimes._draws import Draws
from tvpest.regimes._likelihood import Likelihood
from tvpest.regimes._specification import Specification
from tvpest.regimes._starts import Starts

#: EM finds the hill quickly, and its top slowly.
_FIRST_STEPS, _MORE_STEPS, _EM_GAIN = 4, 8, 0.02
#: Log likelihoods this close belong to one peak.
_SAME = 1e-4


class Search(NamedTuple):
    n_init: int | None = None  #: None leaves it to the model's size
    max_iter: int = 50


class Peak(NamedTuple):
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


def find_peaks(likelihood: Likelihood, search: Search, n_jobs: int | None = None) -> list[Peak]:
    """The distinct peaks, best first. The sound ones rank above all others."""
    n_init, max_iter = search.n_init or _default_n_init(likelihood.spec), search.max_iter
    check_size(256 * n_init, f"n_init={n_init}")
    starts = Starts(likelihood.pooled, likelihood.spec)
    blanks = [likelihood.blank(starts.ar * share, starts.shock_scale) for share in (1.0, 0.0)]
    climbs = run_in_threads(
        lambda start: likelihood.climb(start[0], min(_FIRST_STEPS, max_iter), _EM_GAIN, start[1]),
        islice(zip(cycle(blanks), starts), n_init),
        n_jobs,
    )
    peaks: list[Peak] = []
    for point, height, n_first in sorted(climbs, key=lambda climb: -round(climb[1], 6)):
        if not _is_promising(likelihood, point, height, peaks, leeway=2.0):
            continue
        point, height, n_more = likelihood.climb(point, min(_MORE_STEPS, max_iter), _EM_GAIN)
        if _is_promising(likelihood, point, height, peaks, leeway=1.0):
            peak = _polish(likelihood, point, n_first + n_more, max_iter)
            if all(abs(peak.log_likelihood - other.log_likelihood) > _SAME for other in peaks):
                peaks.append(peak)
    return sorted(peaks, key=lambda peak: (not peak.is_sound, -peak.log_likelihood))


def resume_search(likelihood: Likelihood, start: Draws, search: Search) -> list[Peak]:
    """The peak above an earlier fit, or none if that is not a sound one."""
    point, _, n_iter = likelihood.climb(likelihood.pack(start), _MORE_STEPS, _EM_GAIN)
    peak = _polish(likelihood, point, n_iter, search.max_iter)
    return [peak] if peak.converged and peak.is_sound else []


def _polish(likelihood: Likelihood, point: Floats, n_iter: int, max_iter: int) -> Peak:
    """Quasi-Newton steps to the top. The variances' floors depend on where that is."""
    least = likelihood.least_log_scales(point)
    for _ in range(4):
        optimum = minimize(likelihood.objective, point, likelihood.box(least), max_iter)
        point, n_iter = optimum.point, n_iter + optimum.n_iter
        used, least = least, likelihood.least_log_scales(point)
        binding: Bools = point[likelihood.scales] <= np.maximum(used, least)
        if (np.abs(used - least)[binding] < 1e-3).all():
            break
    point = likelihood.in_order(point)
    is_sound = (not binding.any() or bool(binding.all())) and not likelihood.has_twins(point)
    return Peak(point, -optimum.value, n_iter, optimum.converged, bool(binding.any()), is_sound)


def _is_promising(
    likelihood: Likelihood, point: Floats, height: float, peaks: list[Peak], leeway: float
) -> bool:
    """Whether a point may lead to a new peak that matters."""
    reach = leeway * (10 + 0.005 * likelihood.n_obs + likelihood.size)
    higher = [peak for peak in peaks if peak.log_likelihood > height - _SAME]
    if any(peak.is_sound and peak.log_likelihood > height + reach for peak in higher):
        return False
    # Swapping two states only reorders a point, so this quick test needs no relabelling.
    if any(np.abs(np.sort(point) - np.sort(peak.point)).max() < 0.03 for peak in higher):
        return False
    point = likelihood.in_order(point) if higher else point
    # On one hill, the likelihood bulges between a point and the peak.
    return not any(
        likelihood.expect((point + peak.point) / 2, with_moments=False).log_likelihood
        >= 0.4 * height + 0.6 * peak.log_likelihood - _SAME
        for peak in higher
    )
