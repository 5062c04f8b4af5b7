"""Statistics for regressions that are split into regimes, or that grow row by row."""

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel, part
from tvpest._kernels.linalg import cholesky, dot, solve_lower, solve_upper
from tvpest._typing import Floats, Ints

#: Beyond this many bandwidths, the quadratic spectral kernel's weights are below 0.0003.
_REACH = 30


@kernel
def limit_statistics(sums: Floats, min_steps: int, max_breaks: int) -> Floats:
    """Draws × numbers of breaks: supF for a mean, given draws × steps × series of running sums."""
    n_draws, n, q = sums.shape[0], sums.shape[1] - 1, sums.shape[2]
    statistics, gains = np.empty((n_draws, max_breaks)), np.empty(n + 1)
    best = np.empty((max_breaks + 1, n + 1))
    for b in range(n_draws):
        if should_stop(b, n * n * (q + max_breaks)):
            break
        for stop in range(min_steps, n + 1):
            for start in range(stop - min_steps + 1):
                total = 0.0
                for i in range(q):
                    total += (sums[b, stop, i] - sums[b, start, i]) ** 2
                gains[start] = total / (stop - start)
            best[0, stop] = gains[0]
            for m in range(1, max_breaks + 1):
                most = -np.inf
                for start in range(m * min_steps, stop - min_steps + 1):
                    most = max(most, best[m - 1, start] + gains[start])
                best[m, stop] = most
        for m in range(1, max_breaks + 1):
            statistics[b, m - 1] = (best[m, n] - best[0, n]) / m
    return statistics


@kernel
def regime_covariances(scores: Floats, edges: Ints) -> Floats:
    """Of each regime's sum of `scores`, which have a row for each variable.

    It is Andrews and Monahan's (1992) estimate, as Bai and Perron use it: a VAR(1), and the
    quadratic spectral kernel on its residuals. A regime that is too short for that gets White's.
    """
    d, covs = len(scores), np.zeros((len(edges) - 1, len(scores), len(scores)))
    root, slope = np.empty((d, d)), np.empty((d, d))
    for j in range(len(covs)):
        first, stop, cov = edges[j], edges[j + 1], covs[j]
        n = stop - first
        is_short = n < 2 * d + 3
        for a in range(d):
            for b in range(d):
                cov[a, b] = dot(scores[a, first:stop], scores[b, first:stop]) * is_short
                root[a, b] = dot(scores[a, first : stop - 1], scores[b, first : stop - 1])
                slope[a, b] = dot(scores[a, first + 1 : stop], scores[b, first : stop - 1])
        if is_short:
            continue
        cholesky(root)
        white = np.empty((d, n - 1))
        for a in range(d):
            solve_lower(root, slope[a])
            solve_upper(root, slope[a])
            for t in range(n - 1):
                white[a, t] = scores[a, first + t + 1]
                for b in range(d):
                    white[a, t] -= slope[a, b] * scores[b, first + t]
        _add_spectrum(white, cov)
        for _ in range(2):  # once from each side
            _recolour(slope, cov)
        for a in range(d):
            for b in range(d):
                cov[a, b] *= n / (n - 1 - d)
    return covs


@part
def _add_spectrum(series: Floats, cov: Floats) -> None:
    """The bandwidth is from an AR(1) of each series (Andrews 1991)."""
    (d, n), curvature, total = series.shape, 0.0, 1e-300
    for a in range(d):
        before, across = dot(series[a, :-1], series[a, :-1]), dot(series[a, 1:], series[a, :-1])
        root = min(max(across / (before + 1e-300), -0.97), 0.97)
        left = dot(series[a, 1:], series[a, 1:]) - 2 * root * across + root**2 * before
        weight = left**2 / (1 - root) ** 4
        curvature, total = curvature + weight * 4 * root**2 / (1 - root) ** 4, total + weight
    width = max(1.3221 * (curvature / total * n) ** 0.2, 1e-3)
    for lag in range(min(int(_REACH * width) + 2, n)):
        angle = 1.2 * np.pi * lag / width
        weight = 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2 if lag else 0.5
        for a in range(d):
            for b in range(d):
                term = weight * dot(series[a, lag:], series[b, : n - lag])
                cov[a, b] += term
                cov[b, a] += term


@part
def _recolour(slope: Floats, matrix: Floats) -> None:
    """Overwrite `matrix` with the transpose of (I − `slope`)⁻¹ times it."""
    d = len(slope)
    root, work, result = np.zeros((d, d)), np.empty(d), np.empty((d, d))
    for a in range(d):
        for b in range(d):
            for c in range(d):
                root[a, b] += ((a == c) - slope[c, a]) * ((b == c) - slope[c, b])
    cholesky(root)
    for column in range(d):
        for a in range(d):
            work[a] = matrix[a, column]
            for c in range(d):
                work[a] -= slope[c, a] * matrix[c, column]
        solve_lower(root, work)
        solve_upper(root, work)
        for a in range(d):
            result[column, a] = work[a]
    for a in range(d):
        for b in range(d):
            matrix[a, b] = result[a, b]


@kernel
def recursive_residuals(X: Floats, Y: Floats) -> Floats:
    """Each row's standardised error from least squares on the earlier rows, for each column of Y.

    It is NaN in a row that first identifies a coefficient. The columns of X have unit size. Givens
    rotations keep the digits of trends.
    """
    (n, k), width = X.shape, X.shape[1] + Y.shape[1]
    triangle, row, residuals = np.zeros((k, width)), np.empty(width), np.empty(Y.shape)
    for t in range(n):
        if should_stop(t, k * width):
            break
        for j in range(width):
            row[j] = X[t, j] if j < k else Y[t, j - k]
        is_new = False
        for i in range(k):
            if triangle[i, i] == 0 and abs(row[i]) < 1e-9:
                continue
            is_new |= triangle[i, i] == 0
            length = np.hypot(triangle[i, i], row[i])
            keep, take = triangle[i, i] / length, row[i] / length
            for j in range(i, width):
                old = triangle[i, j]
                triangle[i, j], row[j] = keep * old + take * row[j], keep * row[j] - take * old
        for j in range(k, width):
            residuals[t, j - k] = np.nan if is_new else row[j]
    return residuals
