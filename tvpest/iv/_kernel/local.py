"""Least squares of the reduced form around each period, and its covariance.

Rows hold instruments that are orthonormal over the training sample, and then the residuals of the
constant reduced form, in y's equation and each first stage. Missing rows are zero. So a window
that says nothing of some coefficient leaves it at the constant fit.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from tvpest._checks import check_size
from tvpest._typing import Bools, Floats, Ints
from tvpest.iv._kernel.window import Window

#: The weight of the constant fit in every window, as a share of the rows' own.
_RIDGE = 1e-11
#: Likewise in a window that is nearly singular, where rounding would swamp the sandwich.
_STRONG_RIDGE = 1e-6


class LocalFit(NamedTuple):
    """Each array has a first axis for the period."""

    coef: Floats  #: instruments × equations, less the constant fit's
    inverse: Floats  #: the rows of the inverse second moment that give `coef`
    moments: Floats  #: the weighted sums of the rows' products
    mass: Floats  #: the sum of the complete rows' weights
    left: Floats  #: equations × equations: the weighted sums of the residuals' products
    borrowed: Floats  #: the weight, in rows, that the constant fit was given
    is_singular: Bools


class Smoother(NamedTuple):
    window: Window
    degree: int
    n_instruments: int

    @property
    def n_terms(self) -> int:
        return self.n_instruments * (1 + self.degree)

    def fit(self, rows: Floats, observed: Bools, first: int = 0) -> LocalFit:
        """For the periods from `first` on."""
        check_size(4 * len(rows) * (rows.shape[1] + self.n_terms) ** 2, f"{len(rows):,} local fits")
        return self.solve(products(rows), observed.astype(np.float64), first)

    def solve(self, terms: Floats, counts: Floats, first: int = 0) -> LocalFit:
        """From the `products` of each period's rows, and their number.

        A window that is one-sided or leaves rows out makes up any shortage from the constant fit.
        """
        window, k = self.window, self.n_instruments
        sums = window.sums(np.column_stack([terms, counts]), first=first)
        moments, mass = unpack(sums[:, :-1]), np.maximum(sums[:, -1], 0)
        square, cross, shares = moments[:, :k, :k], moments[:, :k, k:], np.ones(k)
        if self.degree:
            once, twice = (unpack(window.sums(terms, power, first=first)) for power in (1, 2))
            square = np.block([[square, once[:, :k, :k]], [once[:, :k, :k], twice[:, :k, :k]]])
            cross = np.hstack([cross, once[:, :k, k:]])
            shares = np.repeat([1, min(self.n_terms / window.unit, 1) ** 2], k)
        borrowed = _RIDGE * (1 + mass)
        if window.n_left_out or not window.two_sided:
            needed = 2.0 * self.n_terms
            needed = min(needed, window.weights(10 * self.n_terms).sum() / 2)
            borrowed += np.maximum(needed - mass, 0)
        inverse = np.linalg.inv(square + borrowed[:, None, None] * np.diag(shares))
        is_singular = np.einsum("tii,i->t", inverse, shares) * (1 + mass) > 1 / _STRONG_RIDGE
        if is_singular.any():
            borrowed += _STRONG_RIDGE * (1 + mass) * is_singular
            ridges = borrowed[is_singular, None, None] * np.diag(shares)
            inverse[is_singular] = np.linalg.inv(square[is_singular] + ridges)
        coef = inverse @ cross
        left = moments[:, k:, k:] - cross.swapaxes(1, 2) @ coef
        return LocalFit(coef[:, :k], inverse[:, :k], moments, mass, left, borrowed, is_singular)

    def covariance(self, fit: LocalFit, scores: Floats, average: Floats) -> Floats:
        """Of each period's `coef`, by equation and then instrument.

        `scores` are periods × equations × instruments, and uncorrelated over time. `average` is the
        covariance of one, which stands for the rows that the constant fit made up.
        """
        (n, e, k), window = scores.shape, self.window
        check_size(8 * n * (e * self.n_terms) ** 2, f"Bands for {n:,} local fits")
        terms, blocks = products(scores.reshape(n, e * k)), range(1 + self.degree)
        meats = [
            unpack(window.sums(terms, power, squared=True)) for power in range(1 + 2 * self.degree)
        ]
        meats[0] += fit.borrowed[:, None, None] * average
        breads = [
            np.einsum("ef,tij->teifj", np.eye(e), part).reshape(n, e * k, e * k)
            for part in np.split(fit.inverse, len(blocks), axis=2)
        ]
        parts = (
            breads[a] @ meats[a + b] @ breads[b].swapaxes(1, 2) for a in blocks for b in blocks
        )
        return sum(parts, np.zeros(()))

    def effective_rows(self, observed: Bools, mass: Floats, first: int = 0) -> Floats:
        """How many rows of equal weight would be as informative."""
        squares = self.window.sums(observed.astype(np.float64), squared=True, first=first)
        return mass**2 / np.maximum(squares, 1e-12)


def products(rows: Floats) -> Floats:
    """Of each pair of columns, once."""
    first, second, _ = _pairs(rows.shape[1])
    return rows[:, first] * rows[:, second]


def unpack(terms: Floats) -> Floats:
    """Symmetric matrices, from the layout of `products`."""
    return terms[:, _pairs(int(np.sqrt(2 * terms.shape[1])))[2]]


@cache
def _pairs(width: int) -> tuple[Ints, Ints, Ints]:
    first, second = np.triu_indices(width)
    places = np.empty((width, width), dtype=np.int64)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places
