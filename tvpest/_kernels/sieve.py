"""Autoregressions of many bootstrap samples' errors. Arrays are samples × periods × errors."""

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel, lean
from tvpest._typing import Floats


@kernel
def recolour(shocks: Floats, ar: Floats) -> None:
    """Turn each error's shocks into its autoregression, in place. `ar` is errors × lags."""
    n_samples, n, r = shocks.shape
    for b in range(n_samples):
        for t in range(n):
            for a in range(r):
                for lag in range(min(ar.shape[1], t)):
                    shocks[b, t, a] += ar[a, lag] * shocks[b, t - lag - 1, a]


@kernel
def sieve_covariance(errors: Floats, weights: Floats, order: int) -> tuple[Floats, Floats]:
    """Each sample's covariance of Σ weights × errors, and its autoregressions.

    That sum is also one of uncorrelated shocks, each times the weights of all the periods that it
    reaches (West 1997). `weights` is periods × errors × sums. `errors` become their shocks.
    """
    (n_samples, n, r), q = errors.shape, weights.shape[2]
    covs, ar = np.zeros((n_samples, q, q)), np.zeros((n_samples, r, order))
    reach, term, work = np.zeros((n + order, r, q)), np.empty(q), np.empty((2, order + 1))
    for b in range(n_samples):
        if should_stop(b, n * r * q * (order + q)):
            break
        for a in range(r):
            _yule_walker(errors[b, :, a], ar[b, a], work)
        for t in range(n - 1, -1, -1):
            for i in range(q):
                term[i] = 0.0
            for a in range(r):
                for lag in range(min(order, t)):
                    errors[b, t, a] -= ar[b, a, lag] * errors[b, t - lag - 1, a]
                for i in range(q):
                    total = weights[t, a, i]
                    for lag in range(order):
                        total += ar[b, a, lag] * reach[t + lag + 1, a, i]
                    reach[t, a, i] = total
                    term[i] += total * errors[b, t, a]
            for i in range(q):
                for j in range(q):
                    covs[b, i, j] += term[i] * term[j]
    return covs, ar


@lean
def _yule_walker(series: Floats, ar: Floats, work: Floats) -> None:
    """Fill `ar` by Levinson's recursion. The result is always stationary."""
    for lag in range(len(ar) + 1):
        total = 0.0
        for t in range(lag, len(series)):
            total += series[t] * series[t - lag]
        work[0, lag] = total
    variance = work[0, 0]
    for lag in range(len(ar)):
        left = work[0, lag + 1]
        for i in range(lag):
            left -= ar[i] * work[0, lag - i]
            work[1, i] = ar[lag - 1 - i]
        ar[lag] = left / variance if variance > 0 else 0.0
        for i in range(lag):
            ar[i] -= ar[lag] * work[1, i]
        variance *= 1 - ar[lag] ** 2
