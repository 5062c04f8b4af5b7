"""The influence function of GMM, from moving averages of the second moments."""

import numpy as np

from tvpest._kernels.jit import inline, kernel
from tvpest._typing import Bools, Floats

#: A local moment matrix is kept above this share of the sample's, in every direction.
FLOOR = 0.25
#: A smooth floor starts to act this far above it.
_BLEND = 0.05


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
        if observed[t]:
            share = _share_in_tenths(static, zz, zx, factor, inner)
            project(Z[t], share, static, zz, zx, factor, solved, inner, directions[t : t + 1])
            remember(Z[t], X[t : t + 1], decay, zz, zx)
    return directions


@inline
def remember(z: Floats, slopes: Floats, decay: float, zz: Floats, zx: Floats) -> None:
    """Equation 26. `slopes` has a row per error, and `zx` a block of rows for each."""
    m = len(z)
    for a in range(m):
        for b in range(m):
            zz[a, b] += (1 - decay) * (z[a] * z[b] - zz[a, b])
        for i in range(len(slopes)):
            for j in range(zx.shape[1]):
                zx[i * m + a, j] += (1 - decay) * (z[a] * slopes[i, j] - zx[i * m + a, j])


@kernel
def _share_in_tenths(static: Floats, zz: Floats, zx: Floats, outer: Floats, inner: Floats) -> float:
    """The largest weight on the local averages that keeps them above the floor."""
    for tenths in range(10, 0, -1):
        share = tenths / 10
        level = 1 - (1 - FLOOR) / share
        _align(static, zx, inner)
        if _is_above(inner, level, inner) and _is_above(zz, level, outer):
            return share
    return 0.0


@inline
def smooth_share(
    static: Floats, zz: Floats, zx: Floats, outer: Floats, inner: Floats, along: Floats
) -> float:
    """The same weight, as a smooth function of the averages, which depend on the parameters.

    The last three arguments are working space.
    """
    _align(static, zx, along)
    least = _least_eigenvalue(zz, FLOOR + _BLEND, outer)
    least = _least_eigenvalue(along, least, inner)
    if least >= FLOOR + _BLEND:
        return 1.0
    kept = FLOOR + max(least - FLOOR + _BLEND, 0.0) ** 2 / (4 * _BLEND)
    return (1 - kept) / (1 - least)


@inline
def _align(static: Floats, zx: Floats, out: Floats) -> None:
    """The local G measured along the sample's, so that it can neither vanish nor turn round."""
    for i in range(len(out)):
        for j in range(i + 1):
            along = 0.0
            for a in range(len(zx)):
                along += 0.5 * (static[a, i] * zx[a, j] + static[a, j] * zx[a, i])
            out[i, j] = along


@inline
def _least_eigenvalue(matrix: Floats, most: float, work: Floats) -> float:
    """Of a symmetric matrix given by its lower triangle, or `most` if that is less."""
    lower = upper = most
    for i in range(len(matrix)):
        radius = 0.0
        for j in range(len(matrix)):
            radius += abs(matrix[max(i, j), min(i, j)]) * (i != j)
        lower, upper = min(lower, matrix[i, i] - radius), min(upper, matrix[i, i])
    if lower < upper and not _is_above(matrix, upper, work):
        for _ in range(52):
            middle = (lower + upper) / 2
            lower, upper = (middle, upper) if _is_above(matrix, middle, work) else (lower, middle)
    return upper


@kernel
def _is_above(matrix: Floats, level: float, work: Floats) -> bool:
    """Whether every eigenvalue is."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            work[i, j] = matrix[i, j] - level * (i == j)
    return _cholesky(work)


@inline
def project(
    z: Floats,
    share: float,
    static: Floats,
    zz: Floats,
    zx: Floats,
    factor: Floats,
    solved: Floats,
    inner: Floats,
    out: Floats,
) -> None:
    """Row i of `out` becomes the step per unit of error i, with this `share` of local averages.

    That is generalised least squares of z on G. The three arguments before it are working space.
    """
    m, (n_errors, k) = len(z), out.shape
    for a in range(m):
        for b in range(a + 1):
            factor[a, b] = share * zz[a, b] + (1 - share) * (a == b)
    _cholesky(factor)
    for first in range(0, n_errors * m, m):
        for a in range(m):
            row = first + a
            for j in range(k + 1):
                value = share * zx[row, j] + (1 - share) * static[row, j] if j < k else z[a]
                for b in range(a):
                    value -= factor[a, b] * solved[first + b, j]
                solved[row, j] = value / factor[a, a]
    for i in range(k):
        for j in range(i + 1):
            inner[i, j] = 0.0
            for row in range(n_errors * m):
                inner[i, j] += solved[row, i] * solved[row, j]
    _cholesky(inner)
    for error in range(n_errors):
        for i in range(k):
            value = 0.0
            for row in range(error * m, (error + 1) * m):
                value += solved[row, i] * solved[row, k]
            for j in range(i):
                value -= inner[i, j] * out[error, j]
            out[error, i] = value / inner[i, i]
        for i in range(k - 1, -1, -1):
            for j in range(i + 1, k):
                out[error, i] -= inner[j, i] * out[error, j]
            out[error, i] /= inner[i, i]


@inline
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
