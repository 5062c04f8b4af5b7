"""The least-squares partition of a sample into regimes, when every coefficient breaks."""

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel, part
from tvpest._typing import Floats, Ints

#: In columns of unit mean square, what is left of a row below this is rounding.
_ZERO = 1e-10


@kernel
def best_partitions(rows: Floats, k: int, min_rows: int, max_breaks: int) -> Ints:
    """The dynamic programme of Bai and Perron (2003), in memory linear in the rows.

    `rows` has `k` regressors, then the outcomes. Entry [m, stop] of the result is where the last
    regime starts, in the best partition of the first `stop` rows by m breaks.
    """
    n, width = rows.shape
    # A regression runs from each first row that is allowed: row 0, then min_rows and those after.
    n_starts = max(n - 2 * min_rows + 2, 1)
    pivots, triangles = np.zeros((k, n_starts)), np.zeros((k, width, n_starts))
    squares, left, work = np.zeros(n_starts), np.empty((width, n_starts)), np.empty((3, n_starts))
    best = np.full((max_breaks + 1, n + 1), np.inf)
    starts = np.zeros((max_breaks + 1, n + 1), dtype=np.int64)
    for stop in range(1, n + 1):
        if should_stop(stop, n * (k * width + max_breaks)):
            break
        n_running = min(max(stop - min_rows + 1, 1), n_starts)
        _add_row(rows[stop - 1], n_running, pivots, triangles, squares, left, work)
        best[0, stop] = squares[0]
        if n - min_rows < stop < n:
            continue
        for m in range(1, max_breaks + (stop == n)):
            before, least, choice = best[m - 1], np.inf, 0
            for start in range(m * min_rows, stop - min_rows + 1):
                total = before[start] + squares[start - min_rows + 1]
                if total < least:
                    least, choice = total, start
            best[m, stop], starts[m, stop] = least, choice
    return starts


@part
def _add_row(
    row: Floats,
    count: int,
    pivots: Floats,
    triangles: Floats,
    squares: Floats,
    left: Floats,
    work: Floats,
) -> None:
    """Rotate a row into `count` regressions at once, as in Gentleman (1973).

    Nothing is squared and then inverted, so trends and dummies keep their digits. The regressions
    are the innermost loop, which vectorises.
    """
    weight, keep, take = work[0], work[1], work[2]
    weight[:count] = 1.0
    for b in range(len(row)):
        left[b, :count] = row[b]
    for a in range(len(pivots)):
        x, pivot = left[a], pivots[a]
        for i in range(count):
            value = x[i] if abs(x[i]) > _ZERO else 0.0
            grown = pivot[i] + weight[i] * value * value
            inverse = 1 / max(grown, 1e-300)
            keep[i] = pivot[i] * inverse if grown > 0 else 1.0
            take[i] = weight[i] * value * inverse
            pivot[i] = grown
            weight[i] *= keep[i]
        for b in range(a + 1, len(row)):
            other, slope = left[b], triangles[a, b]
            for i in range(count):
                value = other[i]
                other[i] = value - x[i] * slope[i]
                slope[i] = keep[i] * slope[i] + take[i] * value
    for b in range(len(pivots), len(row)):
        error = left[b]
        for i in range(count):
            squares[i] += weight[i] * error[i] * error[i]
