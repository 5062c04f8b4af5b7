"""The covariance of the first-stage residuals, as a smooth function of time."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpest._data.sample import spread
from tvpest._typing import Floats, Ints
from tvpest.iv._control.kernels import add_past

#: Of a residual whose regressor has a root mean square of one. Anything less is rounding.
_LEAST_VARIANCE = 1e-24
#: Of a correlation matrix. It binds only if a window's residuals are collinear.
_LEAST_EIGENVALUE = 1e-10


class Window:
    """An Epanechnikov kernel over the complete rows, which lie in increasing `periods`.

    Its weights are rescaled to sum to one. That corrects it at the ends and beside gaps, and
    unlike the boundary kernel of Hwu (2018) leaves no weight negative.
    """

    def __init__(self, periods: Ints, half_width: float, weights: Floats | None = None) -> None:
        self.periods, self.half_width = periods - periods[0], float(half_width)
        self.weights = np.ones(len(periods)) if weights is None else weights

    @cached_property
    def neighbours(self) -> Floats:
        """The total weight of each row's neighbours."""
        return self.sum_of_neighbours(np.ones(len(self.periods)))

    @property
    def own_weight(self) -> Floats:
        """Of each row, in its own `average`."""
        return self.weights / (self.neighbours + self.weights)

    def sum_of_neighbours(self, values: Floats) -> Floats:
        columns = values.reshape(len(values), -1) * self.weights[:, None]
        has_gaps = self.periods[-1] >= len(values)
        columns = spread(columns, self.periods, 0.0) if has_gaps else np.ascontiguousarray(columns)
        total = np.zeros(columns.shape)
        for backward in (False, True):
            add_past(columns, self.half_width, backward, total)
        return (total[self.periods] if has_gaps else total).reshape(values.shape)

    def average(self, matrices: Floats) -> Floats:
        total = self.sum_of_neighbours(matrices) + self.weights[:, None, None] * matrices
        return total / (self.neighbours + self.weights)[:, None, None]


class Volatility(NamedTuple):
    """Each row's covariance, as D R D, where R is a correlation matrix. Its root is D √R.

    The paper's symmetric root of the whole covariance would make the estimates depend on the
    regressors' units, and a Cholesky root on their order.
    """

    sd: Floats  #: the diagonal of D
    axes: Floats  #: the eigenvectors of R
    lengths: Floats  #: the roots of its eigenvalues

    @classmethod
    def of(cls, covariance: Floats) -> "Volatility":
        sd = np.sqrt(np.maximum(np.einsum("tii->ti", covariance), _LEAST_VARIANCE))
        if sd.shape[1] <= 1:
            return cls(sd, np.broadcast_to(1.0, covariance.shape), np.broadcast_to(1.0, sd.shape))
        values, axes = np.linalg.eigh(covariance / outer(sd))
        return cls(sd, axes, np.sqrt(np.maximum(values, _LEAST_EIGENVALUE)))

    def power(self, exponent: int) -> Floats:
        """√R to that power."""
        if self.sd.shape[1] <= 1:
            return self.axes
        return (self.axes * self.lengths[:, None, :] ** exponent) @ transposed(self.axes)

    @property
    def root(self) -> Floats:
        return self.sd[:, :, None] * self.power(1)

    @property
    def covariance(self) -> Floats:
        return outer(self.sd) * self.power(2)

    def standardise(self, residuals: Floats) -> Floats:
        return np.einsum("tij,tj->ti", self.power(-1), residuals / self.sd)

    def deviance(self, residuals: Floats) -> float:
        """Minus twice the normal log likelihood, less a constant."""
        squares = np.sum(self.standardise(residuals) ** 2)
        return float(squares + 2 * np.log(self.sd * self.lengths).sum())

    def response(self, residuals: Floats) -> Floats:
        """For each row, the G such that a standardised residual e becomes e + εGe when the
        covariance moves a small share ε of the way to that row's outer product.
        """
        scaled = residuals / self.sd
        growth = (scaled**2 - 1) / 2
        if self.sd.shape[1] <= 1:
            return -growth[:, :, None]
        change = outer(scaled) - self.power(2) * (1 + growth[:, :, None] + growth[:, None, :])
        # The change in √R solves √R X + X √R = the change in R, which is diagonal in these axes.
        change = transposed(self.axes) @ change @ self.axes
        change /= self.lengths[:, :, None] + self.lengths[:, None, :]
        change = self.axes @ change @ transposed(self.axes)
        return -self.power(-1) @ (growth[:, :, None] * self.power(1) + change)


def estimate_covariance(residuals: Floats, window: Window) -> Volatility:
    """Smooth the outer products, then smooth what that left in the standardised residuals.

    The second pass removes most of the first's bias at peaks, troughs and ends. It multiplies,
    so the result stays positive definite.
    """
    first = Volatility.of(window.average(outer(residuals)))
    left, root = window.average(outer(first.standardise(residuals))), first.root
    return Volatility.of(root @ left @ transposed(root))


def outer(rows: Floats) -> Floats:
    return rows[:, :, None] * rows[:, None, :]


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(1, 2)
