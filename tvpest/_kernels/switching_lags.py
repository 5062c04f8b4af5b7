"""The sampler's step for the autoregression."""

import numpy as np

from tvpest._kernels.jit import part
from tvpest._kernels.linalg import cholesky, solve_lower, solve_upper
from tvpest._kernels.switching import REGIME, VOLATILITY
from tvpest._kernels.switching_model import Model, Position, path_deviations
from tvpest._typing import Floats


@part
def draw_lags(model: Model, position: Position, rng: np.random.Generator) -> None:
    """From the normal posterior, until a draw is allowed. After 30 failures nothing changes."""
    series, prior, paths, mixture = model.series, model.lags, position.paths, position.mixture
    slots, size, scales = prior.slots, len(prior.mean), position.scale
    labels, precisions = position.labels, position.precisions
    root, centre = np.zeros((size, size)), np.empty(size)
    for a in range(size):
        root[a, a], centre[a] = prior.sd[a] ** -2, prior.mean[a] / prior.sd[a] ** 2
    deviations = path_deviations(series, position.coef, paths)
    for t in range(len(deviations)):
        if series.usable[t]:
            regime, k = paths[REGIME, t], labels[t]
            scale = scales[regime, paths[VOLATILITY, t]]
            weight = precisions[t] / (scale * mixture[2, k]) ** 2
            for lag in range(slots.shape[1]):
                a, weighted = slots[regime, lag], weight * deviations[t - 1 - lag]
                centre[a] += weighted * (deviations[t] - scale * mixture[1, k])
                for other in range(lag + 1):
                    root[a, slots[regime, other]] += weighted * deviations[t - 1 - other]
    cholesky(root)
    solve_lower(root, centre)

    values, row = np.empty(size), np.empty(slots.shape[1])
    for _ in range(30):
        for a in range(size):
            values[a] = centre[a] + rng.standard_normal()
        solve_upper(root, values)
        is_allowed = True
        for regime in range(len(slots)):
            for lag in range(len(row)):
                row[lag] = values[slots[regime, lag]]
            if prior.ordered and regime and row[0] <= values[slots[regime - 1, 0]]:
                is_allowed = False
            is_allowed = is_allowed and is_stationary(row)
        if is_allowed:
            for regime in range(len(slots)):
                for lag in range(len(row)):
                    position.ar[regime, lag] = values[slots[regime, lag]]
            return


@part
def is_stationary(ar: Floats) -> bool:
    """Whether every partial autocorrelation is within (−1, 1)."""
    for order in range(len(ar), 0, -1):
        last, longer = ar[order - 1], ar
        if abs(last) >= 1:
            return False
        ar = np.empty(order - 1)
        for lag in range(order - 1):
            ar[lag] = (longer[lag] + last * longer[order - 2 - lag]) / (1 - last**2)
    return True
