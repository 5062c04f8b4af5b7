"""Errors that remember: a variance that follows their squares, and an autoregression."""

import numpy as np

from tvpest._kernels.jit import inline, kernel
from tvpest._typing import Bools, Floats


@inline
def next_variance(variance: float, square: float, gain: float, persistence: float) -> float:
    """GARCH(1, 1), relative to the long-run variance. An unseen `square` is the variance itself."""
    return 1 + persistence * (variance - 1) + gain * (square - variance)


@kernel
def follow_squares(
    squares: Floats, observed: Bools, first: float, gain: float, persistence: float
) -> tuple[Floats, Floats]:
    """The variance in each period and the one after, and its slopes in the gain and persistence.

    The `first` waits for the first row that is observed.
    """
    n, is_started = len(squares), False
    variances, slopes = np.empty(n + 1), np.zeros((n + 1, 2))
    variances[0] = first
    for t in range(n):
        is_started |= observed[t]
        if not is_started:
            variances[t + 1] = first
            continue
        square, kept = variances[t], persistence
        if observed[t]:
            square, kept = squares[t], persistence - gain
        variances[t + 1] = next_variance(variances[t], square, gain, persistence)
        slopes[t + 1, 0] = kept * slopes[t, 0] + square - variances[t]
        slopes[t + 1, 1] = kept * slopes[t, 1] + variances[t] - 1
    return variances, slopes


@kernel
def recur(values: Floats, weights: Floats) -> None:
    """Add to each value its row of `weights` times the results before it, the latest first."""
    for t in range(len(values)):
        for lag in range(min(weights.shape[1], t)):
            values[t] += weights[t, lag] * values[t - lag - 1]
