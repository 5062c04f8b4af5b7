"""Stability tests that hold on real data, by a wild bootstrap of the errors' autoregression.

They look for a shift in the mean of the constant fit's scores, which for two-stage least squares
are the fitted regressors times the structural error. That mean is zero in every period, whatever
the first stage, the endogeneity and the volatility do.

The errors' autoregression is fitted around the likeliest break, which would otherwise pass for
autocorrelation. Every bootstrap sample repeats that search.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from tvpest._checks import check_size
from tvpest._data.design import Design
from tvpest._data.sample import spread
from tvpest._inference.bootstrap import Bootstrap
from tvpest._inference.instability import (
    Regression,
    Sequence,
    candidates,
    inverse_roots,
    is_trending,
    new_directions,
    nyblom_sequence,
    summarise,
    wald_sequence,
)
from tvpest._inference.instruments import (
    LEAST_SCALE,
    fit_first_stage,
    measure_units,
    projected,
    regress,
)
from tvpest._inference.sieve import debias, sieve_order
from tvpest._kernels.sieve import recolour, sieve_covariance
from tvpest._typing import Floats, Ints

#: For the tests that take no arguments about their bootstrap.
FIXED_BOOTSTRAP = Bootstrap(999, 0, None, False)
#: Samples are made about this many numbers at a time.
_BLOCK_SIZE = 2**17
_N_PILOT, _N_FIXED = 64, 999


class Scores(NamedTuple):
    """A period's score is ``errors @ weights``. Rows are the complete ones, oldest first."""

    errors: Floats  #: rows × errors
    weights: Floats  #: rows × errors × parameters, with the tested ones first
    slopes: Floats  #: likewise: minus the errors' derivatives
    n_moving: int
    periods: Ints

    @classmethod
    def of(cls, regression: Regression, endogenous: Floats | None = None) -> "Scores":
        """If its regressors are first-stage fits, `endogenous` has the regressors themselves."""
        Y, X, q, periods = regression
        if endogenous is None:
            Y, X, q, periods = regression.orthonormal()
        (n, k), r = X.shape, Y.shape[1]
        check_size(4 * n * k * r * r, f"Testing {r} outcomes")
        weights, slopes = (
            (columns[:, None, :, None] * np.eye(r)[:, None]).reshape(n, r, k * r)
            for columns in (X, X if endogenous is None else endogenous)
        )
        return cls(Y, weights, slopes, q * r, periods)

    @classmethod
    def of_design(cls, design: Design, moving: list[int]) -> "Scores":
        """Of two-stage least squares."""
        periods, design = np.flatnonzero(design.observed), design.complete()
        design = measure_units(design).divide(design)
        order = moving + [j for j in range(design.X.shape[1]) if j not in moving]
        fitted = projected(design, fit_first_stage(design))[:, order]
        regression = Regression(design.y.reshape(len(periods), -1), fitted, len(moving), periods)
        return cls.of(regression, design.X[:, order] if design.endog else None)


def stability_sequence(
    regression: Regression, kind: str, min_rows: int, cov: str, hac_lags: int | str
) -> Sequence:
    """For exogenous regressors, as the arguments ``cov`` and ``hac_lags`` ask."""
    if cov == "hac" and isinstance(hac_lags, str):
        return bootstrap_sequence(Scores.of(regression), kind, min_rows)
    lags = int(hac_lags) if cov == "hac" else 0

    def run(sample: Regression) -> Sequence:
        if kind == "nyblom":
            return nyblom_sequence(sample, cov, lags)
        return wald_sequence(sample, min_rows, cov, lags)

    if not is_trending(regression):
        return run(regression)
    # Hansen's (2000) bootstrap, which keeps the regressors as they are.
    regression, rng, draws = regression.orthonormal(), np.random.default_rng(0), []
    for _ in range(_N_FIXED):
        Y = rng.standard_normal(regression.Y.shape)
        Y = Y if cov == "unadjusted" else np.sign(Y[:, :1]) * regression.Y
        draws.append(summarise(kind, run(regression._replace(Y=Y)).values))
    return run(regression)._replace(draws=np.sort(draws))


