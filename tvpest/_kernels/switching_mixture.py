"""The sampler's steps for a Dirichlet-process mixture, in its stick-breaking form."""

import math

import numpy as np

from tvpest._kernels.jit import part
from tvpest._kernels.switching_model import Model, Position
from tvpest._kernels.variates import LEAST_CHANCE, accept, categorical, exponentiate, log_beta
from tvpest._typing import Floats, Ints

#: Attempts in each sweep to share out two components afresh.
_N_RESHARES = 10
#: Lighter components are left to the other steps, since their weights may have been floored.
_LIGHTEST = 1e-20


@part
def draw_labels(model: Model, position: Position, errors: Floats, rng: np.random.Generator) -> None:
    """Reshape the mixture with the labels summed out, and then draw them."""
    mixture, labels, n_atoms = position.mixture, position.labels, len(position.atoms)
    rows = np.flatnonzero(model.series.usable)
    errors, peaks = errors[rows], np.empty(n_atoms)
    for k in range(n_atoms):
        peaks[k] = np.log(mixture[0, k] / mixture[2, k])
    terms, tops, totals = np.empty((len(rows), n_atoms)), np.empty(len(rows)), np.empty(len(rows))
    for t in range(len(rows)):
        for k in range(n_atoms):
            terms[t, k] = peaks[k] - 0.5 * ((errors[t] - mixture[1, k]) / mixture[2, k]) ** 2
        tops[t], totals[t] = exponentiate(terms[t])
    for _ in range(_N_RESHARES):
        _reshare(model, position, errors, terms, tops, totals, rng)
    is_used = np.zeros(n_atoms)
    for t in range(len(rows)):
        labels[rows[t]] = categorical(terms[t], rng)
        is_used[labels[rows[t]]] = 1.0
    position.n_components[0] = is_used.sum()


@part
def _reshare(
    model: Model,
    position: Position,
    errors: Floats,
    terms: Floats,
    tops: Floats,
    totals: Floats,
    rng: np.random.Generator,
) -> None:
    """A Metropolis step that keeps two components' joint weight, mean and variance.

    Given the labels, a weight moves by about 1 / √rows in a sweep, so overlapping components
    would take hundreds of sweeps to split or merge. Here the density hardly changes when they do.
    `terms` are the components' parts of each row's density ÷ exp(`tops`), and sum to `totals`.
    """
    mixture, sticks = position.mixture, position.sticks
    first = int(1.5 * rng.standard_exponential())
    second = first + 1 + int(1.5 * rng.standard_exponential())
    if second >= len(sticks) - 1:
        return
    i, j = sticks[first], sticks[second]
    weight, gap = mixture[0, i] + mixture[0, j], mixture[1, i] - mixture[1, j]
    share, rest = mixture[0, i] / weight, mixture[0, j] / weight
    mean = share * mixture[1, i] + rest * mixture[1, j]
    variance = share * mixture[2, i] ** 2 + rest * mixture[2, j] ** 2 + share * rest * gap**2

    odds, ratio = share / rest, (mixture[2, i] / mixture[2, j]) ** 2
    if rng.random() < 0.6:
        odds *= np.exp(2 * rng.standard_normal())
    else:
        gap += 0.5 * np.sqrt(variance) * rng.standard_normal()
        ratio *= np.exp(0.4 * rng.standard_normal())
    share, rest = odds / (1 + odds), 1 / (1 + odds)
    within = variance - share * rest * gap**2
    if within <= 0 or min(mixture[0, i], mixture[0, j], weight * min(share, rest)) < _LIGHTEST:
        return
    trial = mixture.copy()
    trial[0, i], trial[0, j] = weight * share, weight * rest
    trial[1, i], trial[1, j] = mean + rest * gap, mean - share * gap
    trial[2, j] = np.sqrt(within / (share * ratio + rest))
    trial[2, i] = np.sqrt(ratio) * trial[2, j]

    log_ratio = pair_log_prior(model, position, trial, i, j)
    log_ratio -= pair_log_prior(model, position, mixture, i, j)
    new = np.empty((3, len(errors)))
    for row, k in enumerate((i, j)):
        peak, centre, width = np.log(trial[0, k] / trial[2, k]), trial[1, k], 0.5 / trial[2, k] ** 2
        for t in range(len(errors)):
            exponent = peak - tops[t] - width * (errors[t] - centre) ** 2
            new[row, t] = np.exp(min(exponent, 100.0)) if exponent > -100 else 0.0
    product = 1.0
    for t in range(len(errors)):
        new[2, t] = max(totals[t] - terms[t, i] - terms[t, j], 0.0) + new[0, t] + new[1, t]
        product *= new[2, t] / totals[t]
        if not 1e-100 < product < 1e100:
            log_ratio, product = log_ratio + np.log(product), 1.0
    if accept(log_ratio + np.log(product), rng):
        for t in range(len(errors)):
            terms[t, i], terms[t, j], totals[t] = new[0, t], new[1, t], new[2, t]
        for k in (i, j):
            position.atoms[k] += trial[1, k] - mixture[1, k]
            for row in range(3):
                mixture[row, k] = trial[row, k]


