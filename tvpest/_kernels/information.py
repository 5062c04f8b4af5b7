"""Kalman filters in information form, for a random walk whose steps have any of several sizes.

What is known of the walk w is the function exp(level + shift'w − w'precision w / 2), so a filter
can start with no knowledge, and two that run in opposite directions can be added.
"""

from typing import NamedTuple

import numpy as np

from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import kernel
from tvpest._kernels.linalg import cholesky, solve_lower, solve_upper
from tvpest._typing import Floats


class Knowledge(NamedTuple):
    """Each array has an axis for the size of step. Over time, one for the period comes first."""

    precision: Floats  #: dimensions × dimensions
    shift: Floats  #: series × dimensions
    level: Floats


@kernel
def information_filter(
    information: Floats, news: Floats, variances: Floats, n_counted: int, start: Knowledge
) -> Knowledge:
    """Before any row, and after each. A row adds its `information` and `news`, after a step.

    The series of `news` share one precision, and the first `n_counted` make up the level.
    """
    (n, n_series, d), n_sizes = news.shape, len(variances)
    precision, shift = np.empty((n + 1, n_sizes, d, d)), np.empty((n + 1, n_sizes, n_series, d))
    level, root, work = np.empty((n + 1, n_sizes)), np.empty((d, d)), np.empty(d)
    for g in range(n_sizes):
        level[0, g] = start.level[g]
        for i in range(d):
            for j in range(d):
                precision[0, g, i, j] = start.precision[g, i, j]
            for c in range(n_series):
                shift[0, g, c, i] = start.shift[g, c, i]
    for t in range(n):
        if should_stop(t, n_sizes * d * d * (d + n_series)):
            break
        for g in range(n_sizes):
            variance, squares = variances[g], 0.0
            if d == 1:
                stretch = 1 + variance * precision[t, g, 0, 0]
                precision[t + 1, g, 0, 0] = precision[t, g, 0, 0] / stretch + information[t, 0, 0]
                for c in range(n_series):
                    kept = shift[t, g, c, 0] / stretch
                    squares += kept * shift[t, g, c, 0] * (c < n_counted)
                    shift[t + 1, g, c, 0] = kept + news[t, c, 0]
            else:
                for i in range(d):
                    for j in range(d):
                        root[i, j] = (i == j) + variance * precision[t, g, i, j]
                cholesky(root)
                stretch = 1.0
                for c in range(d + n_series):
                    for i in range(d):
                        work[i] = precision[t, g, c, i] if c < d else shift[t, g, c - d, i]
                    solve_lower(root, work)
                    solve_upper(root, work)
                    if c < d:
                        stretch *= root[c, c] ** 2
                        for i in range(d):
                            precision[t + 1, g, c, i] = work[i] + information[t, c, i]
                    else:
                        for i in range(d):
                            squares += work[i] * shift[t, g, c - d, i] * (c - d < n_counted)
                            shift[t + 1, g, c - d, i] = work[i] + news[t, c - d, i]
            level[t + 1, g] = level[t, g] + (variance * squares - n_counted * np.log(stretch)) / 2
    return Knowledge(precision, shift, level)
