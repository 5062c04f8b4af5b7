"""Random variates that NumPy's generator lacks, or that it rounds to zero."""

import numpy as np

from tvpest._kernels.jit import inline, part
from tvpest._typing import Floats

#: No probability is drawn smaller, so that every state of a chain can be reached.
LEAST_CHANCE = 1e-30


@inline
def categorical(weights: Floats, rng: np.random.Generator) -> int:
    """An index, in proportion to the weights. One with no weight is never drawn."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    left, chosen = total * rng.random(), 0
    for i in range(len(weights)):
        if weights[i] > 0:
            chosen, left = i, left - weights[i]
            if left < 0:
                break
    return chosen


@part
def exponentiate(values: Floats) -> tuple[float, float]:
    """Turn log weights into weights whose largest is 1. Returns the largest log, and their sum."""
    top, total = -np.inf, 0.0
    for value in values:
        top = max(top, value)
    for i in range(len(values)):
        values[i] = np.exp(values[i] - top) if values[i] > top - 40 else 0.0
        total += values[i]
    return top, total


@part
def accept(log_ratio: float, rng: np.random.Generator) -> bool:
    """The Metropolis-Hastings decision. NaN is a rejection."""
    return np.log(rng.random()) < log_ratio


@part
def log_gamma(shape: float, rng: np.random.Generator) -> float:
    """The log of a gamma variate, which is often below 1e-308 itself if the shape is small."""
    return np.log(rng.standard_gamma(shape + 1)) + np.log1p(-rng.random()) / shape


@part
def log_beta(a: float, b: float, rng: np.random.Generator) -> tuple[float, float]:
    """The logs of a beta variate and of one less it."""
    first, second = log_gamma(a, rng), log_gamma(b, rng)
    total = max(first, second) + np.log1p(np.exp(-abs(first - second)))
    return first - total, second - total


@part
def capped_beta(a: float, b: float, cap: float, now: float, rng: np.random.Generator) -> float:
    """A reversible move from `now` for the beta distribution below `cap`.

    It is a fresh draw unless little of the distribution lies there, and then a slice step.
    """
    for _ in range(10):
        value = np.exp(log_beta(a, b, rng)[0])
        if value <= cap:
            return max(value, LEAST_CHANCE)
    height = (a - 1) * np.log(now) + (b - 1) * np.log1p(-now) + np.log(rng.random())
    lower, upper = 0.0, cap
    for _ in range(200):
        value = lower + (upper - lower) * rng.random()
        if (a - 1) * np.log(value) + (b - 1) * np.log1p(-value) >= height:
            return max(value, LEAST_CHANCE)
        lower, upper = (value, upper) if value < now else (lower, value)
    return now


@part
def truncated_normal(lower: float, upper: float, rng: np.random.Generator) -> float:
    """A standard normal between two bounds, however far out they lie."""
    sign = 1.0
    if lower < -upper:
        sign, lower, upper = -1.0, -upper, -lower
    nearest = max(lower, 0.0)
    while True:
        if upper**2 - nearest**2 < 2:  # the density is nearly flat
            value = lower + (upper - lower) * rng.random()
            if accept((nearest**2 - value**2) / 2, rng):
                return sign * value
        elif lower < 0.3:
            value = rng.standard_normal()
            if lower <= value <= upper:
                return sign * value
        else:  # an exponential envelope
            rate = (lower + np.sqrt(lower**2 + 4)) / 2
            value = lower - np.log1p(-rng.random()) / rate
            if value <= upper and accept(-((value - rate) ** 2) / 2, rng):
                return sign * value