@part
def pair_log_prior(model: Model, position: Position, mixture: Floats, i: int, j: int) -> float:
    """As a density of two components' log odds, gap and log ratio of variances."""
    (shape, rate), total, left, within = model.scales.variance, 0.0, 0.0, 0.0
    for rank in range(len(position.sticks) - 1, 0, -1):
        left += mixture[0, position.sticks[rank]]
        total -= np.log(left) if rank < len(position.sticks) - 1 else 0.0
    for k in (i, j):
        atom, variance = (
            position.atoms[k] + mixture[1, k] - position.mixture[1, k],
            mixture[2, k] ** 2,
        )
        total += np.log(mixture[0, k]) - (shape + 0.5) * np.log(variance)
        total -= (rate / position.scale[0, 0] ** 2 + 0.5 * atom**2 / model.shape.spread) / variance
        within += mixture[0, k] * variance
    return total - np.log(within)


@part
def propose_weights(
    counts: Floats,
    sticks: Ints,
    concentration: float,
    prior: tuple[float, float],
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """A reversible move for the stick-breaking posterior, given only the labels' counts.

    The concentration and the order of `sticks`, which changes in place, move with the weights
    integrated out. Given the weights, both would be all but stuck.
    """
    height = _stick_density(counts, sticks, concentration, prior)
    for _ in range(12):
        trial, first = concentration, min(int(3 * rng.standard_exponential()), len(sticks) - 2)
        second = first
        if rng.random() < 0.4:
            trial *= np.exp(rng.standard_normal())
        else:
            second += 1
        sticks[first], sticks[second] = sticks[second], sticks[first]
        there = _stick_density(counts, sticks, trial, prior)
        if accept(there - height, rng):
            concentration, height = trial, there
        else:
            sticks[first], sticks[second] = sticks[second], sticks[first]

    weights, later, log_left = np.empty(len(sticks)), counts.sum(), 0.0
    for k in sticks[:-1]:
        later -= counts[k]
        taken, kept = log_beta(1 + counts[k], concentration + later, rng)
        weights[k], log_left = max(np.exp(log_left + taken), LEAST_CHANCE), log_left + kept
    weights[sticks[-1]] = max(np.exp(log_left), LEAST_CHANCE)
    return weights, concentration


@part
def _stick_density(
    counts: Floats, sticks: Ints, concentration: float, prior: tuple[float, float]
) -> float:
    """Of the labels and the log concentration."""
    total, later = prior[0] * np.log(concentration) - prior[1] * concentration, counts.sum()
    for k in sticks[:-1]:
        if later > 0:
            total += np.log(concentration) - math.lgamma(1 + concentration + later)
            later -= counts[k]
            total += math.lgamma(1 + counts[k]) + math.lgamma(concentration + later)
    return total
