"""Hindsight and uncertainty for a score-driven filter, read as a Kalman filter in its steady state.

Such a filter is deviation[t+1] = B deviation[t] + step[t], where a step falls by G for each unit
that the deviation is too high. A Kalman filter with that B and G has an error variance P with
G P B = Var(step), and its smoother is a backward recursion on the steps (Buccheri, Bormetti, Corsi
and Lillo 2021). Further lags are folded into the first.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from tvpest._inference.bands import roots_of
from tvpest._inference.covariance import inverse_root, prewhitened_covariance
from tvpest._kernels.propagation import propagate
from tvpest._typing import Bools, Floats

#: With less persistence, a step says more of its own period than the next period's change shows.
_LEAST_PERSISTENCE = 0.5
#: Of the average that follows the steps' size, which so remembers about 20 periods.
_MEMORY = 0.95
#: Of a finite difference, in standard errors.
_WIDTH = 1e-3


class Tracking:
    """One run of a filter. Constants are measured on its first `n_measured` periods."""

    def __init__(
        self,
        deviations: Floats,
        persistence: Floats,
        pulls: Floats,
        observed: Bools,
        n_measured: int | None = None,
    ) -> None:
        """`deviations` run on to the period after, and `pulls` are each period's own G."""
        self.deviations, self.observed, self.pulls = deviations[:-1], observed.copy(), pulls
        self.measured, m = slice(n_measured), deviations.shape[1]
        self.persistence = np.clip(persistence.sum(axis=0), -1, 1)
        self.steps = (deviations[1:] - self.persistence * deviations[:-1]) * observed[:, None]
        self.n_obs = max(int(observed[self.measured].sum()), 1)
        self.pull = pulls[self.measured][observed[self.measured]].sum(axis=0) / self.n_obs
        # What a step says of its own period, which cannot be more than all of the error.
        self.undo = 1 / np.maximum(self.persistence, _LEAST_PERSISTENCE)
        roots = np.linalg.eigvals(self.undo[:, None] * self.pull)
        self.undo /= max(np.abs(roots).max(initial=0), 1)
        self.is_stable = bool((roots.real > -1e-12).all())
        kept = np.eye(m) - self.undo[:, None] * self.pull * self.is_stable
        self.backward = np.array([np.eye(m), kept]) * self.persistence

    def corrections(self) -> Floats:
        """What hindsight adds to each period's deviations."""
        added = (self.steps * self.undo)[:, :, None]
        return _backward(self.backward, self.observed, added, False)[:, :, 0]

    def covariance(self, smoothed: bool) -> Floats:
        """Of the true path around the filter or the smoother, at known parameters."""
        observed, steady, step_cov = self.observed[:, None, None], self._steady, self._step_cov
        B = np.diag(self.persistence)
        if not steady.any():
            return np.zeros(self.pulls.shape)
        # The start and each gap add an error, which later steps wear away.
        added = step_cov * ~np.roll(observed, 1, axis=0)
        added[0] = self.deviations[self.measured].T @ self.deviations[self.measured] / self.n_obs
        added[: self.observed.argmax() + 1][1:] = added[0] - B @ added[0] @ B
        forward = np.array([B, B - self.pull * self.is_stable])
        extra = propagate(forward, np.roll(self.observed, 1), added, True)
        cov = np.broadcast_to(steady, extra.shape)
        if smoothed:
            learned = self.undo[:, None] * step_cov * self.undo * observed
            cov = _reduce(steady, _backward(self.backward, self.observed, learned, True))
        return cov * self._noisiness(smoothed)[:, None, None] + extra

    @cached_property
    def _step_cov(self) -> Floats:
        """In the long run, so that autocorrelated errors count."""
        return prewhitened_covariance(self.steps[self.measured]) / self.n_obs

    @cached_property
    def _steady(self) -> Floats:
        cov, moves = np.zeros(self.pull.shape), self._step_cov.diagonal() > 0
        block, root = np.ix_(moves, moves), np.sqrt(self.undo[moves])
        pull, steps = self.pull[block], self._step_cov[block] * np.outer(root, root)
        if not moves.any():
            return cov
        if np.linalg.eigvals(pull).real.min() > 1e-12:
            cov[block] = linalg.solve_continuous_lyapunov(pull, 2 * steps)
        else:  # nothing pulls the filter back, so it is as uncertain as it is variable
            cov[block] = np.atleast_2d(np.cov(self.deviations[self.measured, moves].T))
        return (cov + cov.T) / 2

    def _noisiness(self, smoothed: bool) -> Floats:
        """The steps' recent variance for a given pull, relative to its average."""
        white = self.steps @ inverse_root(self._step_cov).T
        sizes = np.column_stack([np.sum(white**2, axis=1), np.einsum("tii->t", self.pulls)])
        means = sizes[self.measured][self.observed[self.measured]].mean(axis=0)
        excess = np.divide(sizes, means, out=np.ones(sizes.shape), where=means > 0) - 1
        added = ((1 - _MEMORY) * excess * self.observed[:, None])[:, None]
        decay = np.array([1, _MEMORY]).reshape(2, 1, 1)
        recent = np.roll(propagate(decay, self.observed, added, False), 1, axis=0)
        recent[0] = 0
        if smoothed:
            recent = (recent + _backward(decay, self.observed, added, False)) / 2
        variance, pull = 1 + recent[:, 0].T
        return np.maximum(variance, 0.05) / np.maximum(pull, 0.05)


def _backward(transitions: Floats, observed: Bools, added: Floats, is_covariance: bool) -> Floats:
    return propagate(transitions, observed[::-1].copy(), added[::-1].copy(), is_covariance)[::-1]


def _reduce(cov: Floats, learned: Floats) -> Floats:
    """`cov` less each of `learned`, which takes at most three quarters of it in any direction."""
    root = inverse_root(cov)
    shares, axes = np.linalg.eigh(root @ learned @ root.T)
    axes = cov @ root.T @ axes
    return axes * (1 - np.clip(shares, 0, 0.75))[:, None] @ axes.swapaxes(1, 2)


def parameter_covariance(
    path: Callable[[pd.Series], Floats], cov: pd.DataFrame, at_estimates: Floats
) -> Floats:
    """Periods × columns × columns, by the delta method.

    `path` takes changes in the parameters. Those with no standard error are held fixed.
    """
    total = np.zeros((*at_estimates.shape, at_estimates.shape[1]))
    for axis in roots_of(np.nan_to_num(cov.to_numpy())).T:
        if axis.any():
            slope = (path(pd.Series(_WIDTH * axis, cov.index)) - at_estimates) / _WIDTH
            total += slope[:, None] * slope[:, :, None]
    return total


def changes_in(kind: str, changes: pd.Series, names: list[str], n_lags: int) -> Floats:
    """Lags × moving coefficients, of the parameters labelled ``gain`` or ``persistence``."""
    labels = [kind + f"_{lag + 1}" * (lag > 0) for lag in range(n_lags)]
    found = [
        changes.get(f"{label}[{name}]", changes.get(f"{label}[all]", 0.0))
        for label in labels
        for name in names
    ]
    return np.reshape(found, (n_lags, len(names)))
