"""Bai and Perron's (1998) tests of no break against several, at the least-squares dates.

With heteroskedasticity or autocorrelation each regime has its own covariance. Those are short
samples, whose Wald statistics are far from their limit, so the p-value is then from a bootstrap
that repeats the search.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvpest._inference import limits
from tvpest._inference.bootstrap import share_beyond
from tvpest._inference.covariance import long_run_covariance
from tvpest._inference.instability import Regression, is_trending
from tvpest._inference.instruments import row_products
from tvpest._inference.partitions import regime_design, search
from tvpest._inference.sieve import Sieve, by_persistence, sieve_order
from tvpest._kernels.regimes import limit_statistics, regime_covariances
from tvpest._typing import Floats, Ints

#: Bootstrap samples, in a search for one break and in one for several.
_N_FOR_ONE, _N_FOR_SEVERAL = 499, 199
_N_LIMIT_DRAWS, _N_STEPS = 4000, 100
#: A regime with fewer cannot bear a VAR of its own, whose noise would drown any break. All regimes
#: then share one long-run covariance.
_ROWS_PER_SCORE = 12
#: For a column that is zero throughout a regime. The columns are orthonormal.
_RIDGE = 1e-9
#: A bootstrap tries every partition only up to this many, and otherwise searches locally.
_MOST_PARTITIONS = 5000


class SeveralBreaks(NamedTuple):
    values: Floats  #: supF(1), supF(2) and so on
    df: int
    trim: float
    order: int  #: of a bootstrap's autoregression
    draws: Floats | None  #: sorted, of the largest under the null

    def pvalue(self, statistic: float) -> float:
        if self.draws is not None:
            return share_beyond(statistic, self.draws)
        return udmax_pvalue(statistic, self.df, self.trim, len(self.values))


def compare_breaks(
    regression: Regression,
    min_rows: int,
    max_breaks: int,
    cov: str,
    hac_lags: int | str,
    size: float = 0.05,
) -> SeveralBreaks:
    """There is room for `max_breaks`. A bootstrap has enough samples for a test of this `size`."""
    regression, rng = regression.orthonormal(), np.random.default_rng(0)
    Y, X, q, periods = regression
    df, trim = q * Y.shape[1], float(f"{min_rows / len(Y):.2g}")

    has_limit = cov == "unadjusted" and not is_trending(regression)
    is_pooled = min_rows < _ROWS_PER_SCORE * X.shape[1] * Y.shape[1]

    def run(errors: Floats) -> tuple[Floats, Floats]:
        """The statistics, and the residuals around the breaks of the largest."""
        errors = errors - X @ (X.T @ errors)
        sample = regression._replace(Y=errors / np.linalg.norm(errors))
        found = search(
            sample,
            min_rows,
            list(range(1, max_breaks + 1)),
            None if has_limit else _MOST_PARTITIONS,
        )
        fits = [_wald(sample, partition.breaks, cov, hac_lags, is_pooled) for partition in found]
        values = np.array([value for value, _ in fits])
        return values, fits[values.argmax()][1]

    values, residuals = run(Y @ by_persistence(Y))
    if has_limit:
        return SeveralBreaks(values, df, trim, 0, None)
    order = sieve_order(len(Y)) if cov == "hac" else 0
    sieve = Sieve.fit(residuals, periods, order).corrected(lambda errors: run(errors)[1], rng)
    if size < 1e-4:
        raise ValueError(
            f"significance={size:g} is too small for a bootstrap. The least is 0.0001."
        )
    n_boot = max(_N_FOR_ONE if max_breaks == 1 else _N_FOR_SEVERAL, round(5 / size) - 1)
    draws = [run(sieve.draw(1, rng)[0])[0].max() for _ in range(n_boot)]
    return SeveralBreaks(values, df, trim, order, np.sort(draws))


def _wald(
    regression: Regression, breaks: Ints, cov: str, hac_lags: int | str, is_pooled: bool
) -> tuple[float, Floats]:
    """For equal coefficients in all regimes, divided by the breaks; and the residuals."""
    (Y, X, q, _), design, m = regression, regime_design(regression, breaks), len(breaks)
    (n, r), k = Y.shape, design.shape[1]
    values, axes = np.linalg.eigh(design.T @ design)
    bread = axes / np.where(values > 1e-13, values, _RIDGE) @ axes.T
    errors = Y - design @ (coef := bread @ (design.T @ Y))
    if cov == "unadjusted":
        left = errors.T @ errors + 1e-16 * Y.T @ Y
        return float((n - k) * (np.linalg.solve(left, Y.T @ Y).trace() - r) / m), errors
    scores, edges = row_products(X, errors), np.concatenate([[0], breaks, [n]])
    if cov == "hac" and isinstance(hac_lags, str):
        meats = list(
            regime_covariances(
                np.ascontiguousarray(scores.T), edges[:: m + 1 if is_pooled else 1].copy()
            )
        )
        if is_pooled:
            meats = [_share(meats[0], X[a:b], r) for a, b in pairwise(edges)]
    else:
        lags = int(hac_lags) if cov == "hac" else 0
        meats = [long_run_covariance(scores[a:b], min(lags, b - a - 1)) for a, b in pairwise(edges)]
    contrasts = bread[q : (m + 1) * q] - bread[: m * q]
    contrasts = np.kron(contrasts, np.eye(r)) if r > 1 else contrasts
    changes = (coef[q : (m + 1) * q] - coef[: m * q]).ravel()
    variance = 1e-13 * np.sum(Y**2) / n * np.eye(len(changes))
    for j, meat in enumerate(meats):
        own = np.hstack(
            [contrasts[:, j * q * r : (j + 1) * q * r], contrasts[:, (m + 1) * q * r :]]
        )
        variance += own @ meat @ own.T
    return float(changes @ np.linalg.solve(variance, changes) * (n - k) / (n * m)), errors


def _share(meat: Floats, X: Floats, n_outcomes: int) -> Floats:
    """The part of the whole sample's that goes with these rows of its orthonormal regressors."""
    values, axes = np.linalg.eigh(X.T @ X)
    root = axes * np.sqrt(values * (values > 1e-11)) @ axes.T
    root = np.kron(root, np.eye(n_outcomes)) if n_outcomes > 1 else root
    return root @ meat @ root


