"""Regimes that never recur: the filter and smoother over the date of the latest break.

Each regime draws its variance from an inverse gamma, and its coefficients from a normal in
proportion to it. Both integrate out, so each *segment*, or date on which the current regime may
have begun, implies a Student-t prediction, which recursive least squares keeps up to date.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel, part
from tvpest._kernels.variates import exponentiate
from tvpest._typing import Floats

#: The columns of a segment. Its coefficients' mean follows, and their covariance ÷ the variance.
WEIGHT, AGE, SHAPE, RATE, COEF = range(5)


class Population(NamedTuple):
    """What regimes are drawn from."""

    probability: float  #: of a break before any period
    mean: Floats  #: of the coefficients
    spread: Floats  #: their variances ÷ the regime's own
    shape: float  #: of the inverse gamma
    rate: float


class SegmentPass(NamedTuple):
    predicted: Floats  #: periods × coefficients
    log_density: Floats
    path: Floats  #: periods × (coefficients, sigma, whether a regime starts, its age)
    segments: Floats  #: after the last period; those not in use have no weight


@kernel
def new_segment(population: Population) -> Floats:
    """That a regime starts now."""
    n_coef = len(population.mean)
    segment = np.zeros(COEF + n_coef * (n_coef + 1))
    segment[SHAPE], segment[RATE] = population.shape, population.rate
    for i in range(n_coef):
        segment[COEF + i] = population.mean[i]
        segment[COEF + n_coef + i * (n_coef + 1)] = population.spread[i]
    return segment


@kernel
def filter_breaks(
    y: Floats, X: Floats, population: Population, segments: Floats, smooth: bool
) -> SegmentPass:
    """Run on from `segments`, which are oldest first. A NaN in `y` brings no update.

    When there is no room for another segment, the lightest is merged into a neighbour, whose
    regime has nearly the same rows. The cost is then linear in the periods.
    """
    (n_periods, n_coef), most = X.shape, len(segments)
    segments, fresh, n_path = segments.copy(), new_segment(population), n_coef + 3
    predicted, log_density = np.zeros((n_periods, n_coef)), np.full(n_periods, np.nan)
    path, past = np.zeros((n_periods, n_path)), np.zeros((n_periods * smooth, most, n_path + 1))
    terms, work, values = np.empty(most), np.empty(n_coef), np.empty(n_path)
    count = 0
    while count < most and segments[count, WEIGHT] > 0:
        count += 1
    # For each segment, log Γ(shape + ½) − log Γ(shape), which each update reflects.
    gammas = np.empty(most)
    for h in range(count):
        gammas[h] = math.lgamma(segments[h, SHAPE] + 0.5) - math.lgamma(segments[h, SHAPE])
    fresh_gamma = math.lgamma(population.shape + 0.5) - math.lgamma(population.shape)

    for t in range(n_periods):
        if should_stop(t, most * (50 + 2 * n_coef**2)):
            return SegmentPass(predicted, log_density, path, segments)
        if count == most:
            _merge_lightest(segments, gammas)
            count -= 1
        for h in range(count):
            segments[h, WEIGHT] *= 1 - population.probability
            segments[h, AGE] += 1
        for column in range(len(fresh)):
            segments[count, column] = fresh[column]
        segments[count, WEIGHT], gammas[count] = (
            population.probability if count else 1.0,
            fresh_gamma,
        )
        count += 1
        for h in range(count):
            for i in range(n_coef):
                predicted[t, i] += segments[h, WEIGHT] * segments[h, COEF + i]

        if not np.isnan(y[t]):
            for h in range(count):
                error, stretch = y[t], 1.0
                for i in range(n_coef):
                    error -= X[t, i] * segments[h, COEF + i]
                    work[i] = 0.0
                    for j in range(n_coef):
                        work[i] += segments[h, COEF + n_coef * (i + 1) + j] * X[t, j]
                    stretch += work[i] * X[t, i]
                shape, rate = segments[h, SHAPE], segments[h, RATE]
                stretch = max(stretch, 1.0)
                growth = 0.5 * error**2 / stretch
                constant = segments[h, WEIGHT] / np.sqrt(2 * np.pi * rate * stretch)
                terms[h] = np.log(constant) + gammas[h] - (shape + 0.5) * np.log(1 + growth / rate)
                gammas[h] = np.log(shape) - gammas[h]
                segments[h, SHAPE], segments[h, RATE] = shape + 0.5, rate + growth
                for i in range(n_coef):
                    gain = work[i] / stretch
                    segments[h, COEF + i] += gain * error
                    for j in range(n_coef):
                        segments[h, COEF + n_coef * (i + 1) + j] -= gain * work[j]
            top, total = exponentiate(terms[:count])
            log_density[t] = top + np.log(total)
            for h in range(count):
                segments[h, WEIGHT] = max(terms[h] / total, 1e-30)

        for h in range(count):
            for i in range(n_coef):
                values[i] = segments[h, COEF + i]
            # The mean of an inverse gamma's root is √rate Γ(shape − ½) / Γ(shape).
            values[n_coef] = (
                np.sqrt(segments[h, RATE]) * np.exp(gammas[h]) / (segments[h, SHAPE] - 0.5)
            )
            values[n_coef + 1], values[n_coef + 2] = (
                segments[h, AGE] == 0 and h > 0,
                segments[h, AGE],
            )
            for column in range(n_path):
                path[t, column] += segments[h, WEIGHT] * values[column]
            if smooth:
                past[t, h, n_path] = segments[h, WEIGHT]
                for column in range(n_path):
                    past[t, h, column] = values[column]
        if count == 1 and np.isnan(y[t]):  # the first regime starts with the first complete row
            count, segments[0, WEIGHT] = 0, 0.0
    return SegmentPass(predicted, log_density, _smooth(past) if smooth else path, segments)


@part
def _merge_lightest(segments: Floats, gammas: Floats) -> None:
    """The pair of neighbours that is lightest and closest in date, for their age, becomes one."""
    chosen, least = 0, np.inf
    for h in range(len(segments) - 1):
        lighter = min(segments[h, WEIGHT], segments[h + 1, WEIGHT])
        cost = lighter * (segments[h, AGE] - segments[h + 1, AGE]) / (segments[h, AGE] + 1)
        if cost < least:
            chosen, least = h, cost
    weight = segments[chosen, WEIGHT] + segments[chosen + 1, WEIGHT]
    dropped = chosen + (segments[chosen + 1, WEIGHT] <= segments[chosen, WEIGHT])
    for h in range(dropped, len(segments) - 1):
        gammas[h] = gammas[h + 1]
        for column in range(segments.shape[1]):
            segments[h, column] = segments[h + 1, column]
    segments[chosen, WEIGHT] = weight


@part
def _smooth(past: Floats) -> Floats:
    """Given that a regime ends at t, later rows say nothing more about when it began."""
    n_periods, n_path = len(past), past.shape[2] - 1
    starts, age = n_path - 2, n_path - 1
    ends, changes = np.zeros(n_periods), np.zeros((n_periods + 1, n_path))
    ends[-1] = 1.0
    for t in range(n_periods - 1, -1, -1):
        for h in range(past.shape[1]):
            probability, first = ends[t] * past[t, h, n_path], t - int(past[t, h, age])
            if first > 0:
                ends[first - 1] += probability
            if first >= 0 and past[first, 1, n_path] > 0:  # there was a regime before it
                changes[first, starts] += probability
            for column in range(n_path):
                if column != starts:
                    value = probability * (-first if column == age else past[t, h, column])
                    changes[max(first, 0), column] += value
                    changes[t + 1, column] -= value
    for t in range(1, n_periods):
        for column in range(n_path):
            if column != starts:
                changes[t, column] += changes[t - 1, column]
    for t in range(n_periods):
        changes[t, age] += t
    return changes[:n_periods]
