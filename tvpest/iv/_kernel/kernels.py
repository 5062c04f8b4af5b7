"""Weighted sums of the nearest rows."""

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import summing
from tvpest._typing import Floats


@summing
def near_sums(series: Floats, weights: Floats, first: int) -> Floats:
    """Series × the periods from `first` on. `weights` end with that of the period itself."""
    (n_series, n), reach = series.shape, len(weights)
    sums = np.zeros((n_series, n - first))
    for i in range(n_series):
        for t in range(first, n):
            if should_stop(t, reach):
                return sums
            count = min(reach, t + 1)
            rows, own, total = series[i, t + 1 - count : t + 1], weights[reach - count :], 0.0
            for s in range(count):
                total += rows[s] * own[s]
            sums[i, t - first] = total
    return sums
