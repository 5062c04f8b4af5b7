"""The backward pass over the results of Kim's filter.

As in Kim (1994), each regime's smoothed belief is passed back through every pair of regimes, and
the pairs are collapsed. Two steps differ from his:

- A pair's weight has seen the later of its two rows, which the filter has worked out already.
- His step for the state inverts the dynamics. With shocks correlated near ±1, that magnifies the
  error of each collapse without limit. Here what the future adds to a regime's belief is turned
  into noisy readings of the state, and each pair takes those in by Bayes' rule.
"""

import numpy as np

from tvpest._kernels.jit import kernel, part
from tvpest._typing import Floats
from tvpest.statespace._uc_inflation.kernels.kim import (
    COV,
    GAP,
    GAP_VAR,
    LEVEL,
    LEVEL_VAR,
    LOG_PROBABILITY,
    PERSISTENCE,
    SHIFT,
    KimPass,
    collapse,
    predict_pair,
)

#: A variance below this is rounding, in units of a typical change.
_TINY = 1e-12

#: The factor exp(pull × u − precision × u²/2), where u = a × level + b × gap: (a, b, pull,
#: precision). Level and gap are measured from the filtered means.
Reading = tuple[float, float, float, float]


@kernel
def kim_smoother(y: Floats, regimes: Floats, run: KimPass) -> Floats:
    """A belief for each row, given all of them. Those before the first observation stay diffuse."""
    filtered, n = run.beliefs, len(regimes)
    smoothed = filtered.copy()
    pairs, weights, joint = np.empty((n, n, 5)), np.empty((n, n)), np.empty((5, 4))
    for t in range(len(y) - 1, 0, -1):
        if filtered[t, 0, LEVEL_VAR] == np.inf:
            break
        is_seen = not np.isnan(y[t])
        for j in range(n):
            after = filtered[t + 1, j]
            first, second = _readings(after, smoothed[t + 1, j], is_seen)
            for i in range(n):
                _set_joint(joint, filtered, t, i, regimes, j)
                if is_seen:
                    error = y[t] - regimes[j, SHIFT] - after[LEVEL] - joint[4, 2]
                    _move(joint, 1.0, 0.0, error / joint[2, 2], 1 / joint[2, 2])
                _take_in(joint, first)
                _take_in(joint, second)
                pairs[i, j, LEVEL], pairs[i, j, GAP] = joint[4, 0], joint[4, 1]
                pairs[i, j, LEVEL_VAR], pairs[i, j, COV] = max(joint[0, 0], 0.0), joint[0, 1]
                pairs[i, j, GAP_VAR] = max(joint[1, 1], 0.0)
                weights[i, j] = np.exp(smoothed[t + 1, j, LOG_PROBABILITY]) * run.origins[t, j, i]
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += weights[i, j]
            smoothed[t, i, LOG_PROBABILITY] = np.log(total)
            if total > 0:
                for j in range(n):
                    weights[i, j] /= total
                merged = collapse(pairs[i], weights[i])
                for k in range(5):
                    smoothed[t, i, k] = merged[k]
    return smoothed[1:]


@part
def _readings(filtered: Floats, smoothed: Floats, is_seen: bool) -> tuple[Reading, Reading]:
    """Two readings that turn one belief into the other, but never widen it."""
    # (a × level, b × level + c × gap) is standard normal when filtered, or zero if it is known.
    a = b = c = slope = 0.0
    if not is_seen and filtered[LEVEL_VAR] > _TINY:
        a, slope = filtered[LEVEL_VAR] ** -0.5, filtered[COV] / filtered[LEVEL_VAR]
    left = filtered[GAP_VAR] - slope * filtered[COV]
    if left > _TINY * (1 + 100 * filtered[GAP_VAR]):
        b, c = -slope * left**-0.5, left**-0.5
    cross = _covariance(smoothed, a, 0.0, b, c)
    excess = _covariance(smoothed, a, 0.0, a, 0.0) - _covariance(smoothed, b, c, b, c)
    angle = np.arctan2(2 * cross, excess) / 2  # to the axes on which the smoothed are independent
    cos, sin = np.cos(angle), np.sin(angle)
    return (
        _reading(filtered, smoothed, cos * a + sin * b, sin * c),
        _reading(filtered, smoothed, cos * b - sin * a, cos * c),
    )


@part
def _reading(filtered: Floats, smoothed: Floats, a: float, b: float) -> Reading:
    variance = min(max(_covariance(smoothed, a, b, a, b), 1e-8), 1.0)
    mean = a * (smoothed[LEVEL] - filtered[LEVEL]) + b * (smoothed[GAP] - filtered[GAP])
    return a, b, mean / variance, 1 / variance - 1


@part
def _covariance(belief: Floats, a: float, b: float, c: float, d: float) -> float:
    """Of a × level + b × gap with c × level + d × gap."""
    return a * c * belief[LEVEL_VAR] + (a * d + b * c) * belief[COV] + b * d * belief[GAP_VAR]


@part
def _set_joint(joint: Floats, beliefs: Floats, t: int, i: int, regimes: Floats, j: int) -> None:
    """Four rows of covariances, then the means, of level and gap before and in period t.

    The later two are measured from their filtered means.
    """
    prior, phi = predict_pair(beliefs, t, i, regimes, j), regimes[j, PERSISTENCE]
    joint[0, 0], joint[1, 1] = beliefs[t, i, LEVEL_VAR], beliefs[t, i, GAP_VAR]
    joint[0, 1] = joint[1, 0] = beliefs[t, i, COV]
    joint[2, 2], joint[3, 3] = prior[LEVEL_VAR], prior[GAP_VAR]
    joint[2, 3] = joint[3, 2] = prior[COV]
    for k in range(2):
        joint[k, 2] = joint[2, k] = joint[k, 0] + (phi - 1) * joint[k, 1]
        joint[k, 3] = joint[3, k] = phi * joint[k, 1]
        joint[4, k], joint[4, 2 + k] = beliefs[t, i, k], prior[k] - beliefs[t + 1, j, k]


@part
def _take_in(joint: Floats, reading: Reading) -> None:
    a, b, pull, precision = reading
    variance = a * a * joint[2, 2] + 2 * a * b * joint[2, 3] + b * b * joint[3, 3]
    damping = 1 + precision * max(variance, 0.0)
    pull -= precision * (a * joint[4, 2] + b * joint[4, 3])
    _move(joint, a, b, pull / damping, precision / damping)


@part
def _move(joint: Floats, a: float, b: float, push: float, shrink: float) -> None:
    """A Kalman update along the covariances with a × level + b × gap."""
    loads = (
        a * joint[0, 2] + b * joint[0, 3],
        a * joint[1, 2] + b * joint[1, 3],
        a * joint[2, 2] + b * joint[2, 3],
        a * joint[3, 2] + b * joint[3, 3],
    )
    for k in range(4):
        joint[4, k] += push * loads[k]
        for m in range(4):
            joint[k, m] -= shrink * loads[k] * loads[m]
