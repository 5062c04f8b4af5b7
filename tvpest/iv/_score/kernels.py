"""The score-driven filter of Blasques and Stegehuis (2024), equation 8, and its derivatives.

    deviation[t+1] = persistence * deviation[t] + gain * X[t] * error[t] * pull[t]

`pull` is the Student-t weight of the error, 1 for normal errors (`inverse_df` = 0). The implicit
update divides it by 1 + weight * Σ gain X². A row of zeros is a period without an update.
"""

import numpy as np

from tvpest._kernels.jit import inline, kernel
from tvpest._typing import Floats


@kernel
def score_filter(
    target: Floats,
    X: Floats,
    start: Floats,
    gain: Floats,
    persistence: Floats,
    scale: float,
    inverse_df: float,
    implicit: bool,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Run the filter. `target` is the outcome less its prediction at the means.

    Returns the deviations (a row more than `X`), the errors, their pulls, and the derivative
    of error × pull with respect to the error.
    """
    n, k = X.shape
    deviations = np.empty((n + 1, k))
    errors, pulls, slopes = np.empty(n), np.empty(n), np.empty(n)
    for j in range(k):
        deviations[0, j] = start[j]
    for t in range(n):
        errors[t] = target[t]
        for j in range(k):
            errors[t] -= X[t, j] * deviations[t, j]
        pulls[t], slopes[t] = _update(
            deviations, t, errors[t], X, gain, persistence, scale, inverse_df, implicit
        )
    return deviations, errors, pulls, slopes


@kernel
def simulate_score_filter(
    errors: Floats,
    X: Floats,
    start: Floats,
    gain: Floats,
    persistence: Floats,
    scale: float,
    inverse_df: float,
    implicit: bool,
) -> Floats:
    """The target from which `score_filter` would get these errors."""
    n, k = X.shape
    deviations, target = np.empty((n + 1, k)), errors.copy()
    for j in range(k):
        deviations[0, j] = start[j]
    for t in range(n):
        for j in range(k):
            target[t] += X[t, j] * deviations[t, j]
        _update(deviations, t, errors[t], X, gain, persistence, scale, inverse_df, implicit)
    return target


@inline
def _update(
    deviations: Floats,
    t: int,
    error: float,
    X: Floats,
    gain: Floats,
    persistence: Floats,
    scale: float,
    inverse_df: float,
    implicit: bool,
) -> tuple[float, float]:
    """Fill row t + 1 of `deviations`, and return the pull and the slope."""
    load = 0.0
    if implicit:
        for j in range(len(gain)):
            load += gain[j] * X[t, j] ** 2
    excess = inverse_df * (error / scale) ** 2 if inverse_df > 0 else 0.0
    # The weight is (1 + tail) / (1 + excess), so both updates share one denominator.
    inverse = 1 / (1 + excess + (1 + inverse_df) * load) if inverse_df > 0 or implicit else 1.0
    pull = (1 + inverse_df) * inverse
    for j in range(len(gain)):
        deviations[t + 1, j] = persistence[j] * deviations[t, j] + gain[j] * X[t, j] * pull * error
    return pull, pull * (1 - 2 * excess * inverse)


@kernel
def score_filter_jacobian(
    static: Floats,
    X: Floats,
    gain: Floats,
    persistence: Floats,
    scale: float,
    inverse_df: float,
    implicit: bool,
    deviations: Floats,
    errors: Floats,
    pulls: Floats,
    slopes: Floats,
) -> Floats:
    """Derivatives of the errors of a `score_filter` run.

    The columns are the coefficients of `static`, the gains, the persistences, the log scale and
    the tail.
    """
    n, k = X.shape
    first_gain = static.shape[1]
    n_params = first_gain + 2 * k + 2
    jacobian = np.zeros((n, n_params))
    of_deviation, of_step = np.zeros((k, n_params)), np.empty(n_params)
    for t in range(n):
        for i in range(first_gain):
            jacobian[t, i] = -static[t, i]
        for j in range(k):
            for i in range(n_params):
                jacobian[t, i] -= X[t, j] * of_deviation[j, i]

        step = errors[t] * pulls[t]
        for i in range(n_params):
            of_step[i] = slopes[t] * jacobian[t, i]
        if implicit:
            for j in range(k):
                of_step[first_gain + j] -= step * pulls[t] * X[t, j] ** 2
        if inverse_df > 0:
            square = (errors[t] / scale) ** 2
            of_step[-2] += 2 * step * pulls[t] * inverse_df * square / (1 + inverse_df)
            of_step[-1] += step * pulls[t] * (1 - square) / (1 + inverse_df) ** 2

        for j in range(k):
            push = gain[j] * X[t, j]
            for i in range(n_params):
                of_deviation[j, i] = persistence[j] * of_deviation[j, i] + push * of_step[i]
            of_deviation[j, first_gain + j] += X[t, j] * step
            of_deviation[j, first_gain + k + j] += deviations[t, j]
    return jacobian
