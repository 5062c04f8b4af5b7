"""A particle filter for two stochastic volatilities, with a Kalman filter for the trend in each."""

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel, part
from tvpest._typing import Floats
from tvpest.statespace._ucsv.kernels.gibbs import GAP, TREND, VolatilityPrior

#: Columns of the particles, after the two log variances. Weights of zero have seen no row yet.
MEAN, VARIANCE, WEIGHT = 2, 3, 4
#: Columns of the results. The last is the effective number of particles after the row's update.
PREDICTED, LOG_DENSITY, FILTERED, STD, TREND_VOLATILITY, GAP_VOLATILITY, EFFECTIVE = range(7)
#: Resampling aims at a mixture: the posterior, and copies of it with either log variance or both
#: raised by 1, 2 and 3 of these steps, in standard deviations.
_TILT, _UNTILTED = 1.4, 0.4


@kernel
def filter_particles(
    y: Floats,
    prior: VolatilityPrior,
    vol_of_vol: Floats,
    particles: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Moves `particles` over the rows. The results are NaN until the first observation."""
    n = len(particles)
    results, scratch = np.full((len(y), 7), np.nan), np.empty((n, 5))
    shares = np.empty(n)
    mean, total = _average(particles)
    for t in range(len(y)):
        if should_stop(t, 100 * n):
            break
        is_seen, is_first = not np.isnan(y[t]), total == 0
        if is_first and not is_seen:
            continue
        volatilities = np.zeros(2)
        for i in range(n):
            for shock in range(2):
                if is_first:
                    particles[i, shock] = (
                        prior.mean[shock] + prior.sd[shock] * rng.standard_normal()
                    )
                else:
                    particles[i, shock] += vol_of_vol[shock] * rng.standard_normal()
                scratch[i, shock] = np.exp(particles[i, shock] / 2)
            particles[i, VARIANCE] += scratch[i, TREND] ** 2
            if is_first:
                particles[i, MEAN], particles[i, VARIANCE] = y[t], scratch[i, GAP] ** 2
                particles[i, WEIGHT] = 1 / n
        if not is_first:
            results[t, PREDICTED] = mean
            if is_seen:
                results[t, LOG_DENSITY] = _update(y[t], particles, scratch)

        squares = 0.0
        for i in range(n):
            squares += particles[i, WEIGHT] ** 2
            for shock in range(2):
                volatilities[shock] += particles[i, WEIGHT] * scratch[i, shock]
        # Copies part again only as fast as the volatilities move, so slow ones are copied seldom.
        if _set_shares(particles, shares) < n * min(0.7, 5 * vol_of_vol[0], 5 * vol_of_vol[1]):
            _resample(particles, shares, scratch, rng)
        mean, total = _average(particles)
        variance = 0.0
        for i in range(n):
            spread = particles[i, VARIANCE] + (particles[i, MEAN] - mean) ** 2
            variance += particles[i, WEIGHT] * spread
        results[t, FILTERED], results[t, STD] = mean, np.sqrt(variance)
        results[t, TREND_VOLATILITY], results[t, GAP_VOLATILITY] = volatilities[0], volatilities[1]
        results[t, EFFECTIVE] = 1 / squares
    return results


@part
def _average(particles: Floats) -> tuple[float, float]:
    """The trend's mean, and the total weight."""
    mean = total = 0.0
    for i in range(len(particles)):
        mean += particles[i, WEIGHT] * particles[i, MEAN]
        total += particles[i, WEIGHT]
    return mean, total


@part
def _update(outcome: float, particles: Floats, scratch: Floats) -> float:
    """Returns the log density. The first two columns of `scratch` are the volatilities."""
    top, total = -np.inf, 0.0
    for i in range(len(particles)):
        noise = scratch[i, GAP] ** 2
        precision, error = 1 / (particles[i, VARIANCE] + noise), outcome - particles[i, MEAN]
        gain = particles[i, VARIANCE] * precision
        particles[i, MEAN], particles[i, VARIANCE] = particles[i, MEAN] + gain * error, gain * noise
        particles[i, WEIGHT] *= np.sqrt(precision)
        scratch[i, WEIGHT] = -error * error * precision / 2 if particles[i, WEIGHT] else -np.inf
        top = max(top, scratch[i, WEIGHT])
    for i in range(len(particles)):
        particles[i, WEIGHT] *= np.exp(scratch[i, WEIGHT] - top)
        total += particles[i, WEIGHT]
    for i in range(len(particles)):
        particles[i, WEIGHT] /= total
    return top + np.log(total / np.sqrt(2 * np.pi))


@part
def _set_shares(particles: Floats, shares: Floats) -> float:
    """Each particle's share of the next generation. Returns their effective number.

    A shock like that of 2020 is explained by volatilities far above what was expected. Resampling
    by weight would have left no particle there, so the upper tails get more than their weight.
    """
    n = len(particles)
    tilts, totals = np.empty((n, 3)), np.zeros((3, 3))
    for shock in range(2):
        mean = variance = 0.0
        for i in range(n):
            mean += particles[i, WEIGHT] * particles[i, shock]
        for i in range(n):
            variance += particles[i, WEIGHT] * (particles[i, shock] - mean) ** 2
        slope = _TILT / np.sqrt(variance + 1e-6)
        for i in range(n):
            tilts[i, shock] = np.exp(min(slope * (particles[i, shock] - mean), 6 * _TILT))
    for i in range(n):
        tilts[i, 2] = tilts[i, TREND] * tilts[i, GAP]
        for k in range(3):
            for power in range(3):
                totals[k, power] += particles[i, WEIGHT] * tilts[i, k] ** (power + 1)
    factors, squares = (1 - _UNTILTED) / 9 / totals, 0.0
    for i in range(n):
        boost = _UNTILTED
        for k in range(3):
            tilt = tilts[i, k]
            boost += tilt * (factors[k, 0] + tilt * (factors[k, 1] + tilt * factors[k, 2]))
        shares[i] = particles[i, WEIGHT] * boost
        squares += shares[i] ** 2
    return 1 / squares


@part
def _resample(particles: Floats, shares: Floats, scratch: Floats, rng: np.random.Generator) -> None:
    """Systematic resampling. The new weights undo the difference between shares and weights."""
    n, source, reach, offset, total = len(particles), 0, shares[0], rng.random(), 0.0
    for i in range(n):
        while reach <= (i + offset) / n and source < n - 1:
            source += 1
            reach += shares[source]
        for k in range(WEIGHT):
            scratch[i, k] = particles[source, k]
        scratch[i, WEIGHT] = particles[source, WEIGHT] / max(shares[source], 1e-300)
        total += scratch[i, WEIGHT]
    for i in range(n):
        for k in range(WEIGHT):
            particles[i, k] = scratch[i, k]
        particles[i, WEIGHT] = scratch[i, WEIGHT] / total
