"""A wild bootstrap of the errors' autoregression, for statistics that take complete rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvpest._inference.autoregression import cap_roots
from tvpest._kernels.sieve import recolour, sieve_covariance
from tvpest._typing import Floats, Ints

_N_PILOT, _LARGEST_ROOT = 48, 0.98


def sieve_order(n_rows: int) -> int:
    return max(round(n_rows ** (1 / 3) / 2), 1)


def debias(ar: Floats, refits: Floats) -> Floats:
    """Errors × lags, less the bias that `refits` to its own bootstrap samples show."""
    return np.vstack([cap_roots(row[None], _LARGEST_ROOT) for row in 2 * ar - refits.mean(axis=0)])


def by_persistence(white: Floats) -> Floats:
    """The rotation of orthonormal errors after which each can have its own autoregression.

    The rotated errors are the same, but for their signs, however the outcomes were mixed.
    """
    lagged = white[1:].T @ white[:-1]
    return np.asarray(np.linalg.eigh(lagged + lagged.T)[1], dtype=np.float64)


class Sieve(NamedTuple):
    """Errors are rows × outcomes. A row's shocks share one sign, and gaps count as periods."""

    shocks: Floats  #: periods × outcomes
    ar: Floats  #: outcomes × lags
    steps: Ints  #: each row's period

    @classmethod
    def fit(cls, errors: Floats, periods: Ints, order: int) -> "Sieve":
        steps = periods - periods[0]
        shocks = np.zeros((1, steps[-1] + 1, errors.shape[1]))
        shocks[0, steps] = errors
        ar = sieve_covariance(shocks, np.empty((*shocks.shape[1:], 0)), order)[1][0]
        return cls(shocks[0], ar, steps)

    def corrected(self, residuals: Callable[[Floats], Floats], rng: np.random.Generator) -> "Sieve":
        """Without the bias toward zero that comes from fitting it to the `residuals` of errors."""
        if not self.ar.size:
            return self
        samples = map(residuals, self.draw(_N_PILOT, rng))
        refits = np.array([Sieve.fit(e, self.steps, self.ar.shape[1]).ar for e in samples])
        return self._replace(ar=debias(self.ar, refits))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Samples × rows × outcomes."""
        errors = self.shocks * (2.0 * rng.integers(2, size=(count, len(self.shocks), 1)) - 1)
        recolour(errors, self.ar)
        return errors[:, self.steps]
