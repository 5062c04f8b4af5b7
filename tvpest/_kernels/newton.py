"""The algebra of one quasi-Newton iteration. In NumPy its calls cost more than most criteria."""

import numpy as np

from tvpest._kernels.jit import kernel, part
from tvpest._typing import Floats


@kernel
def bounded_step(
    point: Floats, gradient: Floats, hessian: Floats, damping: float, lower: Floats, upper: Floats
) -> tuple[Floats, float]:
    """Where a damped Newton step leads within the bounds, and the fall that its slope promises."""
    size = len(point)
    trial, free, n_free = np.empty(size), np.empty(size, np.int64), 0
    for i in range(size):
        trial[i] = point[i]
        if (gradient[i] >= 0 and point[i] > lower[i]) or (gradient[i] <= 0 and point[i] < upper[i]):
            free[n_free], n_free = i, n_free + 1
    system, step = np.empty((size, size + 1)), np.zeros(size)
    while n_free:
        for a in range(n_free):
            i = free[a]
            extra = damping * max(hessian[i, i], 1.0)
            system[a, n_free] = -gradient[i] - extra * step[i]
            for j in range(size):
                system[a, n_free] -= hessian[i, j] * step[j]
            for b in range(n_free):
                system[a, b] = hessian[i, free[b]] + (extra if a == b else 0.0)
        _eliminate(system, n_free)
        # Go as far as the first bound in the way, hold that coordinate, and solve again.
        # Each leg lowers the quadratic model, so the whole step is a descent.
        reach, first, bound = 1.0, -1, 0.0
        for a in range(n_free):
            i, direction = free[a], system[a, n_free]
            edge = lower[i] if direction < 0 else upper[i]
            if abs(edge - trial[i]) < reach * abs(direction):
                reach, first, bound = abs((edge - trial[i]) / direction), a, edge
        for a in range(n_free):
            i = free[a]
            step[i] += reach * system[a, n_free]
            trial[i] = bound if a == first else min(max(point[i] + step[i], lower[i]), upper[i])
        if first < 0:
            break
        n_free -= 1
        free[first] = free[n_free]
    promised = 0.0
    for i in range(size):
        promised -= gradient[i] * step[i]
    return trial, promised


@part
def _eliminate(system: Floats, size: int) -> None:
    """Solve in place, into the column after the square. A singular direction gets no step.

    Rounding may have swallowed the damping, so this pivots and does not rely on a Cholesky root.
    """
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[best, k]):
                best = i
        for j in range(k, size + 1):
            system[k, j], system[best, j] = system[best, j], system[k, j]
        for i in range(k + 1, size):
            factor = system[i, k] / system[k, k] if system[k, k] else 0.0
            for j in range(k + 1, size + 1):
                system[i, j] -= factor * system[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            system[k, size] -= system[k, j] * system[j, size]
        system[k, size] = system[k, size] / system[k, k] if system[k, k] else 0.0


@kernel
def update_hessian(hessian: Floats, step: Floats, change: Floats) -> bool:
    """Powell's damped BFGS update, in place. False if rounding has made the result indefinite.

    That starts on a plateau, and later updates would magnify it.
    """
    size = len(step)
    predicted, root = np.zeros(size), np.empty((size, size))
    expected = seen = 0.0
    for i in range(size):
        for j in range(size):
            predicted[i] += hessian[i, j] * step[j]
        expected, seen = expected + step[i] * predicted[i], seen + step[i] * change[i]
    if expected > 0:
        weight = 1.0 if seen >= 0.2 * expected else 0.8 * expected / (expected - seen)
        seen = max(seen, 0.2 * expected)
        for i in range(size):
            change[i] = weight * change[i] + (1 - weight) * predicted[i]
            for j in range(i + 1):
                hessian[i, j] += change[i] * change[j] / seen
                hessian[i, j] -= predicted[i] * predicted[j] / expected
                hessian[j, i] = hessian[i, j]
    for i in range(size):
        for j in range(i + 1):
            value = hessian[i, j] + (1e-8 * max(hessian[i, i], 1.0) if i == j else 0.0)
            for k in range(j):
                value -= root[i, k] * root[j, k]
            root[i, j] = value / root[j, j] if j < i else np.sqrt(value)
        if not root[i, i] > 0:
            return False
    return True
