"""The Gibbs sampler for a random-walk trend and a white-noise gap with stochastic volatility."""

from typing import NamedTuple

import numpy as np

from tvpest._kernels.elementary import exp, log
from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel, lean
from tvpest._kernels.linalg import add_up
from tvpest._kernels.variates import accept, categorical_columns, exponentiate_columns
from tvpest._typing import Floats, Ints

#: The two shocks, as rows of the log variances.
TREND, GAP = 0, 1

#: The ten normals of Omori, Chib, Shephard and Nakajima (2007) that stand in for log χ²(1).
MIXTURE = np.array(
    [
        # weight, mean, variance
        [0.00609, 1.92677, 0.11265],
        [0.04775, 1.34744, 0.17788],
        [0.13057, 0.73504, 0.26768],
        [0.20674, 0.02266, 0.40611],
        [0.22715, -0.85173, 0.62699],
        [0.18842, -1.97278, 0.98583],
        [0.12047, -3.46788, 1.57469],
        [0.05591, -5.55246, 2.54498],
        [0.01575, -8.68384, 4.16591],
        [0.00115, -14.65000, 7.33342],
    ]
)
_LOG_HEIGHTS = np.log(MIXTURE[:, 0] / np.sqrt(MIXTURE[:, 2]))
#: Added to a squared shock, which rounding can make zero.
_OFFSET = 1e-20
#: Tents offered in each sweep.
_N_TENTS = 20


class VolatilityPrior(NamedTuple):
    """For each shock, a normal first log variance and a gamma volatility of volatility."""

    mean: Floats
    sd: Floats
    shape: float  #: zero holds the volatilities of volatility fixed
    rate: float


class Draw(NamedTuple):
    """One point of a chain, which sweeps change in place."""

    trend: Floats
    log_variances: Floats  #: 2 × periods
    vol_of_vol: Floats


@kernel
def sweep_ucsv(
    y: Floats,
    prior: VolatilityPrior,
    draw: Draw,
    records: Floats,
    sums: Floats,
    rng: np.random.Generator,
) -> None:
    """One sweep for each row of `records`. `y` starts with an observation.

    A record is the two volatilities' means over time, the last period's trend and volatilities,
    and the volatilities of volatility. The rows of `sums` gain the trend less y, its square, and
    the two volatilities; a missing y counts as zero.
    """
    n_periods = len(y)
    trend, log_variances, vol_of_vol = draw
    work, variances = np.empty((5, n_periods)), np.exp(log_variances)
    terms, labels = np.empty((len(MIXTURE), n_periods)), np.empty(n_periods, np.int64)
    for sweep in range(len(records)):
        if should_stop(sweep, 500 * n_periods):
            break
        _bend_paths(y, prior, draw, variances, work, rng)
        _forward(y, variances[GAP], variances[TREND], 0.0, np.inf, work)
        _backward(variances[TREND], work, trend, rng)
        for shock in range(2):
            _draw_readings(y, draw, shock, terms, labels, work, rng)
            _draw_volatility(prior, draw, shock, work, rng)
            for t in range(n_periods):
                work[0, t] = volatility = exp(log_variances[shock, t] / 2)
                variances[shock, t] = volatility * volatility
                sums[2 + shock, t] += volatility
            records[sweep, shock] = add_up(work[0]) / n_periods
            records[sweep, 3 + shock] = work[0, -1]
            records[sweep, 5 + shock] = vol_of_vol[shock]
        records[sweep, 2] = trend[-1]
        for t in range(n_periods):
            above = trend[t] if np.isnan(y[t]) else trend[t] - y[t]
            sums[0, t] += above
            sums[1, t] += above * above


@lean
def _forward(
    y: Floats, noise: Floats, steps: Floats, mean: float, variance: float, work: Floats
) -> float:
    """The Kalman filter of a noisy random walk, and its log likelihood up to a constant.

    The filtered means and variances go in the first two rows of `work`. The variance is carried
    times the product of the errors' variances so far, so that no period waits for a division.
    """
    squares, log_total, product, scaled = 0.0, 0.0, 1.0, variance
    for t in range(len(y)):
        if t:
            scaled += steps[t] * product
        if scaled == np.inf:
            mean, scaled, variance = y[t], noise[t], noise[t]
        elif np.isnan(y[t]):
            variance = scaled / product
        else:
            before, product, error = product, scaled + noise[t] * product, y[t] - mean
            inverse = 1 / product
            squares += error * error * (before * inverse)
            mean, scaled = mean + scaled * inverse * error, scaled * noise[t]
            variance = scaled * inverse
            if not 1e-50 < product < 1e50:  # a logarithm costs more than the rest
                log_total, product, scaled = log_total + np.log(product), 1.0, variance
        work[0, t], work[1, t] = mean, variance
    return -(squares + log_total + np.log(product)) / 2


@lean
def _backward(steps: Floats, work: Floats, path: Floats, rng: np.random.Generator) -> None:
    """Draw the walk that `_forward` has just filtered."""
    path[-1] = work[0, -1] + np.sqrt(work[1, -1]) * rng.standard_normal()
    for t in range(len(path) - 2, -1, -1):
        gain = work[1, t] / (work[1, t] + steps[t + 1])
        path[t] = work[0, t] + gain * (path[t + 1] - work[0, t])
        path[t] += np.sqrt(gain * steps[t + 1]) * rng.standard_normal()


