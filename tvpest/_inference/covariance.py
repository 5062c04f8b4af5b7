"""Covariances of estimates, from each row's influence on them.

An estimate's error is, to first order, a sum over rows of influences. Every sandwich in the
package is the long-run variance of such a sum, which lets one stage feed the next.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvpest._checks import is_integer
from tvpest._typing import Bools, Floats

#: Eigenvalues of a correlation matrix below this share of the largest count as zero.
_RANK_TOLERANCE = 1e-11


def check_hac_lags(hac_lags: Any) -> None:
    is_auto = isinstance(hac_lags, str) and hac_lags == "auto"
    if not is_auto and not (is_integer(hac_lags) and hac_lags >= 0):
        raise ValueError(f"hac_lags must be 'auto' or a non-negative integer; got {hac_lags!r}.")


def resolve_lags(hac_lags: int | str, series: Floats) -> int:
    """The number of lags that the ``hac_lags`` argument stands for."""
    return min(newey_west_lags(series) if isinstance(hac_lags, str) else hac_lags, len(series) - 1)


def newey_west_lags(series: Floats) -> int:
    """The Newey-West (1994) lag for the Bartlett kernel.

    They add the columns up, which depends on each one's units and sign. Here the
    autocovariances of the whitened columns are added instead. For one column it is the same.
    """
    n_rows = len(series)
    white = series @ inverse_root(series.T @ series).T
    pilot = np.arange(1, min(int(4 * (n_rows / 100) ** (2 / 9)), n_rows - 1) + 1)
    autocovariances = np.array([np.vdot(white[lag:], white[:-lag]) for lag in pilot])
    level = white.shape[1] + 2 * autocovariances.sum()
    slope = 2 * pilot @ autocovariances
    if level == 0:
        return 0
    return min(int(1.1447 * (n_rows * (slope / level) ** 2) ** (1 / 3)), n_rows - 1)


def long_run_covariance(series: Floats, lags: int) -> Floats:
    """The covariance of the column sums, with Bartlett weights and no centring.

    A missing period is a row of zeros, so that lags keep their meaning.
    """
    # Two rows j apart share lags + 1 - j windows of that length, which is the Bartlett weight.
    # The cost is then the same for any lag, and the result is positive semi-definite.
    padding = np.zeros((lags + 1, series.shape[1]))
    totals = np.cumsum(np.vstack([padding, series, padding[1:]]), axis=0)
    windows = totals[lags + 1 :] - totals[: -lags - 1]
    return windows.T @ windows / (lags + 1)


def inverse_root(cov: Floats) -> Floats:
    """A matrix R, with a row per dimension of full rank, such that R'R inverts `cov`."""
    scale = np.sqrt(np.diag(cov))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    keep = values > _RANK_TOLERANCE * values.max(initial=0)
    return (vectors[:, keep] / np.sqrt(values[keep])).T / scale


def invert_curvature(curvature: Floats) -> Floats | None:
    """The inverse of a criterion's Hessian; None unless it is safely positive definite."""
    if not np.isfinite(curvature).all() or (np.diag(curvature) <= 0).any():
        return None
    root = inverse_root((curvature + curvature.T) / 2)
    return root.T @ root if len(root) == len(curvature) else None


def differentiate(function: Callable[[Floats], Floats], point: Floats, widths: Floats) -> Floats:
    """Central differences, with a column for each coordinate whose width is not zero."""
    columns = []
    for j in np.flatnonzero(widths):
        above, below = point.copy(), point.copy()
        width = max(widths[j], 1e-12 * abs(point[j]))
        above[j] += width
        below[j] -= width
        columns.append((function(above) - function(below)) / (above[j] - below[j]))
    return np.column_stack(columns)


def second_step_influence(
    gradient: Callable[[Floats, Floats], Floats],
    first: Floats,
    second: Floats,
    free: Bools,
    *,
    scores: Floats,
    first_influence: Floats,
    curvature: Floats,
) -> Floats:
    """Each row's influence on estimates that minimise a criterion, given earlier estimates.

    ``gradient(first, second)`` is the criterion's, and `scores` are its terms row by row.
    `curvature` stands in where the Hessian is not positive definite, as it need not be at the
    edge of the allowed region. The influence is zero on coordinates that are not `free`, and
    NaN on the others if they are not identified.
    """
    influence = np.zeros(scores.shape)
    if not free.any():
        return influence
    # A thousandth of a standard error is clear of both rounding and the next derivative.
    widths = free * 1e-3 / np.sqrt(np.maximum(curvature.diagonal(), 100))
    inverse = invert_curvature(differentiate(lambda p: gradient(first, p)[free], second, widths))
    if inverse is None:
        inverse = invert_curvature(curvature[np.ix_(free, free)])
    total = scores[:, free]
    if first.size:
        widths = np.maximum(1e-3 * np.linalg.norm(first_influence, axis=0), 1e-12)
        cross = differentiate(lambda p: gradient(p, second)[free], first, widths)
        total = total + first_influence @ cross.T
    influence[:, free] = np.nan if inverse is None else -total @ inverse
    return influence
