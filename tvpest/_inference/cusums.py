"""Running sums of a regression's residuals: within a sample, and after it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from tvpest._inference.covariance import prewhitened_covariance
from tvpest._inference.instability import Regression, is_trending
from tvpest._inference.sieve import Sieve, sieve_order
from tvpest._kernels.regimes import recursive_residuals
from tvpest._kernels.sieve import sieve_covariance
from tvpest._typing import Floats, Ints

_N_BOOT, _BLOCK_SIZE = 999, 2**18


class Cusum(NamedTuple):
    values: Floats  #: the standardised running sum
    rows: Ints  #: of the regression, to which they belong
    order: int  #: of a bootstrap's autoregression
    draws: Floats | None


def boundary_shape(kind: str, n_values: int) -> Floats:
    """What the critical value is multiplied by. Brown, Durbin and Evans's lines triple."""
    return 1 + 2 * (kind == "recursive") * np.arange(1, n_values + 1) / n_values


def cusum_pvalue(kind: str, statistic: float) -> float:
    """Of a Brownian motion crossing those lines, or of a bridge crossing a constant."""
    if kind == "ols":
        return float(special.kolmogorov(statistic))
    x, below = statistic, special.ndtr
    if x < 0.3:  # where more terms of the series would be needed
        return 1 - 0.1465 * x
    crossings = np.exp(-4 * x**2) * (below(x) - below(-5 * x)) - np.exp(-16 * x**2) * below(-x)
    return float(2 * (below(-3 * x) + crossings))


def running_sum(regression: Regression, kind: str, cov: str) -> Cusum:
    """The limit distributions need independent errors of one variance.

    Least squares residuals also need a constant among the regressors, and no trend.
    """
    Y, X, _, periods = regression = regression.orthonormal()
    (n, k), order = X.shape, sieve_order(len(X)) if cov == "hac" else 0

    def run(errors: Floats) -> tuple[Floats, Ints, Floats]:
        """Of rows × samples: the running sums, their rows, and the errors around the peak."""
        left = errors - X @ (X.T @ errors)
        residuals, rows, scale = left, np.arange(n), np.sqrt(np.sum(left**2, axis=0) * n / (n - k))
        if kind == "recursive":
            residuals = recursive_residuals(
                np.ascontiguousarray(X) * n**0.5, np.ascontiguousarray(left)
            )
            residuals = residuals[rows := np.flatnonzero(~np.isnan(residuals[:, 0]))]
            scale = residuals.std(axis=0, ddof=1) * np.sqrt(len(rows))
        if order:  # a shift would pass for autocorrelation, so the likeliest is taken out
            sums, dates = left.cumsum(axis=0), np.arange(1, n + 1)[:, None]
            peak = np.argmax(
                sums[:-1] ** 2 / (dates * (n - dates + n / 7) + n * n / 7)[:-1], axis=0
            )
            step = (dates <= peak + 1) - (peak + 1) / n
            left = left - step * np.sum(step * left, axis=0) / np.sum(step**2, axis=0)
            variances = sieve_covariance(left.T[:, :, None].copy(), np.ones((n, 1, 1)), order)[0]
            scale = np.sqrt(variances[:, 0, 0] * len(rows) / n)
        return residuals.cumsum(axis=0) / np.maximum(scale, 1e-300), rows, left

    values, rows, residuals = run(Y)
    has_constant = np.sum(X.sum(axis=0) ** 2) > (1 - 1e-9) * n
    if cov == "unadjusted" and (
        kind == "recursive" or (has_constant and not is_trending(regression))
    ):
        return Cusum(values[:, 0], rows, 0, None)
    rng, shape = np.random.default_rng(0), boundary_shape(kind, len(rows))[:, None]
    sieve = Sieve.fit(residuals, periods, order).corrected(lambda errors: run(errors)[2], rng)
    blocks = np.array_split(np.arange(_N_BOOT), min(-(-_N_BOOT * n // _BLOCK_SIZE), _N_BOOT))
    draws = [np.abs(run(sieve.draw(len(b), rng)[:, :, 0].T)[0] / shape).max(axis=0) for b in blocks]
    return Cusum(values[:, 0], rows, order, np.sort(np.concatenate(draws)))


def monitoring_constant(level: float) -> float:
    """The c at which Chu, Stinchcombe and White's (1996) boundary holds with that probability."""
    return float(np.sqrt(special.chdtri(3, 1 - level)))


def monitoring_boundary(n_history: int, n_new: int, level: float) -> Floats:
    x = 1 + np.arange(1, n_new + 1) / n_history
    return np.sqrt(x * (x - 1) * (monitoring_constant(level) ** 2 + np.log(x / (x - 1))))


def long_run_scale(errors: Floats, n_rows: int, level: float) -> float:
    """For autocorrelated `errors`, whose missing periods are zero.

    A short history gives an estimate that is too low and very noisy. So the bias of its first
    autocorrelation is undone, and it is raised as a t quantile is above a normal one, for the
    effective number of rows. It is never below the plain standard deviation.
    """
    root = float(np.clip(errors[1:] @ errors[:-1] / (errors @ errors), -0.9, 0.9))
    unbiased = min(root + (1 + 3 * root) / n_rows, 0.95)
    variance = prewhitened_covariance(errors[:, None]).item() / n_rows
    variance *= (1 + unbiased) / (1 + root) * (1 - root) / (1 - unbiased)
    variance = max(variance, float(errors @ errors) / n_rows)
    df = max(n_rows * (1 - unbiased) / (1 + unbiased), 3)
    share = monitoring_constant(level) ** 2 / df
    return float(np.sqrt(variance * np.expm1(share) / share))