def udmax_pvalue(statistic: float, df: int, trim: float, max_breaks: int) -> float:
    """That of supF(1) over 1,000 dates, as in the published tables, and what the others add.

    A maximum over dates behaves as one over the continuum with a higher boundary (Siegmund 1985).
    """
    root = np.sqrt(max(statistic, 0)) + 0.5826 * np.sqrt(0.001 / 0.2)
    alone = limits.pvalue("sup", root**2, df, trim)
    if max_breaks == 1 or not alone:
        return alone
    first, largest = _simulate(df, trim, max_breaks)
    known = max(alone, 0.02)  # further out, the ratio of the two is held
    return float(min(np.mean(largest >= np.quantile(first, 1 - known)) * alone / known, 1))


@lru_cache(maxsize=32)
def _simulate(df: int, trim: float, max_breaks: int) -> tuple[Floats, Floats]:
    min_steps = max(round(_N_STEPS * trim), 3)
    n_steps = max(min(round(min_steps / trim), 3 * _N_STEPS), min_steps * (max_breaks + 1))
    rng, blocks = np.random.default_rng(0), []
    for _ in range(_N_LIMIT_DRAWS // 100):
        steps = rng.standard_normal((100, n_steps + 1, df))
        blocks.append(limit_statistics(steps.cumsum(axis=1), min_steps, max_breaks))
    statistics = np.vstack(blocks)
    return statistics[:, 0], statistics.max(axis=1)
