"""The linear dynamics that score-driven coefficients follow (Creal et al. 2018, equation 9).

    f[t+1] = mean + Σ_j persistence[j] (f[t+1-j] − mean) + Σ_i gain[i] s[t+1-i]

`gain` and `persistence` have a row per lag and a column per moving coefficient.
"""

from collections.abc import Callable

import numpy as np

from tvpest._inference.covariance import symmetric_root
from tvpest._typing import Bools, Floats

_START_GAINS = (0.003, 0.02, 0.1, 0.35)
_START_PERSISTENCES = (0.98, 0.85, 0.4)
#: A gain and a persistence far from any overshooting.
CAUTIOUS_START = (0.02, 0.98)
#: A filter whose scaled errors pass this has diverged, whatever its Lyapunov exponent.
LARGEST_ERROR = 1e50


def max_persistence(n_periods: int) -> float:
    """With a memory longer than the sample, the long-run mean would be unidentified."""
    return 1 - 1 / n_periods


def grid_starts(
    point: Callable[[float, float], Floats],
    value: Callable[[Floats], float],
    *,
    persistent: bool = True,
) -> list[Floats]:
    """For each persistence, the ``point(gain, persistence)`` with the best gain on a grid.

    Slow drift and short bursts are often separate optima, so each gets a start of its own.
    """
    persistences = _START_PERSISTENCES if persistent else (0.0,)
    return [min((point(gain, b) for gain in _START_GAINS), key=value) for b in persistences]


def count_idle(observed: Bools, before: int) -> int:
    """Periods since the last complete row, given the count `before` these rows."""
    return int(np.argmax(observed[::-1])) if observed.any() else before + len(observed)


def step_correlation(directions: Floats) -> Floats:
    """Of the whitened steps with the errors, if a step is its row's direction times its error."""
    inverse = np.linalg.pinv(symmetric_root(directions.T @ directions / len(directions)))
    return inverse @ directions.mean(axis=0)


def most_load(loads: Floats) -> float:
    """The largest share of its own error that a step may remove, given those in training."""
    return max(1.01 * float(np.abs(loads).max(initial=0)), 1.0)  # so those are never cut
