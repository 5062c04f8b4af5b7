"""The sampling error of a break's date (Bai 1997).

Moving the date by a row changes the criterion by a random amount, whose mean and variance depend
on the regime that the row is in. The error tends to the place where a walk with those steps, going
both ways from the true date, is lowest.
"""

from itertools import pairwise

import numpy as np
from scipy import optimize, special

from tvpest._data.sample import spread
from tvpest._inference.covariance import Sandwich, inverse_root, resolve_lags
from tvpest._inference.instability import Regression
from tvpest._inference.instruments import LEAST_SCALE, regress
from tvpest._inference.partitions import regime_design
from tvpest._typing import Floats, Ints


def measure_steps(regression: Regression, breaks: Ints, cov: str, hac_lags: int | str) -> Floats:
    """Breaks × (before, after) × (mean, variance) of the steps."""
    Y, X, q, periods = regression
    design = regime_design(regression, breaks)
    coef = regress(design, Y)
    errors = Y - design @ coef
    root = inverse_root(errors.T @ errors + LEAST_SCALE**2 * np.eye(Y.shape[1])).T
    errors, coef = errors @ root, coef @ root
    regimes = [slice(*ends) for ends in pairwise([0, *breaks, len(Y)])]
    steps, lengths = np.empty((len(breaks), 2, 2)), np.diff([0, *breaks, len(Y)])
    for j, side in np.ndindex(len(breaks), 2):
        rows = regimes[j + side]
        shift = X[rows, :q] @ (coef[q * (j + 1) : q * (j + 2)] - coef[q * j : q * (j + 1)])
        own, n_rows = errors[rows], len(shift)
        if cov == "unadjusted":
            variance = np.sum((shift.T @ shift) * (own.T @ own)) / n_rows
        else:
            terms, times = np.sum(shift * own, axis=1)[:, None], periods[rows] - periods[rows][0]
            lags = resolve_lags(hac_lags, spread(terms, times, 0.0)) if cov == "hac" else 0
            variance = Sandwich(times, lags).long_run(terms).item()
        # Each further outcome adds its sampling error to the break's size, and does not date it.
        excess = q * (Y.shape[1] - 1) * np.sum(1 / lengths[j : j + 2]) / len(Y)
        steps[j, side] = np.sum(shift**2) / n_rows - excess, 4 * variance / n_rows
    return steps


def exceedance(distance: float, own: Floats, other: Floats) -> float:
    """The probability of an error beyond `distance` rows on one side, given each side's steps."""
    ratio = (other[0] / other[1]) / (own[0] / own[1])
    x = distance * 4 * own[0] ** 2 / own[1]
    root, both = np.sqrt(x), ratio * (1 + ratio)
    # Each normal tail is written with erfcx, which lets exp(−x / 8) come out in front.
    near, far = special.erfcx(root * np.array([0.5, 0.5 + ratio]) / np.sqrt(2)) / 2
    inner = (x / 2 - 2 + (1 + 2 * ratio) ** 2 / both) * near - (1 + 2 * ratio) / both * far
    return float(np.exp(-x / 8) * (inner - np.sqrt(x / (2 * np.pi))))


def interval(date: int, steps: Floats, level: float, n_rows: int) -> tuple[int, int]:
    """Rounded outward, and within the sample. A late estimate means an earlier true date."""
    if not (steps[:, 0] > 1e-200).all():
        return 1, n_rows - 1
    steps = np.column_stack([steps[:, 0], np.maximum(steps[:, 1], 1e-8 * steps[:, 1].max())])
    if not steps[:, 1].all():
        return date, date
    (before, after), probability = steps, (1 - level) / 2
    late, early = (
        _reach(probability, after, before, n_rows),
        _reach(probability, before, after, n_rows),
    )
    return max(int(np.floor(date - late)), 1), min(int(np.ceil(date + early)), n_rows - 1)


def _reach(probability: float, own: Floats, other: Floats, most: int) -> float:
    if exceedance(0, own, other) <= probability:
        return 0
    if exceedance(most, own, other) >= probability:
        return most
    return optimize.brentq(lambda distance: exceedance(distance, own, other) - probability, 0, most)
