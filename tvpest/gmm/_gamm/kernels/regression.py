"""The filter of a fitted `GaMMRegressor`, whose steps depend on the errors' variance."""

import numpy as np

from tvpest._kernels.dynamics import advance
from tvpest._kernels.errors import next_variance
from tvpest._kernels.jit import kernel
from tvpest._typing import Bools, Floats


@kernel
def regression_filter(
    rows: tuple[Floats, Floats, Floats, Floats, Bools],
    reach: Floats,
    implicit: bool,
    dynamics: tuple[Floats, Floats],
    garch: tuple[float, float, float],
    is_started: bool,
    scale: float,
    most_load: float,
    deviations: Floats,
    steps: Floats,
) -> Floats:
    """As `linear_filter`, but it returns the variances, with one for the period after.

    `rows` are the target, the control term, X, the directions and which rows are complete. `reach`
    is the load of the first-stage fits at a variance of 1. It can cut a step too, since a large
    instrument makes a large step whatever the regressor is. The variance waits for a complete row,
    unless it `is_started`.
    """
    (target, control, X, direction, observed), (gain, persistence) = rows, dynamics
    (n, k), past = X.shape, len(steps) - len(X)
    variances = np.empty(n + 1)
    variances[0] = garch[2]
    for t in range(n):
        error, pull, load = target[t], 1 / (variances[t] + implicit * reach[t]), 0.0
        for j in range(k):
            error -= X[t, j] * deviations[past + t, j]
            load += gain[0, j] * direction[t, j] * X[t, j] * pull
        load = max(abs(load), reach[t] * pull)
        if load > most_load:
            pull /= load
        for j in range(k):
            steps[past + t, j] = direction[t, j] * pull * error
        advance(deviations, steps, past + t, gain, persistence)
        square = ((error - control[t]) / scale) ** 2 if observed[t] and garch[0] else variances[t]
        is_started |= observed[t]
        variances[t + 1] = next_variance(
            variances[t], square, garch[0], garch[1] if is_started else 1.0
        )
    return variances
