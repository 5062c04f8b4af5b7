"""The influence function of linear GMM, from moving averages of the second moments."""

import numpy as np

from tvpest._kernels.jit import kernel
from tvpest._typing import Bools, Floats

#: A local moment matrix is kept above this share of the sample's, in every direction.
FLOOR = 0.25


@kernel
def local_directions(
    Z: Floats, X: Floats, observed: Bools, decay: float, static: Floats, zz: Floats, zx: Floats
) -> Floats:
    """Row t is (G'ΩG)⁻¹G'Ωz[t] (Creal et al. 2018, equation 8), with G = zx and Ω = zz⁻¹.

    `zz` and `zx` are the averages before the first row, and are moved on in place. The columns
    must be rotated so that over the sample Z'Z/n = I and ``static`` = Z'X/n has orthonormal
    columns. Row t uses the averages up to t − 1, moved toward the sample's, a tenth at a time,
    until they are clear of singular.
    """
    n, k = X.shape
    m = Z.shape[1]
    directions = np.zeros((n, k))
    factor, solved, inner = np.empty((m, m)), np.empty((m, k + 1)), np.empty((k, k))
    for t in range(n):
        if not observed[t]:
            continue
        share = _local_share(static, zz, zx, factor, inner)
        for a in range(m):
            for b in range(m):
                factor[a, b] = share * zz[a, b] + (1 - share) * (a == b)
            for j in range(k):
                solved[a, j] = share * zx[a, j] + (1 - share) * static[a, j]
            solved[a, k] = Z[t, a]
        _project(factor, solved, inner, directions[t])

        for a in range(m):
            for b in range(m):
                zz[a, b] += (1 - decay) * (Z[t, a] * Z[t, b] - zz[a, b])
            for j in range(k):
                zx[a, j] += (1 - decay) * (Z[t, a] * X[t, j] - zx[a, j])
    return directions


@kernel
def _local_share(static: Floats, zz: Floats, zx: Floats, outer: Floats, inner: Floats) -> float:
    """The largest weight on the local averages that keeps them above the floor."""
    m, k = zx.shape
    for tenths in range(10, 0, -1):
        share = tenths / 10
        shift = 1 - share - FLOOR
        for a in range(m):
            for b in range(a + 1):
                outer[a, b] = share * zz[a, b] + shift * (a == b)
        # Measured along the sample's G, so that the local one can neither vanish nor turn round.
        for i in range(k):
            for j in range(i + 1):
                along = 0.0
                for a in range(m):
                    along += 0.5 * (static[a, i] * zx[a, j] + static[a, j] * zx[a, i])
                inner[i, j] = share * along + shift * (i == j)
        if _cholesky(inner) and _cholesky(outer):
            return share
    return 0.0


@kernel
def _project(cov: Floats, columns: Floats, inner: Floats, out: Floats) -> None:
    """Generalised least squares of the last of `columns` on the others. All are overwritten."""
    m, k = len(cov), len(out)
    _cholesky(cov)
    for j in range(k + 1):
        for a in range(m):
            for b in range(a):
                columns[a, j] -= cov[a, b] * columns[b, j]
            columns[a, j] /= cov[a, a]
    for i in range(k):
        for j in range(i + 1):
            inner[i, j] = 0.0
            for a in range(m):
                inner[i, j] += columns[a, i] * columns[a, j]
        for a in range(m):
            out[i] += columns[a, i] * columns[a, k]
    _cholesky(inner)
    for i in range(k):
        for j in range(i):
            out[i] -= inner[i, j] * out[j]
        out[i] /= inner[i, i]
    for i in range(k - 1, -1, -1):
        for j in range(i + 1, k):
            out[i] -= inner[j, i] * out[j]
        out[i] /= inner[i, i]


@kernel
def _cholesky(matrix: Floats) -> bool:
    """Factor the lower triangle in place; False if the matrix is not positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for inner in range(j):
                total -= matrix[i, inner] * matrix[j, inner]
            if i > j:
                matrix[i, j] = total / matrix[j, j]
            elif total > 0:
                matrix[i, i] = np.sqrt(total)
            else:
                return False
    return True
