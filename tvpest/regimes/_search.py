"""The search of a Markov-switching likelihood for its peaks."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from tvpest._inference.optimize import minimize
from tvpest._typing import Bools, Floats
from tvpest.regimes._draws import Draws
from tvpest.regimes._likelihood import Likelihood
from tvpest.regimes._specification import Specification
from tvpest.regimes._starts import Starts

#: EM finds the hill quickly, and its top slowly.
_EM_STEPS, _EM_GAIN = 12, 0.02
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


def find_peaks(likelihood: Likelihood, search: Search) -> list[Peak]:
    """The distinct peaks, best first. The sound ones rank above all others."""
    n_init, max_iter = search.n_init or _default_n_init(likelihood.spec), search.max_iter
    starts = Starts(likelihood.pooled, likelihood.spec)
    blanks = [likelihood.blank(starts.ar * share, starts.shock_scale) for share in (1.0, 0.0)]
    n_steps = min(_EM_STEPS, max_iter)
    climbs = [
        likelihood.climb(blanks[i % 2], n_steps, _EM_GAIN, guess)
        for i, guess in enumerate(islice(starts, n_init))
    ]
    peaks: list[Peak] = []
    for point, height, n_iter in sorted(climbs, key=lambda climb: -round(climb[1], 6)):
        sound = [peak.log_likelihood for peak in peaks if peak.is_sound]
        if sound and height < max(sound) - _reach(likelihood):
            break
        if any(_is_near(point, height, peak) for peak in peaks):
            continue
        point = likelihood.in_order(point)
        if not any(_on_slope(likelihood, point, height, peak) for peak in peaks):
            peak = _polish(likelihood, point, n_iter, max_iter)
            if all(abs(peak.log_likelihood - other.log_likelihood) > _SAME for other in peaks):
                peaks.append(peak)
    return sorted(peaks, key=lambda peak: (not peak.is_sound, -peak.log_likelihood))


def resume_search(likelihood: Likelihood, start: Draws, search: Search) -> list[Peak]:
    """The peak above an earlier fit, or none if that is not a sound one."""
    point, _, n_iter = likelihood.climb(likelihood.pack(start), _EM_STEPS, _EM_GAIN)
    peak = _polish(likelihood, point, n_iter, search.max_iter)
    return [peak] if peak.converged and peak.is_sound else []


def _polish(likelihood: Likelihood, point: Floats, n_iter: int, max_iter: int) -> Peak:
    """Quasi-Newton steps to the top. The variances' floors depend on where that is."""
    least = likelihood.least_log_scales(point)
    for _ in range(4):
        optimum = minimize(likelihood.objective, point, likelihood.box(least), max_iter)
        point, n_iter = optimum.point, n_iter + optimum.n_iter
        log_scales, used, least = (
            point[likelihood.scales],
            least,
            likelihood.least_log_scales(point),
        )
        binding: Bools = log_scales <= np.maximum(used, least)
        if (np.abs(used - least)[binding] < 1e-3).all():
            break
    point = likelihood.in_order(point)
    is_sound = (not binding.any() or bool(binding.all())) and not likelihood.has_twins(point)
    return Peak(point, -optimum.value, n_iter, optimum.converged, bool(binding.any()), is_sound)


def _reach(likelihood: Likelihood) -> float:
    """How far below the best peak a start may be after EM, and still be followed."""
    return 10 + 0.005 * likelihood.n_obs + likelihood.size


def _is_near(point: Floats, height: float, peak: Peak) -> bool:
    """A quick test that needs no relabelling, since swapping two states only reorders a point."""
    return (
        height < peak.log_likelihood and np.abs(np.sort(point) - np.sort(peak.point)).max() < 0.03
    )


def _on_slope(likelihood: Likelihood, point: Floats, height: float, peak: Peak) -> bool:
    """Whether the likelihood bulges between a point and a known peak, as it does on one hill."""
    if height > peak.log_likelihood + _SAME:
        return False
    middle = likelihood.expect((point + peak.point) / 2).log_likelihood
    return middle >= 0.4 * height + 0.6 * peak.log_likelihood - _SAME
