"""Partitions whose regimes share parameters: constant coefficients, or a covariance of errors.

`moments` holds the running sums of the rows' outer products, from zero. Its columns are `k`
regressors whose coefficients break, `n_fixed` whose coefficients do not, and the outcomes.
"""

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import inline, kernel
from tvpest._typing import Floats, Ints

#: Of a second moment of orthonormal columns: anything less is rounding.
_ZERO = 1e-13


@inline
def _eliminate(matrix: Floats, first: int, stop: int) -> None:
    """Partial some columns out of the later ones, in the upper triangle."""
    for a in range(first, stop):
        if matrix[a, a] > _ZERO:
            for b in range(a + 1, len(matrix)):
                slope = matrix[a, b] / matrix[a, a]
                for c in range(b, len(matrix)):
                    matrix[b, c] -= slope * matrix[a, c]


@inline
def _add_regime(moments: Floats, k: int, start: int, stop: int, base: Floats, out: Floats) -> None:
    """`out` is `base`, plus what a regime's own regression leaves of the later columns."""
    for a in range(len(out)):
        for b in range(a, len(out)):
            out[a, b] = moments[stop, a, b] - moments[start, a, b] + (base[a, b] if a >= k else 0.0)
    _eliminate(out, 0, k)


@kernel
def refine(
    moments: Floats, k: int, n_fixed: int, min_rows: int, edges: Ints, regime: int, n_new: int
) -> tuple[float, Ints]:
    """Try every way to put `n_new` more breaks in one `regime` of those between `edges`.

    Returns the least determinant of the residuals' moments, and the breaks that give it.
    """
    width, stop = moments.shape[1], edges[regime + 1]
    totals = np.zeros((n_new + 2, width, width))
    for j in range(len(edges) - 1):
        if j != regime:
            _add_regime(moments, k, edges[j], edges[j + 1], totals[0], totals[0])
    cuts = np.full(n_new + 2, edges[regime])
    least, best, last = np.inf, cuts[1:-1].copy(), totals[-1]
    depth = min(n_new, 1)
    cuts[1] += min_rows - 1
    count = 0
    while True:
        count += 1
        if should_stop(count, width**3):
            return least, best
        if depth:
            cuts[depth] += 1
            if cuts[depth] > stop - (n_new - depth + 1) * min_rows:
                depth -= 1
                if depth:
                    continue
                return least, best
            _add_regime(moments, k, cuts[depth - 1], cuts[depth], totals[depth - 1], totals[depth])
        if depth < n_new:
            depth += 1
            cuts[depth] = cuts[depth - 1] + min_rows - 1
            continue
        _add_regime(moments, k, cuts[depth], stop, totals[depth], last)
        _eliminate(last, k, width)
        determinant = 1.0
        for a in range(k + n_fixed, width):
            determinant *= max(last[a, a], _ZERO)
        if determinant < least:
            least = determinant
            for j in range(n_new):
                best[j] = cuts[j + 1]
        if not n_new:
            return least, best
