"""The passes that give the exact gradient of a random-walk regression's likelihood.

The walks start from zero with independent steps, and the noise is white. If V is the covariance of
the outcomes, the Kalman filter multiplies by a root of V⁻¹ and the smoother by its transpose.
"""

import numpy as np

from tvpest._kernels.jit import kernel, summing
from tvpest._kernels.random_walks import Gains
from tvpest._typing import Floats


@summing
def orthonormalise(rows: Floats) -> Floats:
    """Modified Gram-Schmidt, in place. Returns the log of the length that each row had left."""
    logs = np.empty(len(rows))
    for i in range(len(rows)):
        row, squares = rows[i], 0.0
        for t in range(len(row)):
            squares += row[t] ** 2
        inverse, logs[i] = 1 / np.sqrt(squares), np.log(squares) / 2
        for t in range(len(row)):
            row[t] *= inverse
        for j in range(i + 1, len(rows)):
            later, product = rows[j], 0.0
            for t in range(len(row)):
                product += row[t] * later[t]
            for t in range(len(row)):
                later[t] -= product * row[t]
    return logs


@kernel
def smooth_shocks(gains: Gains, basis: Floats) -> tuple[Floats, Floats, Floats]:
    """The disturbance smoother of Koopman and Shephard (1992), for the noise and each walk.

    `basis` is the whitened regressors and then the outcome, made orthonormal. Take the outcome's
    smoothed shocks ÷ their variance. Returns periods × shocks of what those add to the outcome,
    their sums of squares, and the sums expected when its innovations have unit variance.
    """
    (X, gain, weight), (n, width), m = gains, basis.shape, gains.X.shape[1]
    shocks, seen, expected = np.empty((n, 1 + m)), np.zeros(1 + m), np.zeros(1 + m)
    r, N, pulled = np.zeros((width, m)), np.zeros((m, m)), np.empty(m)
    for t in range(n - 1, -1, -1):
        variance = weight[t] ** 2
        for i in range(m):
            total = 0.0
            for j in range(m):
                total += N[i, j] * gain[t, j]
            pulled[i], variance = total, variance + gain[t, i] * total
        expected[0] += variance
        for i in range(m):
            own, x = variance * X[t, i] - pulled[i], X[t, i]
            for j in range(m):
                N[i, j] += own * X[t, j] - x * pulled[j]
            expected[1 + i] += N[i, i]
        for c in range(width):
            error, fitted = weight[t] * basis[t, c], 1.0 if c < width - 1 else 0.0
            for i in range(m):
                error -= gain[t, i] * r[c, i]
            for i in range(m):
                r[c, i] += X[t, i] * error
                expected[1 + i] -= fitted * r[c, i] ** 2  # the regression takes up this much
            expected[0] -= fitted * error**2
        shocks[t, 0], seen[0] = error, seen[0] + error**2
        for i in range(m):
            shocks[t, 1 + i] = r[width - 1, i]
    for i in range(m):
        walk = 0.0
        for t in range(n):
            walk, seen[1 + i] = walk + shocks[t, 1 + i], seen[1 + i] + shocks[t, 1 + i] ** 2
            shocks[t, 1 + i] = X[t, i] * walk
    return shocks, seen, expected
