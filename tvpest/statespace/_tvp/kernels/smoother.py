"""The backward pass that goes with the filter for random-walk coefficients."""

import numpy as np

from tvpest._kernels.jit import inline, kernel
from tvpest._typing import Bools, Floats


@kernel
def smoothing_weights(
    loadings: Floats,
    errors: Floats,
    variances: Floats,
    observed: Bools,
    ar: Floats,
    persistence: Floats,
    covs: Floats,
) -> tuple[Floats, Floats]:
    """The r and N of Durbin and Koopman (2012, section 4.4), for each period.

    Given all of the rows, the state has the mean a + P r and the covariance P − P N P.
    """
    (n, n_columns), size, width = errors.shape, covs.shape[1], loadings.shape[1]
    all_r, all_N = np.empty((n, size, n_columns)), np.empty((n, size, size))
    r, N, gain = np.zeros((size, n_columns)), np.zeros((size, size)), np.empty(size)
    for t in range(n - 1, -1, -1):
        for i in range(len(persistence)):
            for c in range(n_columns):
                r[i, c] *= persistence[i]
            for j in range(size):
                N[i, j] *= persistence[i]
                N[j, i] *= persistence[i]
        if len(ar):
            _retreat(ar, r)
            _retreat(ar, N)
            _retreat(ar, N.T)
        if observed[t]:
            z = loadings[t]
            for i in range(size):
                gain[i] = 0.0
                for j in range(width):
                    gain[i] += covs[t, i, j] * z[j] / variances[t]
            _discount(z, gain, r)
            _discount(z, gain, N)
            _discount(z, gain, N.T)
            for i in range(width):
                for c in range(n_columns):
                    r[i, c] += z[i] * errors[t, c] / variances[t]
                for j in range(width):
                    N[i, j] += z[i] * z[j] / variances[t]
        for i in range(size):
            for c in range(n_columns):
                all_r[t, i, c] = r[i, c]
            for j in range(size):
                all_N[t, i, j] = N[i, j]
    return all_r, all_N


@inline
def _retreat(ar: Floats, matrix: Floats) -> None:
    """Multiply by the transpose of the transition, which moves only the last rows."""
    first = len(matrix) - len(ar)
    for c in range(matrix.shape[1]):
        newest = matrix[first, c]
        for lag in range(len(ar)):
            older = matrix[first + lag + 1, c] if lag + 1 < len(ar) else 0.0
            matrix[first + lag, c] = ar[lag] * newest + older


@inline
def _discount(z: Floats, gain: Floats, matrix: Floats) -> None:
    """Multiply by I − z gain'."""
    for c in range(matrix.shape[1]):
        total = 0.0
        for i in range(len(gain)):
            total += gain[i] * matrix[i, c]
        for i in range(len(z)):
            matrix[i, c] -= z[i] * total