def movement_sequence(scores: Scores, bootstrap: Bootstrap) -> Sequence | None:
    """Of the exponential Wald test, which suits breaks and drift alike; None if there is none."""
    n, r, k = scores.weights.shape
    min_rows = max(int(0.15 * n), -(-scores.n_moving // max(r, 1)) + 1)
    if not r or n < 2 * min_rows or n * r <= k + scores.n_moving + r:
        return None
    left = scores.errors.ravel()
    left = left - (slopes := scores.slopes.reshape(n * r, k)) @ regress(slopes, left)
    if np.linalg.norm(left) <= LEAST_SCALE * np.linalg.norm(scores.errors):
        return None
    return bootstrap_sequence(scores, "exp", min_rows, bootstrap=bootstrap)


def bootstrap_sequence(
    scores: Scores,
    kind: str,
    dates: int | Ints,
    *,
    autocorrelated: bool = True,
    bootstrap: Bootstrap = FIXED_BOOTSTRAP,
) -> Sequence:
    """The statistic at the `candidates`, and draws under the null of its summary of this `kind`."""
    order = sieve_order(len(scores.periods)) if autocorrelated else 0
    search = _Search(scores, kind, dates, order)
    (values,), (ar,), shocks = search.run(search.errors[None])
    block = max(_BLOCK_SIZE // (shocks.size * search.q), 1)
    if order:  # the search for a break, like any fitted mean, biases the autoregression downward
        pilot = bootstrap._replace(n_boot=_N_PILOT, n_jobs=None, verbose=False)
        refits = pilot.map_blocks(
            lambda count, seed: search.draw(shocks, ar, count, seed)[1], block
        )
        ar = debias(ar, refits)
    draws = bootstrap.map_blocks(partial(search.draw_statistics, shocks, ar), block)
    return Sequence(values, search.before, search.q, order, search.is_deficient, np.sort(draws))


class _Search:
    """All that the sample and its bootstrap samples share. Arrays have a row for every period."""

    def __init__(self, scores: Scores, kind: str, dates: int | Ints, order: int) -> None:
        (n, r, k), steps = scores.weights.shape, scores.periods - scores.periods[0]
        stacked = scores.weights.reshape(n * r, k)
        moving = new_directions(stacked[:, : scores.n_moving], stacked[:, :0])
        W = np.hstack([moving, new_directions(stacked[:, scores.n_moving :], moving)])
        J = new_directions(scores.slopes.reshape(n * r, k), stacked[:, :0])
        J = J @ np.linalg.pinv(W.T @ J)  # so that W'J = I
        self.kind, self.order, self.q, k = kind, order, moving.shape[1], W.shape[1]
        check_size(4 * n * self.q * k, f"Testing {self.q} coefficients at {n} dates")
        self.before = np.arange(1, n + 1) if kind == "nyblom" else candidates(n, dates)
        self.ends, self.is_row = steps[self.before - 1], spread(np.ones((n, 1)), steps, 0.0)
        self.W, self.J = (spread(part.reshape(n, r, k), steps, 0.0) for part in (W, J))
        self.tested = np.ascontiguousarray(self.W[:, :, : self.q])
        errors = self._refit(spread(scores.errors, steps, 0.0)[None])[0]
        self.errors = errors / np.maximum(np.abs(errors).max(), 1e-300)

        # Each date's share of the moments. The two differ if the first stage moves.
        self.shares, pulls = (
            np.cumsum(np.einsum("tai,taj->tij", self.tested, part), axis=0)[self.ends]
            for part in (self.W, self.J)
        )
        own, across = self.shares[:, :, : self.q], self.shares.swapaxes(1, 2)
        self.shift_roots, has_rank = inverse_roots(own - self.shares @ across)
        gap = pulls - self.shares
        self.roots = inverse_roots(own - self.shares @ across + gap @ gap.swapaxes(1, 2))[0]
        self.is_deficient = kind != "nyblom" and not has_rank

    def run(self, errors: Floats) -> tuple[Floats, Floats, Floats]:
        """Each sample's statistics by date, its autoregressions, and their shocks."""
        errors = self._refit(errors)
        sums = np.cumsum(np.einsum("bta,tai->tbi", errors, self.tested), axis=0)[self.ends]
        changes = sums if self.kind == "nyblom" else sums @ self.roots
        date = np.einsum("tbi,tbi->tb", changes, changes).argmax(axis=0)
        root = self.shift_roots[date]
        shift = np.einsum("bij,bj->bi", root @ root, sums[date, np.arange(len(date))])
        is_before = np.arange(len(self.W)) <= self.ends[date, None]
        errors -= np.tensordot(shift, self.tested, (1, 2)) * is_before[:, :, None]
        errors += np.tensordot(np.einsum("bi,bij->bj", shift, self.shares[date]), self.W, (1, 2))
        covs, ar = sieve_covariance(errors, self.tested, self.order)
        size = np.maximum(np.einsum("bii->b", covs), 1e-300)[:, None, None]
        white = changes.swapaxes(0, 1) @ (inverse_roots(covs / size)[0] / np.sqrt(size))
        return np.einsum("bti,bti->bt", white, white), ar, errors

    def draw(
        self, shocks: Floats, ar: Floats, count: int, seed: np.random.SeedSequence
    ) -> tuple[Floats, Floats, Floats]:
        signs = 2.0 * np.random.default_rng(seed).integers(2, size=(count, len(self.W), 1)) - 1
        recolour(errors := shocks * signs, ar)
        return self.run(errors * self.is_row)

    def draw_statistics(
        self, shocks: Floats, ar: Floats, count: int, seed: np.random.SeedSequence
    ) -> Floats:
        return summarise(self.kind, self.draw(shocks, ar, count, seed)[0])

    def _refit(self, errors: Floats) -> Floats:
        """The residuals of constant parameters."""
        return errors - np.tensordot(np.tensordot(errors, self.W), self.J, (1, 2))
