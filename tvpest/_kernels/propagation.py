"""Linear recursions whose transition depends on whether a period was observed."""

import numpy as np

from tvpest._kernels.jit import kernel
from tvpest._typing import Bools, Floats


@kernel
def propagate(transitions: Floats, observed: Bools, added: Floats, is_covariance: bool) -> Floats:
    """x[t] = A x[t−1] + added[t], from zero; or A x[t−1] A' + added[t] for a covariance.

    A is the second of `transitions` in an observed period, and otherwise the first.
    """
    (n, m, width), result = added.shape, added.copy()
    moved = np.empty((m, width))
    for t in range(1, n):
        which = 1 if observed[t] else 0
        for i in range(m):
            for c in range(width):
                moved[i, c] = 0.0
                for j in range(m):
                    moved[i, c] += transitions[which, i, j] * result[t - 1, j, c]
        for i in range(m):
            for c in range(width):
                if is_covariance:
                    for j in range(m):
                        result[t, i, c] += moved[i, j] * transitions[which, c, j]
                else:
                    result[t, i, c] += moved[i, c]
    return result
