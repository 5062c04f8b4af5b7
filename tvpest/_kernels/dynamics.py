"""GaMM(p, q) dynamics (Creal et al. 2018, equation 9), their derivatives and their stability.

Coefficients are carried as deviations from their mean. `gain` (q × k) and `persistence`
(p × k) have a row per lag. Histories have a row per period, oldest first.

`advance` is the recursion for any moment condition. In a linear model the step is
``direction[t] * error[t]``, and the error falls by ``X[t] @ deviation[t]``.
"""

import numpy as np

from tvpest._kernels.jit import inline, kernel
from tvpest._typing import Floats, Ints


@inline
def advance(deviations: Floats, steps: Floats, t: int, gain: Floats, persistence: Floats) -> None:
    """Fill row t + 1 of `deviations`. Both histories must reach back over every lag."""
    for j in range(gain.shape[1]):
        total = 0.0
        for lag in range(len(persistence)):
            total += persistence[lag, j] * deviations[t - lag, j]
        for lag in range(len(gain)):
            total += gain[lag, j] * steps[t - lag, j]
        deviations[t + 1, j] = total


@kernel
def respond(steps: Floats, gain: Floats, persistence: Floats) -> Floats:
    """The deviations that given steps lead to, from rest. Row t uses steps before t."""
    n, k = steps.shape
    lags = max(len(gain), len(persistence))
    history, deviations = np.zeros((lags + n, k)), np.zeros((lags + n + 1, k))
    for t in range(n):
        for j in range(k):
            history[lags + t, j] = steps[t, j]
        advance(deviations, history, lags + t, gain, persistence)
    return deviations[lags:-1]


@kernel
def linear_filter(
    target: Floats,
    X: Floats,
    direction: Floats,
    gain: Floats,
    persistence: Floats,
    deviations: Floats,
    steps: Floats,
) -> Floats:
    """Extend the two histories in place, and return the errors.

    `target` is the outcome less its prediction at the means. `steps` ends with an empty row for
    each row of `target`; `deviations` is a row longer, and filled up to the first new period.
    """
    n, k = X.shape
    past = len(steps) - n
    errors = np.empty(n)
    for t in range(n):
        error = target[t]
        for j in range(k):
            error -= X[t, j] * deviations[past + t, j]
        for j in range(k):
            steps[past + t, j] = direction[t, j] * error
        errors[t] = error
        advance(deviations, steps, past + t, gain, persistence)
    return errors


@kernel
def linear_filter_jacobian(
    static: Floats,
    X: Floats,
    direction: Floats,
    gain: Floats,
    persistence: Floats,
    deviations: Floats,
    steps: Floats,
    gain_slot: Ints,
    persistence_slot: Ints,
    n_slots: int,
    drag: Floats,
    unexplained: Floats,
) -> Floats:
    """Derivatives of the errors of a `linear_filter` run that started from rest (A.5).

    The first parameters are the coefficients of the columns of `static`. The slots say which
    of the later ones each entry of `gain` and `persistence` is; a negative slot is a fixed entry.

    Unless it is empty, `drag` is how far each first gain shrinks a row's step, in units of its
    error. Likewise `unexplained` times the deviations is added to the errors.
    """
    n, k = X.shape
    past = len(steps) - n
    first = static.shape[1]
    n_params = first + n_slots
    jacobian, driving = np.zeros((n, n_params)), np.empty((n, n_params))
    depth = len(persistence) + 1
    recent = np.zeros((depth, k, n_params))  # derivatives of the latest deviations, in a ring
    now = 0
    for t in range(n):
        for i in range(first):
            jacobian[t, i] = -static[t, i]
        for j in range(k):
            for i in range(n_params):
                jacobian[t, i] -= X[t, j] * recent[now, j, i]
        for i in range(n_params):
            driving[t, i] = jacobian[t, i]
        for j in range(k if len(drag) else 0):
            driving[t, first + gain_slot[0, j]] -= drag[t, j]
        for j in range(k if len(unexplained) else 0):
            for i in range(n_params):
                jacobian[t, i] += unexplained[t, j] * recent[now, j, i]

        following = now + 1 if now + 1 < depth else 0
        for j in range(k):
            for i in range(n_params):
                recent[following, j, i] = 0.0
            for lag in range(len(persistence)):
                earlier = now - lag if lag <= now else now - lag + depth
                for i in range(n_params):
                    recent[following, j, i] += persistence[lag, j] * recent[earlier, j, i]
                slot = persistence_slot[lag, j]
                if slot >= 0:
                    recent[following, j, first + slot] += deviations[past + t - lag, j]
            for lag in range(min(len(gain), t + 1)):
                push = gain[lag, j] * direction[t - lag, j]
                for i in range(n_params):
                    recent[following, j, i] += push * driving[t - lag, i]
                recent[following, j, first + gain_slot[lag, j]] += steps[past + t - lag, j]
        now = following
    return jacobian


def lyapunov_exponent(X: Floats, direction: Floats, gain: Floats, persistence: Floats) -> float:
    """The `disturbance_growth` of a filter with one error per row.

    With one coefficient and one lag it is the mean of log |persistence − gain · direction · x|.
    """
    no_cross = np.empty((X.shape[1], 0))
    return disturbance_growth(X[:, None], direction[:, None], gain, persistence, no_cross)


@kernel
def disturbance_growth(
    X: Floats, direction: Floats, gain: Floats, persistence: Floats, cross: Floats
) -> float:
    """The mean log growth per period of a disturbance to the starting value.

    The filter is invertible on the sample if this is negative. `X` and `direction` are periods ×
    errors × coefficients, and the latter goes on to the drivers, whose steps `cross` multiplies.
    Coefficients with no gain of either kind are constants, and are not disturbed.
    """
    n, n_errors, k = X.shape
    lags = max(len(gain), len(persistence), 1)
    deviations, steps = np.zeros((lags + n + 1, k)), np.zeros((lags + n, k))
    initial = 0.0
    for j in range(k):
        for lag in range(len(gain)):
            if gain[lag, j] != 0:
                deviations[lags, j] = 1.0
        for driver in range(cross.shape[1]):
            if cross[j, driver] != 0:
                deviations[lags, j] = 1.0
        initial += deviations[lags, j]

    size, log_rescaled, errors = initial, 0.0, np.empty(n_errors)
    for t in range(lags, lags + n):
        for i in range(n_errors):
            error = 0.0
            for j in range(k):
                error -= X[t - lags, i, j] * deviations[t, j]
            for j in range(k):
                steps[t, j] += direction[t - lags, i, j] * error
            errors[i] = error
        advance(deviations, steps, t, gain, persistence)
        for driver in range(cross.shape[1]):
            for i in range(n_errors):
                step = direction[t - lags, i, k + driver] * errors[i]
                for j in range(k):
                    deviations[t + 1, j] += cross[j, driver] * step

        size = 0.0
        for lag in range(lags):
            for j in range(k):
                size += deviations[t + 1 - lag, j] ** 2
        if size == 0:
            return -np.inf
        if not 1e-100 < size < 1e100:  # a logarithm in every period would be most of the cost
            factor = 1 / np.sqrt(size)
            for lag in range(lags):
                for j in range(k):
                    deviations[t + 1 - lag, j] *= factor
                    steps[t - lag, j] *= factor
            log_rescaled += np.log(size)
            size = 1.0
    return 0.5 * (log_rescaled + np.log(size / initial)) / n
