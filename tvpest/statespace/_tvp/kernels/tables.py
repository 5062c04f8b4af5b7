"""Stability statistics simulated under drift, for the median-unbiased estimator."""

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel
from tvpest._typing import Floats

KINDS = ("nyblom", "mean", "exp", "sup")


@kernel
def simulate_statistics(
    kind: int, lambdas: Floats, n_rows: int, df: int, n_draws: int, rng: np.random.Generator
) -> Floats:
    """Draws × `lambdas`, for `df` means of `n_rows` errors that drift by λ / n_rows a period.

    Past 500 rows, a step stands for a block of them. Every sum of squares is a quadratic in λ, so
    one sample serves all of `lambdas`. The Wald statistics trim 15%.
    """
    n = min(n_rows, 500)
    first = max(int(0.15 * n), 1)
    statistics = np.zeros((n_draws, len(lambdas)))
    noise, walk, sums, total = np.empty(n), np.empty(n), np.empty((3, n)), np.empty(3)
    wald = np.empty(n - 2 * first + 1)
    for draw in range(n_draws):
        if should_stop(draw, n * (20 * df + 5 * len(lambdas))):
            break
        sums[:], total[:] = 0.0, 0.0
        total[0] = 2 * rng.standard_gamma((n_rows - n) / 2) if n_rows > n else 0.0
        for dimension in range(df):
            level = 0.0
            for t in range(n):
                level += rng.standard_normal() / n
                noise[t], walk[t] = rng.standard_normal(), level
            mean_noise, mean_walk, left, right = noise.mean(), walk.mean(), 0.0, 0.0
            for t in range(n - 1, -1, -1):  # sums[:, t] is for the rows from t on
                e, w = noise[t] - mean_noise, walk[t] - mean_walk
                left, right = left + e, right + w
                weight = n / max(t * (n - t), 1) if kind else 1 / n**2
                sums[0, t] += weight * left * left
                sums[1, t] += weight * 2 * left * right
                sums[2, t] += weight * right * right
                total[0] += e * e * (dimension == 0)  # the dimensions share their rows
                total[1] += 2 * e * w
                total[2] += w * w
        a, b, c = sums[0].sum(), sums[1].sum(), sums[2].sum()
        for i, size in enumerate(lambdas):
            squares = max(total[0] + size * (total[1] + size * total[2]), 1e-8)
            if kind == 0:
                statistics[draw, i] = (n_rows - 1) * (a + size * (b + size * c)) / squares
                continue
            for j in range(len(wald)):
                t = first + j
                explained = sums[0, t] + size * (sums[1, t] + size * sums[2, t])
                wald[j] = max(n_rows - 1 - df, 1) * explained / max(squares - explained, 1e-8)
            largest, mean = 0.0, 0.0
            for value in wald:
                largest, mean = max(largest, value), mean + value / len(wald)
            if kind == 2:
                mean = 0.0
                for value in wald:
                    mean += np.exp((value - largest) / 2) / len(wald)
                mean = largest / 2 + np.log(mean)
            statistics[draw, i] = largest if kind == 3 else mean
    return statistics
