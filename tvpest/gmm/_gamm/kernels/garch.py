"""The GaMM(1, 1) filter of a variance, which is GARCH(1, 1), with its exact derivatives."""

import numpy as np

from tvpest._kernels.jit import kernel
from tvpest._typing import Bools, Floats


@kernel
def garch_path(
    errors: Floats, observed: Bools, long_run: float, gain: float, persistence: float
) -> tuple[Floats, Floats, float, float]:
    """f[t+1] = long_run + persistence (f[t] − long_run) + gain (errors[t]² − f[t]), from f[-1] = 1.

    Returns f, its derivatives by the series' mean and the three parameters, and its least and
    largest values. In a missing period f is given as one, with no derivatives.
    """
    variance, slopes = np.ones(len(errors)), np.zeros((4, len(errors)))
    f = least = most = long_run + persistence * (1 - long_run)
    by_mean, by_long_run, by_gain, by_persistence = 0.0, 1 - persistence, 0.0, 1 - long_run
    for t in range(len(errors)):
        step, kept = 0.0, persistence
        if observed[t]:
            variance[t], step, kept = f, errors[t] ** 2 - f, persistence - gain
            slopes[0, t], slopes[1, t] = by_mean, by_long_run
            slopes[2, t], slopes[3, t] = by_gain, by_persistence
        by_mean = kept * by_mean - 2 * gain * errors[t]
        by_long_run = kept * by_long_run + 1 - persistence
        by_gain = kept * by_gain + step
        by_persistence = kept * by_persistence + f - long_run
        f = long_run + persistence * (f - long_run) + gain * step
        least, most = min(least, f), max(most, f)
    return variance, slopes, least, most
