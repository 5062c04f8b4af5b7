"""Inference on a hidden Markov chain: the filter, the smoother, a sampler and the best path.

Each takes a `Chain` and log densities with a row per period and a column per state, or the
filter's output. A row of NaN is a missing observation, and brings no update.
"""

from typing import NamedTuple

import numpy as np

from tvpest._kernels.jit import inline, kernel, part
from tvpest._kernels.variates import categorical
from tvpest._typing import Floats, Ints

#: A probability below this is carried as a logarithm too. Its square is still a normal float.
_SMALL = 1e-140


class Chain(NamedTuple):
    """Transitions are listed by where they arrive, since a state with lags has few ways in."""

    log_initial: Floats  #: of the first period's state
    origin: Ints  #: states × ways in: the state that each comes from
    chance: Floats  #: states × ways in: the probability of that transition, which may be zero


class Filtered(NamedTuple):
    predicted: Floats  #: periods × states, given earlier periods
    filtered: Floats  #: given the period itself too
    backward: Floats  #: periods × states × ways in: of each origin, given the next period's state
    log_density: Floats  #: of each period given earlier ones; NaN where it is missing
    log_next: Floats  #: of the state after the last period


@inline
def _log(probability: float, logarithm: float) -> float:
    return np.log(probability) if probability >= _SMALL else logarithm


@kernel
def filter_states(chain: Chain, log_densities: Floats) -> Filtered:
    """Hamilton's (1989) filter.

    Rescaling each period is not enough to stop underflow: a state that an outlier rules out by
    1e-400 may be the only one to explain what follows. Logarithms throughout would be several
    times slower, so they are taken only of the probabilities that need them.
    """
    origin, chance = chain.origin, chain.chance
    n_periods, (n_states, n_ways) = len(log_densities), origin.shape
    predicted, filtered = np.empty((n_periods + 1, n_states)), np.empty((n_periods, n_states))
    backward, log_density = np.empty((n_periods, n_states, n_ways)), np.empty(n_periods)
    log_before, log_after = chain.log_initial.copy(), np.empty(n_states)
    for j in range(n_states):
        predicted[0, j] = np.exp(log_before[j])

    for t in range(n_periods):
        top = log_densities[t, 0]
        if np.isnan(top):
            log_density[t] = np.nan
            for j in range(n_states):
                filtered[t, j], log_after[j] = predicted[t, j], log_before[j]
        else:
            for j in range(1, n_states):
                top = max(top, log_densities[t, j])
            total = 0.0
            for j in range(n_states):
                excess = log_densities[t, j] - top
                filtered[t, j] = predicted[t, j] * (np.exp(excess) if excess < 0 else 1.0)
                total += filtered[t, j]
            if total < _SMALL:
                top, total = -np.inf, 0.0
                for j in range(n_states):
                    filtered[t, j] = _log(predicted[t, j], log_before[j]) + log_densities[t, j]
                    top = max(top, filtered[t, j])
                for j in range(n_states):
                    filtered[t, j] = np.exp(filtered[t, j] - top)
                    total += filtered[t, j]
            log_density[t] = top + np.log(total)
            for j in range(n_states):
                filtered[t, j] /= total
                if filtered[t, j] < _SMALL:
                    surprise = log_densities[t, j] - log_density[t]
                    log_after[j] = _log(predicted[t, j], log_before[j]) + surprise

        for j in range(n_states):
            if n_ways == 2:  # the usual case, in which a loop would cost more than its body
                one = filtered[t, origin[j, 0]] * chance[j, 0]
                other = filtered[t, origin[j, 1]] * chance[j, 1]
                if one + other >= _SMALL:
                    predicted[t + 1, j], share = one + other, 1 / (one + other)
                    backward[t, j, 0], backward[t, j, 1] = one * share, other * share
                    continue
            total = 0.0
            for way in range(n_ways):
                backward[t, j, way] = filtered[t, origin[j, way]] * chance[j, way]
                total += backward[t, j, way]
            predicted[t + 1, j] = total
            if total < _SMALL:
                top, total = -1e300, 0.0
                for way in range(n_ways):
                    i = origin[j, way]
                    backward[t, j, way] = _log(filtered[t, i], log_after[i]) + np.log(
                        chance[j, way]
                    )
                    top = max(top, backward[t, j, way])
                for way in range(n_ways):
                    backward[t, j, way] = np.exp(backward[t, j, way] - top)
                    total += backward[t, j, way]
                log_before[j] = top + np.log(total)
                predicted[t + 1, j] = np.exp(log_before[j])
            share = 1 / total if total > 0 else 0.0
            for way in range(n_ways):
                backward[t, j, way] *= share

    for j in range(n_states):
        log_before[j] = _log(predicted[n_periods, j], log_before[j])
    return Filtered(predicted[:n_periods], filtered, backward, log_density, log_before)