@lean
def _draw_readings(
    y: Floats,
    draw: Draw,
    shock: int,
    terms: Floats,
    labels: Ints,
    work: Floats,
    rng: np.random.Generator,
) -> None:
    """Given the trend, draw the mixture's labels. They make each log squared shock a normal reading
    of the log variance: `work[2]` gets the readings, and `work[3]` their variances.
    """
    trend, path, readings, noise = draw.trend, draw.log_variances[shock], work[2], work[3]
    for t in range(len(y)):
        readings[t] = y[t] if shock == GAP else trend[t - 1] if t else np.nan
    for t in range(len(y)):
        readings[t] = log((trend[t] - readings[t]) ** 2 + _OFFSET)
    for k in range(len(MIXTURE)):
        log_density, mean, width = _LOG_HEIGHTS[k], MIXTURE[k, 1], 0.5 / MIXTURE[k, 2]
        for t in range(len(y)):
            terms[k, t] = log_density - width * (readings[t] - path[t] - mean) ** 2
    exponentiate_columns(terms, work[0], work[1])
    categorical_columns(terms, work[1], labels, rng)
    for t in range(len(y)):
        readings[t], noise[t] = readings[t] - MIXTURE[labels[t], 1], MIXTURE[labels[t], 2]


@lean
def _draw_volatility(
    prior: VolatilityPrior, draw: Draw, shock: int, work: Floats, rng: np.random.Generator
) -> None:
    """Given the readings: the step size with the path summed out, and then the path."""
    path, readings, noise, steps = draw.log_variances[shock], work[2], work[3], work[4]
    log_density = 0.0
    for attempt in range(4 if prior.shape else 0):  # the first only measures where the chain is
        size = draw.vol_of_vol[shock] * (np.exp(0.5 * rng.standard_normal()) if attempt else 1.0)
        steps.fill(size * size)
        offer = _forward(readings, noise, steps, prior.mean[shock], prior.sd[shock] ** 2, work)
        offer += prior.shape * np.log(size) - prior.rate * size
        if attempt == 0 or accept(offer - log_density, rng):
            draw.vol_of_vol[shock], log_density = size, offer
    steps.fill(draw.vol_of_vol[shock] ** 2)
    _forward(readings, noise, steps, prior.mean[shock], prior.sd[shock] ** 2, work)
    _backward(steps, work, path, rng)


@lean
def _bend_paths(
    y: Floats,
    prior: VolatilityPrior,
    draw: Draw,
    variances: Floats,
    work: Floats,
    rng: np.random.Generator,
) -> None:
    """Metropolis moves of a whole log variance, with the trend summed out.

    A drawn trend pins down its own volatility, so the Gibbs steps alone move that slowly.
    """
    paths, bent, offered = draw.log_variances, work[2], work[3]
    log_density = _forward(y, variances[GAP], variances[TREND], 0.0, np.inf, work)
    for move in range(_N_TENTS + (4 if prior.shape else 0)):
        shock, factor = move % 2, 1.0
        if move < _N_TENTS:
            change = _add_tent(paths[shock], draw.vol_of_vol[shock], bent, rng)
        else:  # the Jacobian cancels the change in the density of the path's steps
            factor = np.exp(0.15 * rng.standard_normal())
            _stretch(paths[shock], factor, bent)
            change = prior.shape * np.log(factor) - prior.rate * draw.vol_of_vol[shock] * (
                factor - 1
            )
        old, new = paths[shock, 0] - prior.mean[shock], bent[0] - prior.mean[shock]
        change += (old * old - new * new) / (2 * prior.sd[shock] ** 2)

        for t in range(len(y)):
            offered[t] = exp(bent[t])
        noise, steps = (offered, variances[TREND]) if shock == GAP else (variances[GAP], offered)
        offer = _forward(y, noise, steps, 0.0, np.inf, work)
        if accept(offer - log_density + change, rng):
            log_density = offer
            draw.vol_of_vol[shock] *= factor
            for t in range(len(y)):
                paths[shock, t], variances[shock, t] = bent[t], offered[t]


@lean
def _add_tent(path: Floats, step: float, bent: Floats, rng: np.random.Generator) -> float:
    """Of random place, width and height. Returns the change in the log density of the steps."""
    n_periods = len(path)
    centre, width = n_periods * (1.2 * rng.random() - 0.1), np.inf
    size = 4 / np.sqrt(n_periods)
    if step:
        width = 4 / step * 8 ** rng.random()
        size = 0.8 * step * np.sqrt(width)
    size, slope, change = size * rng.standard_normal(), 1 / width, 0.0
    for t in range(n_periods):
        bent[t] = path[t] + size * max(1 - abs(t - centre) * slope, 0.0)
    for t in range(n_periods - 1):
        change += (path[t + 1] - path[t]) ** 2 - (bent[t + 1] - bent[t]) ** 2
    return change / (2 * step**2) if step else 0.0


@lean
def _stretch(path: Floats, factor: float, bent: Floats) -> None:
    """About its mean."""
    mean = add_up(path) / len(path)
    for t in range(len(path)):
        bent[t] = mean + factor * (path[t] - mean)
