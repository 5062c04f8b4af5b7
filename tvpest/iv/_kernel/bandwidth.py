"""The bandwidth, by cross-validation that leaves out blocks.

With one row left out, its neighbours' persistent errors would predict its own, and the narrowest
bandwidth would win. Rows are pooled into bins, so the search costs the same at any length.
"""

import numpy as np

from tvpest._inference.instruments import row_products
from tvpest._typing import Bools, Floats
from tvpest.iv._kernel.local import Smoother, products, unpack
from tvpest.iv._kernel.model import Basis
from tvpest.iv._kernel.window import KERNELS, Window

_MOST_BINS, _N_TRIED = 128, 11
#: The widest kernel's standard deviation, in lengths of the sample.
_WIDEST = 1.0


def rule_of_thumb(n_periods: int) -> float:
    """A kernel's standard deviation, in periods."""
    return 0.6 * n_periods**0.6


def block_reach(rows: Floats, observed: Bools, n_instruments: int) -> int:
    """How many periods to leave out on each side: those over which the scores stay correlated."""
    window, k = Window("gaussian", 2 * rule_of_thumb(len(rows))), n_instruments
    size = -(-len(rows) // _MOST_BINS)
    terms, counts = pool(products(rows), size), pool(observed.astype(np.float64), size)
    coef = Smoother(window._replace(width=window.width / size), 0, k).solve(terms, counts).coef
    coef = coef[np.arange(len(rows)) // size]
    errors = rows[:, k : k + 1] - np.einsum("ti,tie->te", rows[:, :k], coef[:, :, :1])
    scores = row_products(errors, rows[:, :k])
    lagged = np.sum(scores[1:] * scores[:-1], axis=0) / (np.sum(scores**2, axis=0) + 1e-300)
    persistence = np.clip(lagged.max(), 0.01, 0.99)
    return int(min(max(3, np.log(0.02) / np.log(persistence)), len(rows) // 8))


def choose_width(basis: Basis, rows: Floats, observed: Bools, kernel: str, degree: int) -> float:
    """In periods. The loss is that of predicting y from first-stage fits.

    One pilot gives those for every candidate. The regressors themselves would favour whatever
    estimate lay nearest to least squares.
    """
    n, k, per_spread = len(rows), len(basis.axes), 1 / KERNELS[kernel][1]
    size, reach = -(-n // _MOST_BINS), block_reach(rows, observed, k)
    terms, counts = pool(products(rows), size), pool(observed.astype(np.float64), size)
    n_left_out = 1 + -(-reach // size)
    fewest = 2 * k * (1 + degree) * n / observed.sum()
    narrowest = max(rule_of_thumb(n) / 2, fewest, float(size * n_left_out))

    def fit(spread: float) -> tuple[Floats, Floats]:
        window = Window(kernel, spread * per_spread / size, n_left_out=n_left_out)
        found = Smoother(window, degree, k).solve(terms, counts)
        return basis.solve(found), basis.constant + found.coef

    structure, spreads = basis.structure, np.geomspace(min(narrowest, n), _WIDEST * n, _N_TRIED)
    fitted = np.empty((len(terms), k, structure.n_coef))
    fitted[:, :, structure.exog] = np.linalg.inv(basis.axes)[:, : len(structure.exog)]
    if structure.endog:
        fitted[:, :, structure.endog] = fit(max(1.5 * rule_of_thumb(n), narrowest))[1][:, :, 1:]
    moments, losses = unpack(terms)[:, : k + 1, : k + 1], []
    for spread in spreads:
        gap = basis.constant[:, 0] - np.einsum("tij,tj->ti", fitted, fit(spread)[0])
        weights = np.column_stack([gap, np.ones(len(gap))])
        losses.append(np.einsum("ti,tij,tj->", weights, moments, weights))
    return float(spreads[np.nanargmin(losses)] * per_spread)


def pool(values: Floats, size: int) -> Floats:
    """Sums over bins of `size` periods."""
    return np.add.reduceat(values, np.arange(0, len(values), size))