@kernel
def smooth_states(chain: Chain, run: Filtered) -> tuple[Floats, Floats]:
    """Each state's probability given all periods, and how often each way in is expected."""
    origin, backward = chain.origin, run.backward
    n_periods, n_states, n_ways = backward.shape
    smoothed, moves = np.zeros((n_periods, n_states)), np.zeros((n_states, n_ways))
    for j in range(n_states):
        smoothed[-1, j] = run.filtered[-1, j]
    for t in range(n_periods - 2, -1, -1):
        for j in range(n_states):
            for way in range(n_ways):
                both = smoothed[t + 1, j] * backward[t, j, way]
                smoothed[t, origin[j, way]] += both
                moves[j, way] += both
    return smoothed, moves


@part
def sample_states(chain: Chain, run: Filtered, rng: np.random.Generator) -> Ints:
    """One path from the posterior, drawn from the last period to the first."""
    path = np.empty(len(run.filtered), np.int64)
    path[-1] = categorical(run.filtered[-1], rng)
    for t in range(len(path) - 2, -1, -1):
        path[t] = chain.origin[path[t + 1], categorical(run.backward[t, path[t + 1]], rng)]
    return path


@kernel
def best_states(chain: Chain, log_densities: Floats) -> Ints:
    """The most likely path, by Viterbi's algorithm."""
    origin, log_chance = chain.origin, np.log(chain.chance)
    n_periods, (n_states, n_ways) = len(log_densities), origin.shape
    came_from = np.zeros((n_periods, n_states), np.int64)
    best, arriving = np.empty(n_states), chain.log_initial.copy()
    for t in range(n_periods):
        for j in range(n_states):
            best[j] = arriving[j] + (0.0 if np.isnan(log_densities[t, 0]) else log_densities[t, j])
        for j in range(n_states):
            arriving[j] = -np.inf
            for way in range(n_ways):
                value = best[origin[j, way]] + log_chance[j, way]
                if value > arriving[j]:
                    arriving[j], came_from[t, j] = value, origin[j, way]
    path = np.empty(n_periods, np.int64)
    path[-1] = np.argmax(best)
    for t in range(n_periods - 2, -1, -1):
        path[t] = came_from[t, path[t + 1]]
    return path


@kernel
def stationary(transition: Floats) -> Floats:
    """The long-run distribution of a chain whose states all lead to each other."""
    reduced, n_states = _reduce(transition), len(transition)
    shares, total = np.ones(n_states), 1.0
    for j in range(1, n_states):
        shares[j] = 0.0
        for i in range(j):
            shares[j] += shares[i] * reduced[i, j]
        total += shares[j]
    for j in range(n_states):
        shares[j] /= total
    return shares


@part
def stationary_gradient(transition: Floats, weights: Floats) -> Floats:
    """Of Σ weights × log `stationary`, for changes that keep each row's sum at one.

    Entry (i, j) is π[i] v[j], where v solves (I − P) v = weights / π − Σ weights.
    """
    reduced, shares, n_states = _reduce(transition), stationary(transition), len(transition)
    value, total = np.zeros(n_states), 0.0
    for j in range(n_states):
        total += weights[j]
    for j in range(n_states - 1, 0, -1):
        value[j] += weights[j] / shares[j] - total
        for i in range(1, j):
            value[i] += reduced[i, j] * value[j]
    gradient = np.zeros((n_states, n_states))
    for j in range(1, n_states):
        for i in range(1, j):
            value[j] += reduced[j, i] * value[i]
        value[j] /= reduced[j, j]
        for i in range(n_states):
            gradient[i, j] = shares[i] * value[j]
    return gradient


@part
def _reduce(transition: Floats) -> Floats:
    """Eliminate states from the last, with each pivot left on the diagonal.

    A pivot is the sum of the ways out, not one less the way to stay. Nothing is subtracted, so
    the result stays accurate however persistent the states are.
    """
    reduced = transition.copy()
    for k in range(len(reduced) - 1, 0, -1):
        reduced[k, k] = 0.0
        for j in range(k):
            reduced[k, k] += reduced[k, j]
        for i in range(k):
            reduced[i, k] /= reduced[k, k]
            for j in range(k):
                reduced[i, j] += reduced[i, k] * reduced[k, j]
    return reduced
