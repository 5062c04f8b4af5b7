"""The covariance of a sample's moments, and the estimators that weight by its inverse."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from tvpest._data.sample import spread
from tvpest._inference.covariance import long_run_covariance, prewhiten, resolve_lags
from tvpest._typing import Floats
from tvpest.gmm._conditions.diagnosis import weights_root
from tvpest.gmm._conditions.problem import Problem, Solution
from tvpest.gmm._conditions.steps import iterate


class Weights(NamedTuple):
    """How the covariance is estimated."""

    cov: str
    kernel: str = "bartlett"
    lags: int = 0
    center: bool = False
    prewhiten: bool = False

    def with_lags(self, hac_lags: int | str, problem: Problem, theta: Floats) -> "Weights":
        """They are chosen once: lags that changed with each step could make it cycle."""
        if self.cov != "hac":
            return self
        series = self._series(problem, theta)
        series = prewhiten(series)[0] if self.prewhiten else series
        return self._replace(lags=int(resolve_lags(hac_lags, series, self.kernel)))

    def covariance(self, problem: Problem, theta: Floats) -> Floats:
        """Of the problem's sums."""
        if self.cov == "unadjusted":
            errors = problem.errors_at(theta)
            errors = errors - errors.mean(axis=0) * self.center
            return np.kron(errors.T @ errors, np.eye(problem.Z.shape[1]))
        series = self._series(problem, theta)
        if not self.prewhiten or not np.isfinite(series).all():
            return long_run_covariance(series, self.lags, self.kernel)
        residuals, colour = prewhiten(series)
        return colour.T @ long_run_covariance(residuals, self.lags, self.kernel) @ colour

    def _series(self, problem: Problem, theta: Floats) -> Floats:
        terms = problem.terms(problem.errors_at(theta))
        terms = terms - terms.mean(axis=0) if self.center else terms
        return spread(terms, problem.periods, 0.0) if self.cov == "hac" else terms

    def root(self, problem: Problem, theta: Floats) -> Floats:
        return weights_root(problem, self.covariance(problem, theta))

    def reweigh(self, weighting: str, problem: Problem, first: Solution) -> Solution:
        """The efficient estimate that follows from a first step."""
        if weighting == "iterated":
            return iterate(problem, lambda theta: self.root(problem, theta), first.optimum)
        second = problem.solve(self.root(problem, first.theta), first.optimum)
        return self._update_continuously(problem, second) if weighting == "cue" else second

    def _update_continuously(self, problem: Problem, start: Solution) -> Solution:
        """A Cholesky factor is smooth in theta, so the criterion stays a sum of squares."""

        def whitened(theta: Floats) -> Floats:
            cov = start.root @ self.covariance(problem, theta) @ start.root.T
            try:
                factor = np.linalg.cholesky(cov)
                return linalg.solve_triangular(
                    factor, start.root @ problem.sums_at(theta), lower=True
                )
            except (np.linalg.LinAlgError, ValueError):
                return np.full(len(cov), np.nan)

        optimum = problem.minimize(
            lambda theta: (whitened(theta), problem.differences(whitened, theta)),
            start.optimum,
            problem.box,
        )
        return Solution(optimum, self.root(problem, optimum.point))


def read_weight_matrix(matrix: Any, names: list[str]) -> Floats:
    """R such that R'R is the user's matrix."""
    wanted = f"weight_matrix must be a {len(names)} × {len(names)} matrix of finite numbers"
    try:
        values = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}; got {matrix!r}.") from None
    if values.shape != (len(names), len(names)) or not np.isfinite(values).all():
        raise ValueError(f"{wanted}, for {', '.join(names)}; got shape {values.shape}.")
    if (np.diag(values) > 0).all():
        sizes = np.sqrt(np.diag(values))
        scaled = values / np.outer(sizes, sizes)
        if np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > 1e-12:
            return np.linalg.cholesky(scaled).T * sizes
    raise ValueError("weight_matrix must be symmetric and positive definite, and so not singular.")
