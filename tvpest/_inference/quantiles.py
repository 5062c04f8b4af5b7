"""Central intervals of predictive distributions that are mixtures."""

import numpy as np
from scipy import special

from tvpest._typing import Floats, Ints

#: Where a distribution has no closed form. The ends of a 95% interval then have a Monte Carlo
#: error of 0.01 standard deviations, if it is near the normal.
N_PATHS = 100_000


def mixture_interval(
    level: float, weights: Floats, centres: Floats, scales: Floats, inverse_df: float
) -> Floats:
    """2 × rows, for rows × components of Student-t distributions."""
    side = np.array([1.0, -1.0])[:, None, None]  # the upper end is the lower end of minus y
    centres, probability = side * centres, (1 - level) / 2
    own = centres + scales * (
        special.stdtrit(1 / inverse_df, probability) if inverse_df else special.ndtri(probability)
    )
    below, above = own.min(axis=2, keepdims=True), own.max(axis=2, keepdims=True)
    for _ in range(45):
        middle = (below + above) / 2
        standard = (middle - centres) / scales
        shares = special.stdtr(1 / inverse_df, standard) if inverse_df else special.ndtr(standard)
        is_low = (weights * shares).sum(axis=2, keepdims=True) < probability
        below, above = np.where(is_low, middle, below), np.where(is_low, above, middle)
    return (side * middle)[:, :, 0]


def pick_evenly(weights: Floats, count: int) -> Ints:
    """Components in proportion to their weights, with no randomness."""
    reach = weights.cumsum()
    return reach.searchsorted((np.arange(count) + 0.5) / count * reach[-1])


def sample_interval(level: float, paths: Floats) -> Floats:
    """2 × rows, for rows × paths, which it reorders."""
    rank = round((1 - level) / 2 * (paths.shape[1] - 1))
    paths.sort(axis=1)
    return paths[:, [rank, -1 - rank]].T
