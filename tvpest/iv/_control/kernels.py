"""Weighted sums over a moving window, at a cost that does not depend on its width."""

import numpy as np

from tvpest._kernels.jit import kernel
from tvpest._typing import Bools, Floats


@kernel
def add_past(values: Floats, width: float, backward: bool, out: Floats) -> None:
    """Add Σ (1 − d²/width²) values[t − d], over 0 < d < width, to each out[t].

    A running sum that drops its oldest term keeps the rounding error of every outlier that it
    has passed, and can turn a variance negative. So time is cut into blocks as long as the
    window. A window is then the end of one block and the start of the next, and each part is
    built up from the cut, by additions alone. With `backward`, time runs the other way.
    """
    n_periods, n_columns = values.shape
    length = min(int(width), n_periods)
    if length == 0:
        return
    origin, step = (n_periods - 1, -1) if backward else (0, 1)
    unit, spare = 1 / width**2, width - length
    for j in range(n_columns):
        for cut in range(0, n_periods, length):
            total = moment = ramp = 0.0
            for n in range(min(length, n_periods - cut)):
                t = origin + step * (cut + n)
                ramp += moment
                out[t, j] += ((width - n) * (width + n) * total + n * moment + ramp) * unit
                total += values[t, j]
                moment += n * values[t, j]
            if cut == 0:
                continue
            total = moment = ramp = moment_ramp = 0.0
            for back in range(1, length + 1):
                value, n = values[origin + step * (cut - back), j], length - back
                ramp += total
                moment_ramp += moment
                total += value
                moment += back * value
                if cut + n < n_periods:
                    part = (width + n) * (ramp + spare * total) + moment_ramp + spare * moment
                    out[origin + step * (cut + n), j] += part * unit


@kernel
def exponential_average(values: Floats, observed: Bools, decay: float, start: Floats) -> Floats:
    """Row t is the average before period t, so there is one row more than in `values`."""
    out = np.empty((len(values) + 1, len(start)))
    for j in range(len(start)):
        out[0, j] = start[j]
    for t in range(len(values)):
        for j in range(len(start)):
            moved = decay * out[t, j] + (1 - decay) * values[t, j]
            out[t + 1, j] = moved if observed[t] else out[t, j]
    return out
