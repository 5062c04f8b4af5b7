"""The dates that a likelihood ratio test does not reject (Siegmund 1988; Eo and Morley 2015).

Bai's distribution takes the break's size as known, and the same at every nearby date. That fails
for a small break, and for a trend that bends. The ratio refits the coefficients at each date, and a
bootstrap at the fitted one gives its distribution. The other breaks stay where they are.
"""

import numpy as np

from tvpest._inference.instability import Regression, inverse_roots, is_trending, new_directions
from tvpest._inference.instruments import LEAST_SCALE, partial_out
from tvpest._inference.partitions import regime_design
from tvpest._inference.sieve import Sieve, by_persistence, sieve_order
from tvpest._typing import Floats, Ints

_N_BOOT, _BLOCK_SIZE = 399, 2**20


class Profile:
    """What one break explains, at each date between its neighbours."""

    def __init__(self, regression: Regression, breaks: Ints, j: int, min_rows: int) -> None:
        edges, q = [0, *breaks, len(regression.Y)], regression.n_moving
        self.rows, others = slice(edges[j], edges[j + 2]), np.delete(breaks, j)
        self.basis = new_directions(regime_design(regression, others), regression.X[:, :0])
        self.moving = new_directions(regression.X[self.rows, :q], regression.X[self.rows, :0])
        self.dates = np.arange(edges[j] + 1, edges[j + 2])
        self.is_allowed = (self.dates >= edges[j] + min_rows) & (
            self.dates <= edges[j + 2] - min_rows
        )
        own, across = (
            np.cumsum(self.moving[:, :, None] * part[:, None], axis=0)[:-1]
            for part in (self.moving, self.basis[self.rows])
        )
        self.roots = inverse_roots(own - across @ across.swapaxes(1, 2))[0]

    def ratios(self, Y: Floats) -> Floats:
        """Of samples × rows × outcomes: samples × dates, against the best date that is allowed."""
        errors = Y - self.basis @ (self.basis.T @ Y)
        sums = np.cumsum(self.moving[:, :, None] * errors[:, self.rows, None], axis=1)[:, :-1]
        changes = np.einsum("tij,btjr->btir", self.roots, sums, optimize=True)
        explained = np.einsum("btir,btir->bt", changes, changes)
        best = explained[:, self.is_allowed].max(axis=1, keepdims=True)
        left = np.einsum("btr,btr->b", errors, errors)[:, None] - best
        return (best - explained) / np.maximum(left, 1e-12 * best + 1e-300)


def date_pvalues(
    regression: Regression, breaks: Ints, min_rows: int, is_autocorrelated: bool, is_alone: bool
) -> list[tuple[Ints, Floats]]:
    """For each break, its candidate dates and their p-values.

    A fitted break looks sharper than it is, so the bootstrap needs the limit for a small break
    beside it. Bai's interval is such a limit, unless this `is_alone` or the regressors trend.
    """
    needs_limit = is_alone or is_trending(regression)
    regression = regression.orthonormal()
    design = new_directions(regime_design(regression, breaks), regression.X[:, :0])
    errors = regression.Y - design @ (design.T @ regression.Y)
    _, lengths, axes = np.linalg.svd(errors, full_matrices=False)
    whiten = axes.T / np.maximum(lengths, LEAST_SCALE)
    whiten = whiten @ by_persistence(errors @ whiten)
    Y, errors, rng = regression.Y @ whiten, errors @ whiten, np.random.default_rng(0)
    sieve = Sieve.fit(errors, regression.periods, sieve_order(len(Y)) * is_autocorrelated)
    sieve = sieve.corrected(lambda drawn: partial_out(drawn, design), rng)
    n_blocks = min(-(-_N_BOOT * Y.size * regression.n_moving // _BLOCK_SIZE), _N_BOOT)
    found = []
    for j, date in enumerate(breaks):
        profile = Profile(regression, breaks, j, min_rows)
        draws = [
            profile.ratios(Y - errors + sieve.draw(len(block), rng))[:, date - profile.dates[0]]
            for block in np.array_split(np.arange(_N_BOOT), n_blocks)
        ]
        ratios = profile.ratios(Y[None])[0]
        beyond = _N_BOOT - np.sort(np.concatenate(draws)).searchsorted(ratios - 1e-12)
        variance = np.mean(errors[profile.rows] ** 2) / Y.shape[1] + 1e-300  # of its two regimes
        limit = 1 - np.expm1(-np.maximum(ratios, 0) / (2 * variance)) ** 2
        found.append((profile.dates, np.maximum(beyond / _N_BOOT, limit * needs_limit)))
    return found
