"""The sampler of break dates, and of the population that regimes are drawn from.

Every regime's own coefficients and variance are integrated out. A *cut* is the number of
periods before a break, and a list of cuts starts with 0 and ends with the number of periods.
A *point* holds the population: the coefficients' means, the logs of their spreads, the log of
the typical variance, and the log of the inverse gamma's shape less one.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel, part
from tvpest._kernels.linalg import add_up
from tvpest._kernels.variates import accept, categorical, exponentiate, log_beta
from tvpest._typing import Floats, Ints
from tvpest.regimes._change_point.kernels.filter import Population

#: A sweep offers breaks at this many dates in a row, and at about as many more anywhere.
_N_OFFERS = 12


class PopulationPrior(NamedTuple):
    probability: tuple[float, float]  #: beta
    mean: Floats  #: normal, on the population's mean
    sd: Floats
    spread: tuple[Floats, Floats]  #: inverse gamma
    variance: tuple[float, float]  #: gamma by shape and rate, on the typical variance
    least_variance: float
    shape: tuple[float, float]  #: gamma, on the shape less one


class Totals(NamedTuple):
    """Sums over the periods before each cut."""

    products: Floats  #: cuts × the columns of X and y × the same
    rows: Ints  #: those that are complete


@kernel
def to_population(point: Floats, probability: float) -> Population:
    n_coef, shape = len(point) // 2 - 1, 1 + np.exp(point[-1])
    spread = np.exp(point[n_coef : 2 * n_coef])
    return Population(probability, point[:n_coef].copy(), spread, shape, shape * np.exp(point[-2]))


@kernel
def evidence(totals: Totals, firsts: Ints, stops: Ints, population: Population) -> Floats:
    """The log density of each regime's rows, less a constant for each row.

    A regime runs from a first cut to a stop. A list of one cut serves all of them.
    """
    _, mean, spread, shape, rate = population
    products, n_coef, count = totals.products, len(mean), max(len(firsts), len(stops))
    result, work = np.empty(count), np.empty(products.shape[1:])
    constant, log_rate = math.lgamma(shape), np.log(rate)
    for r in range(count):
        first, stop = firsts[min(r, len(firsts) - 1)], stops[min(r, len(stops) - 1)]
        for i in range(n_coef + 1):
            for j in range(i + 1):
                work[i, j] = products[stop, i, j] - products[first, i, j]
        for i in range(n_coef):
            work[i, i] += 1 / spread[i]
            work[n_coef, i] += mean[i] / spread[i]
            work[n_coef, n_coef] += mean[i] ** 2 / spread[i]
        volume = 1.0
        for k in range(n_coef):
            pivot = max(work[k, k], 1 / spread[k])
            volume *= pivot * spread[k]
            for i in range(k + 1, n_coef + 1):
                factor = work[i, k] / pivot
                for j in range(k + 1, i + 1):
                    work[i, j] -= factor * work[j, k]
        half, squares = 0.5 * (totals.rows[stop] - totals.rows[first]), work[n_coef, n_coef]
        result[r] = math.lgamma(shape + half) - constant - 0.5 * np.log(volume) - half * log_rate
        result[r] -= (shape + half) * np.log(1 + 0.5 * max(squares, 0.0) / rate)
    return result


@kernel
def choose_cuts(
    totals: Totals,
    offers: Ints,
    log_odds: Floats,
    population: Population,
    best: bool | np.bool_,
    rng: np.random.Generator,
) -> Ints:
    """Among the offered cuts, each with its prior log odds: a posterior draw, or the `best`."""
    terms, reach = np.empty((len(offers), len(offers))), np.zeros(len(offers))
    for b in range(1, len(offers)):
        row, own = terms[b, :b], evidence(totals, offers[:b], offers[b : b + 1], population)
        for a in range(b):
            row[a] = reach[a] + own[a]
        top, total = exponentiate(row)
        reach[b] = log_odds[b] + top + (0.0 if best else np.log(total))
    cuts, b, count = offers.copy(), len(offers) - 1, 1
    while b > 0:
        b = int(np.argmax(terms[b, :b])) if best else categorical(terms[b, :b], rng)
        count += 1
        cuts[-count] = offers[b]
    return cuts[-count:].copy()


@part
def draw_cuts(totals: Totals, cuts: Ints, population: Population, rng: np.random.Generator) -> Ints:
    """Redraw all breaks at once, from among the current ones and some random dates.

    Offering every date would cost the square of the periods. A current break is always offered
    and another date only at random, so dividing its odds by that probability keeps the step exact.
    """
    n_periods = cuts[-1]
    window = int((n_periods + _N_OFFERS) * rng.random()) - _N_OFFERS
    offers, log_odds = np.zeros(n_periods + 1, np.int64), np.zeros(n_periods + 1)
    count = current = 1
    for t in range(1, n_periods + 1):
        probability = 1.0 if window <= t < window + _N_OFFERS else min(_N_OFFERS / n_periods, 1.0)
        if t == cuts[current] or rng.random() < probability:
            offers[count] = t
            log_odds[count] = np.log(
                population.probability / (1 - population.probability) / probability
            )
            count, current = count + 1, current + (t == cuts[current])
    best = np.bool_(False)  # numba would compile a second copy for the literal
    return choose_cuts(totals, offers[:count], log_odds[:count], population, best, rng)


@part
def shift_cuts(
    totals: Totals, cuts: Ints, population: Population, rng: np.random.Generator
) -> None:
    """Redraw each break within a window, which is placed at random around it."""
    for r in range(1, len(cuts) - 1):
        window = cuts[r] - int(2 * _N_OFFERS * rng.random())
        dates = np.arange(max(window, cuts[r - 1] + 1), min(window + 2 * _N_OFFERS, cuts[r + 1]))
        terms = evidence(totals, cuts[r - 1 : r], dates, population)
        later = evidence(totals, dates, cuts[r + 1 : r + 2], population)
        for i in range(len(dates)):
            terms[i] += later[i]
        exponentiate(terms)
        cuts[r] = dates[categorical(terms, rng)]


@part
def _log_posterior(totals: Totals, cuts: Ints, point: Floats, prior: PopulationPrior) -> float:
    population, n_coef = to_population(point, 0.0), len(prior.mean)
    variance = np.exp(point[-2])
    if variance < prior.least_variance:
        return -np.inf
    total = prior.variance[0] * point[-2] - prior.variance[1] * variance
    total += prior.shape[0] * point[-1] - prior.shape[1] * np.exp(point[-1])
    for i in range(n_coef):
        total -= 0.5 * ((point[i] - prior.mean[i]) / prior.sd[i]) ** 2
        total -= prior.spread[0][i] * point[n_coef + i] + prior.spread[1][i] / population.spread[i]
    return total + add_up(evidence(totals, cuts[:-1], cuts[1:], population))


@part
def draw_population(
    totals: Totals, cuts: Ints, point: Floats, prior: PopulationPrior, rng: np.random.Generator
) -> None:
    """Metropolis steps in each coordinate, of the size that so many regimes allow."""
    n_coef, log_density = len(prior.mean), _log_posterior(totals, cuts, point, prior)
    for step in range(2 * len(point)):
        i, n_regimes = step % len(point), len(cuts) - 1.0
        if i < n_coef:
            width = (n_regimes / np.exp(point[n_coef + i] + point[-2]) + prior.sd[i] ** -2) ** -0.5
        elif i == 2 * n_coef:
            width = (n_regimes * (1 + np.exp(point[-1]))) ** -0.5
        else:
            width = (1 + n_regimes / 3) ** -0.5
        before = point[i]
        point[i] += 2.4 * width * rng.standard_normal()
        there = _log_posterior(totals, cuts, point, prior)
        if accept(there - log_density, rng):
            log_density = there
        else:
            point[i] = before


@kernel
def sweep(
    totals: Totals,
    prior: PopulationPrior,
    cuts: Ints,
    point: Floats,
    records: Floats,
    tally: Floats,
    rng: np.random.Generator,
) -> Ints:
    """One sweep for each row of `records`, which receives the point, the probability of a break and
    their number. `tally` counts the breaks at each cut. Returns the last cuts.
    """
    for count, record in enumerate(records):
        if should_stop(count, 50 * totals.products.size):
            break
        n_breaks = len(cuts) - 2
        a, b = prior.probability[0] + n_breaks, prior.probability[1] + cuts[-1] - 1 - n_breaks
        probability = min(max(np.exp(log_beta(a, b, rng)[0]), 1e-12), 1 - 1e-12)
        draw_population(totals, cuts, point, prior, rng)
        population = to_population(point, probability)
        cuts = draw_cuts(totals, cuts, population, rng)
        shift_cuts(totals, cuts, population, rng)
        for i in range(len(point)):
            record[i] = point[i]
        record[-2], record[-1] = probability, len(cuts) - 2
        for cut in cuts:
            tally[cut] += 1
    return cuts
