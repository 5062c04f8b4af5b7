"""Normal and Student-t errors as one family.

`inverse_df` is the reciprocal of the degrees of freedom, so that zero is the normal. The likelihood
is much closer to quadratic in it.
"""

import numpy as np
from scipy import special

from tvpest._typing import Floats

_LOG_2PI = float(np.log(2 * np.pi))


def log_density(errors: Floats, scale: float, inverse_df: float) -> Floats:
    squares = (errors / scale) ** 2
    if inverse_df == 0:
        return -0.5 * (_LOG_2PI + squares) - np.log(scale)
    df = 1 / inverse_df
    constant = -special.betaln(0.5, df / 2) - 0.5 * np.log(df) - np.log(scale)
    return constant - 0.5 * (df + 1) * np.log1p(inverse_df * squares)


def weights(errors: Floats, scale: float, inverse_df: float) -> Floats:
    """How much the likelihood heeds each error: 1 for the normal, near 0 for a t outlier."""
    return (1 + inverse_df) / (1 + inverse_df * (errors / scale) ** 2)


def inverse_df_score(errors: Floats, scale: float, inverse_df: float) -> Floats:
    """The derivative of the log density with respect to a positive `inverse_df`."""
    df, squares = 1 / inverse_df, (errors / scale) ** 2
    constant = special.digamma((df + 1) / 2) - special.digamma(df / 2) - inverse_df
    by_df = (
        constant
        - np.log1p(inverse_df * squares)
        + inverse_df * weights(errors, scale, inverse_df) * squares
    )
    return -0.5 * df**2 * by_df


def information(inverse_df: float) -> tuple[float, Floats]:
    """One row's Fisher information: on the error ÷ scale, and on (log scale, tail)."""
    if inverse_df == 0:
        return 1.0, np.diag([2.0, 0.0])
    df = 1 / inverse_df
    on_df = (special.zeta(2, df / 2) - special.zeta(2, (df + 1) / 2)) / 4
    on_df -= (df + 5) / (2 * df * (df + 1) * (df + 3))
    cross = 2 * df**2 / ((df + 1) * (df + 3))
    return (df + 1) / (df + 3), np.array([[2 * df / (df + 3), cross], [cross, df**4 * on_df]])


def half_width(level: float, scale: float, inverse_df: float, normal_variance: Floats) -> Floats:
    """Of the central interval for the error plus an independent normal term."""
    upper = (1 + level) / 2
    if inverse_df == 0:
        return special.ndtri(upper) * np.sqrt(scale**2 + normal_variance)
    # A t is a normal whose precision is a gamma variable. Average over that precision's
    # quantiles, with nodes crowded toward the small ones, which make the tails.
    nodes, node_weights = np.polynomial.legendre.leggauss(64)
    roots = (nodes + 1) / 2
    precision = 2 * inverse_df * special.gammaincinv(0.5 / inverse_df, roots**4)
    spread = np.sqrt(normal_variance[:, None] + scale**2 / precision)
    # Newton's method rises to the root from below, since the distribution function is concave.
    width = np.zeros(len(spread))
    mass = 2 * roots**3 * node_weights
    for _ in range(100):
        z = width[:, None] / spread
        density = (np.exp(-0.5 * (z**2 + _LOG_2PI)) / spread) @ mass
        step = (upper - special.ndtr(z) @ mass) / density
        width += step
        if not (step > 1e-10 * width).any():
            break
    return width
