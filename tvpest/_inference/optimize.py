"""A damped quasi-Newton method for criteria that are undefined in part of their box.

A filter that is not invertible has no usable criterion, and the edge of that region has no
smooth description. SciPy's bounded quasi-Newton methods stop or stall when a line search meets
such a point. This one rejects the step and tries a shorter one. It also lands exactly on a
bound, so that a gain of zero can be reported as zero.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from tvpest._kernels.newton import bounded_step, update_hessian
from tvpest._typing import Bools, Floats

#: Criteria are on the scale of a log likelihood, so this is about 1e-4 standard errors.
TOLERANCE = 1e-9
#: Optima whose criteria are closer than this are the same, and the first one found is kept.
TIE = 1e-6
_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e8


class Local(NamedTuple):
    """A criterion near one point."""

    value: float
    gradient: Floats
    curvature: Floats  #: a positive semi-definite stand-in for the Hessian, like Gauss-Newton's


#: Returns None at a point that is not allowed.
Objective: TypeAlias = Callable[[Floats], Local | None]


class Optimum(NamedTuple):
    point: Floats
    value: float
    n_iter: int = 1
    converged: bool = True
    blocked: bool = False  #: it stopped at the edge of the allowed region


class Box(NamedTuple):
    """Bounds on parameters. Equal bounds hold one fixed."""

    lower: Floats
    upper: Floats

    def holding(self, point: Floats, which: Bools | slice) -> "Box":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[which] = upper[which] = point[which]
        return Box(lower, upper)

    def interior(self, point: Floats) -> Bools:
        return (self.lower < point) & (point < self.upper)


def least_squares(residuals: Floats, jacobian: Floats) -> Local:
    """Half of the sum of squares."""
    return Local(0.5 * float(residuals @ residuals), residuals @ jacobian, jacobian.T @ jacobian)


def best_of(optima: Iterable[Optimum]) -> Optimum:
    best, *rivals = optima
    for rival in rivals:
        if rival.value < best.value - TIE:
            best = rival
    return best


def minimize(
    objective: Objective,
    start: Floats,
    box: Box,
    max_iter: int,
    *,
    tolerance: float = TOLERANCE,
    first_damping: float = 1e-2,
) -> Optimum:
    """Minimise within bounds. Parameters must be of order one.

    If `start` is not allowed, the value returned is infinite. A small `first_damping` suits
    narrow valleys, and a large one criteria that are undefined close by.
    """
    lower, upper = _own(box.lower), _own(box.upper)
    point = np.minimum(np.maximum(start, lower), upper)
    here = objective(point)
    if here is None:
        return Optimum(point, np.inf, converged=False, blocked=True)
    gradient, hessian = _own(here.gradient), _own(here.curvature)
    damping, blocked = _LEAST_DAMPING, False

    for n_iter in range(1, max_iter + 1):
        trial, promised = bounded_step(point, gradient, hessian, _LEAST_DAMPING, lower, upper)
        if 0 <= promised < tolerance * max(1.0, 1e-4 * abs(here.value)):
            return Optimum(point, here.value, n_iter)

        blocked = False
        while True:
            if damping > _LEAST_DAMPING:
                trial, _ = bounded_step(point, gradient, hessian, damping, lower, upper)
            there = objective(trial)
            if there is not None and there.value < here.value:
                break
            blocked = blocked or there is None
            damping = max(8 * damping, first_damping)
            if damping > _MOST_DAMPING:
                # No step helps. That is an optimum if rounding hides the little that is left.
                _, left = bounded_step(point, gradient, _own(here.curvature), 1e-6, lower, upper)
                done = bool(left < 1e-5)
                return Optimum(point, here.value, n_iter, done, blocked and not done)

        # As in Fletcher and Xu (1987): the cheap curvature while progress is fast, and BFGS
        # for the end, where Gauss-Newton converges slowly if the residuals are large.
        is_fast = here.value - there.value > 1.0
        if is_fast or not update_hessian(hessian, trial - point, there.gradient - gradient):
            hessian = _own(there.curvature)
        point, here, gradient = trial, there, _own(there.gradient)
        damping = damping / 10 if damping > first_damping / 100 else _LEAST_DAMPING
    return Optimum(point, here.value, max_iter, converged=False, blocked=blocked)


def _own(values: Floats) -> Floats:
    """A copy, in the one layout for which kernels are compiled."""
    return np.array(values, dtype=np.float64, order="C")
