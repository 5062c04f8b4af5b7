"""Regimes that never recur: the filter and smoother over the date of the latest break.

Each regime draws its variance from an inverse gamma, and its coefficients from a normal in
proportion to it. Both integrate out, so a *guess* at the period in which the current regime
began implies a Student-t prediction, which recursive least squares keeps up to date.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpest._kernels.jit import kernel, part
from tvpest._kernels.variates import exponentiate
from tvpest._typing import Floats

#: The columns of a guess. Its coefficients' mean follows, and their covariance ÷ the variance.
WEIGHT, AGE, SHAPE, RATE, COEF = range(5)


class Population(NamedTuple):
    """What regimes are drawn from."""

    chance: float  #: of a break before any period
    mean: Floats  #: of the coefficients
    spread: Floats  #: their variances ÷ the regime's own
    shape: float  #: of the inverse gamma
    rate: float


class Pass(NamedTuple):
    predicted: Floats  #: periods × coefficients
    log_density: Floats
    path: Floats  #: periods × (coefficients, sigma, whether a regime starts, its age)
    guesses: Floats  #: after the last period; those not in use have no weight


@kernel
def fresh_guess(population: Population) -> Floats:
    """That a regime starts now."""
    n_coef = len(population.mean)
    guess = np.zeros(COEF + n_coef * (n_coef + 1))
    guess[SHAPE], guess[RATE] = population.shape, population.rate
    for i in range(n_coef):
        guess[COEF + i] = population.mean[i]
        guess[COEF + n_coef + i * (n_coef + 1)] = population.spread[i]
    return guess


@kernel
def filter_breaks(
    y: Floats, X: Floats, population: Population, guesses: Floats, smooth: bool
) -> Pass:
    """Run on from `guesses`, which are oldest first. A NaN in `y` brings no update.

    When there is no room for another guess, the lightest is merged into a neighbour, whose
    regime has nearly the same rows. The cost is then linear in the periods.
    """
    (n_periods, n_coef), most = X.shape, len(guesses)
    guesses, fresh, n_path = guesses.copy(), fresh_guess(population), n_coef + 3
    predicted, log_density = np.zeros((n_periods, n_coef)), np.full(n_periods, np.nan)
    path, past = np.zeros((n_periods, n_path)), np.zeros((n_periods * smooth, most, n_path + 1))
    terms, work, values = np.empty(most), np.empty(n_coef), np.empty(n_path)
    count = 0
    while count < most and guesses[count, WEIGHT] > 0:
        count += 1
    # For each guess, log Γ(shape + ½) − log Γ(shape), which each update reflects.
    gammas = np.empty(most)
    for h in range(count):
        gammas[h] = math.lgamma(guesses[h, SHAPE] + 0.5) - math.lgamma(guesses[h, SHAPE])
    fresh_gamma = math.lgamma(population.shape + 0.5) - math.lgamma(population.shape)

    for t in range(n_periods):
        if count == most:
            _merge_lightest(guesses, gammas)
            count -= 1
        for h in range(count):
            guesses[h, WEIGHT] *= 1 - population.chance
            guesses[h, AGE] += 1
        for column in range(len(fresh)):
            guesses[count, column] = fresh[column]
        guesses[count, WEIGHT], gammas[count] = population.chance if count else 1.0, fresh_gamma
        count += 1
        for h in range(count):
            for i in range(n_coef):
                predicted[t, i] += guesses[h, WEIGHT] * guesses[h, COEF + i]

        if not np.isnan(y[t]):
            for h in range(count):
                error, stretch = y[t], 1.0
                for i in range(n_coef):
                    error -= X[t, i] * guesses[h, COEF + i]
                    work[i] = 0.0
                    for j in range(n_coef):
                        work[i] += guesses[h, COEF + n_coef * (i + 1) + j] * X[t, j]
                    stretch += work[i] * X[t, i]
                shape, rate = guesses[h, SHAPE], guesses[h, RATE]
                stretch = max(stretch, 1.0)
                growth = 0.5 * error**2 / stretch
                peak = guesses[h, WEIGHT] / np.sqrt(2 * np.pi * rate * stretch)
                terms[h] = np.log(peak) + gammas[h] - (shape + 0.5) * np.log(1 + growth / rate)
                gammas[h] = np.log(shape) - gammas[h]
                guesses[h, SHAPE], guesses[h, RATE] = shape + 0.5, rate + growth
                for i in range(n_coef):
                    gain = work[i] / stretch
                    guesses[h, COEF + i] += gain * error
                    for j in range(n_coef):
                        guesses[h, COEF + n_coef * (i + 1) + j] -= gain * work[j]
            top, total = exponentiate(terms[:count])
            log_density[t] = top + np.log(total)
            for h in range(count):
                guesses[h, WEIGHT] = max(terms[h] / total, 1e-30)

        for h in range(count):
            for i in range(n_coef):
                values[i] = guesses[h, COEF + i]
            # The mean of an inverse gamma's root is √rate Γ(shape − ½) / Γ(shape).
            values[n_coef] = (
                np.sqrt(guesses[h, RATE]) * np.exp(gammas[h]) / (guesses[h, SHAPE] - 0.5)
            )
            values[n_coef + 1], values[n_coef + 2] = guesses[h, AGE] == 0 and h > 0, guesses[h, AGE]
            for column in range(n_path):
                path[t, column] += guesses[h, WEIGHT] * values[column]
            if smooth:
                past[t, h, n_path] = guesses[h, WEIGHT]
                for column in range(n_path):
                    past[t, h, column] = values[column]
        if count == 1 and np.isnan(y[t]):  # the first regime starts with the first complete row
            count, guesses[0, WEIGHT] = 0, 0.0
    return Pass(predicted, log_density, _smooth(past) if smooth else path, guesses)


@part
def _merge_lightest(guesses: Floats, gammas: Floats) -> None:
    """The pair of neighbours that is lightest and closest in date, for their age, becomes one."""
    chosen, least = 0, np.inf
    for h in range(len(guesses) - 1):
        lighter = min(guesses[h, WEIGHT], guesses[h + 1, WEIGHT])
        cost = lighter * (guesses[h, AGE] - guesses[h + 1, AGE]) / (guesses[h, AGE] + 1)
        if cost < least:
            chosen, least = h, cost
    weight = guesses[chosen, WEIGHT] + guesses[chosen + 1, WEIGHT]
    dropped = chosen + (guesses[chosen + 1, WEIGHT] <= guesses[chosen, WEIGHT])
    for h in range(dropped, len(guesses) - 1):
        gammas[h] = gammas[h + 1]
        for column in range(guesses.shape[1]):
            guesses[h, column] = guesses[h + 1, column]
    guesses[chosen, WEIGHT] = weight


@part
def _smooth(past: Floats) -> Floats:
    """Given that a regime ends at t, later rows say nothing more about when it began."""
    n_periods, n_path = len(past), past.shape[2] - 1
    starts, age = n_path - 2, n_path - 1
    ends, changes = np.zeros(n_periods), np.zeros((n_periods + 1, n_path))
    ends[-1] = 1.0
    for t in range(n_periods - 1, -1, -1):
        for h in range(past.shape[1]):
            chance, first = ends[t] * past[t, h, n_path], t - int(past[t, h, age])
            if first > 0:
                ends[first - 1] += chance
            if first >= 0 and past[first, 1, n_path] > 0:  # there was a regime before it
                changes[first, starts] += chance
            for column in range(n_path):
                if column != starts:
                    value = chance * (-first if column == age else past[t, h, column])
                    changes[max(first, 0), column] += value
                    changes[t + 1, column] -= value
    for t in range(1, n_periods):
        for column in range(n_path):
            if column != starts:
                changes[t, column] += changes[t - 1, column]
    for t in range(n_periods):
        changes[t, age] += t
    return changes[:n_periods]
