"""The score-driven filter of Blasques and Stegehuis (2024), equation 8, and its derivatives.

    deviation[t+1] = persistence * deviation[t] + gain * X[t] * error[t] * pull[t]

`pull` is the Student-t weight of the error, which is 1 for normal errors, over the relative
variance. The implicit update divides it by 1 + pull * load, where the load is Σ gain X². The
variance follows the weighted squares, so that an outlier barely moves it either (Harvey 2013).
"""

from typing import NamedTuple

import numpy as np

from tvpest._kernels.errors import next_variance
from tvpest._kernels.jit import inline, kernel
from tvpest._typing import Bools, Floats


class ScoreRecursion(NamedTuple):
    gain: Floats
    persistence: Floats
    volatility_gain: float
    volatility_persistence: float
    scale: float
    inverse_df: float
    implicit: bool
    most_load: float  #: as in `ScoreDrivenModel`


class ScorePass(NamedTuple):
    deviations: Floats  #: with a row for the period after the last, as the variances have
    variances: Floats
    errors: Floats
    pulls: Floats
    slopes: Floats  #: of error × pull, in the error


@kernel
def score_filter(
    values: Floats,
    X: Floats,
    observed: Bools,
    start: Floats,
    first_variance: float,
    recursion: ScoreRecursion,
    are_errors: bool,
) -> ScorePass:
    """`values` are the outcome less its prediction at the means, and zero in a missing row.

    To simulate, give the errors themselves.
    """
    (n, k), gain = X.shape, recursion.gain
    deviations, variances = np.empty((n + 1, k)), np.empty(n + 1)
    errors, pulls, slopes = values.copy(), np.empty(n), np.empty(n)
    for j in range(k):
        deviations[0, j] = start[j]
    variances[0] = first_variance
    for t in range(n):
        load = 0.0
        for j in range(k):
            errors[t] -= 0.0 if are_errors else X[t, j] * deviations[t, j]
            load += gain[j] * X[t, j] ** 2
        pulls[t], slopes[t], square = _weigh(errors[t], variances[t], load, recursion)
        for j in range(k):
            step = gain[j] * X[t, j] * pulls[t] * errors[t]
            deviations[t + 1, j] = recursion.persistence[j] * deviations[t, j] + step
        variances[t + 1] = next_variance(
            variances[t],
            square if observed[t] else variances[t],
            recursion.volatility_gain,
            recursion.volatility_persistence,
        )
    return ScorePass(deviations, variances, errors, pulls, slopes)


@inline
def _weigh(
    error: float, variance: float, load: float, recursion: ScoreRecursion
) -> tuple[float, float, float]:
    """The pull, the slope, and the weighted square."""
    inverse_df, has_volatility = recursion.inverse_df, recursion.volatility_persistence > 0
    if not (inverse_df > 0 or recursion.implicit or has_volatility or load > recursion.most_load):
        return 1.0, 1.0, 1.0  # the paper's rule needs no division
    square = (error / recursion.scale) ** 2
    excess, added = inverse_df * square, 0.0
    if recursion.implicit:
        added = (1 + inverse_df) * load
    elif load > recursion.most_load * variance:
        added = (1 + inverse_df) * load - variance
    inverse = 1 / (variance + excess + added)
    pull = (1 + inverse_df) * inverse
    square *= (1 + inverse_df) * variance / (variance + excess) if has_volatility else 0.0
    return pull, pull * (1 - 2 * excess * inverse), square


@kernel
def score_filter_jacobian(
    static: Floats,
    X: Floats,
    X_lags: Floats,
    observed: Bools,
    recursion: ScoreRecursion,
    with_volatility: bool,
    run: ScorePass,
) -> tuple[Floats, Floats]:
    """Derivatives of a run's errors and, `with_volatility`, of its variances.

    The parameters are the coefficients of `static`, the gains, the persistences, any two of the
    volatility, the log scale and `inverse_df`. The last columns of `static` are those of the
    autoregression, which also differences `X` by its periods × lags × columns of `X_lags`.
    """
    gain, persistence, on_square, on_variance, scale, inverse_df, implicit, _ = recursion
    (n, k), order, first_gain = X.shape, X_lags.shape[1], static.shape[1]
    first_lag, n_params = first_gain - order, first_gain + 2 * k + 2 * with_volatility + 2
    of_error, of_variance = np.zeros((n, n_params)), np.zeros((n * with_volatility + 1, n_params))
    of_deviation, of_step = np.zeros((k, n_params)), np.empty(n_params)
    for t in range(n):
        for i in range(first_gain):
            of_error[t, i] = -static[t, i]
        for j in range(k):
            for i in range(n_params):
                of_error[t, i] -= X[t, j] * of_deviation[j, i]
            for lag in range(order):
                of_error[t, first_lag + lag] += X_lags[t, lag, j] * run.deviations[t, j]

        error, variance, pull = run.errors[t], run.variances[t], run.pulls[t]
        step, square = error * pull, (error / scale) ** 2
        for i in range(n_params):
            of_step[i] = run.slopes[t] * of_error[t, i]
        if implicit:
            for j in range(k):
                of_step[first_gain + j] -= step * pull * X[t, j] ** 2
                for lag in range(order):
                    of_step[first_lag + lag] += (
                        2 * step * pull * gain[j] * X[t, j] * X_lags[t, lag, j]
                    )
        if inverse_df > 0:
            of_step[-2] += 2 * step * pull * inverse_df * square / (1 + inverse_df)
            of_step[-1] += step * pull * (variance - square) / (1 + inverse_df) ** 2
        if with_volatility:
            kept, by_square, spread = on_variance, 0.0, variance + inverse_df * square
            if observed[t]:
                by_square = on_square * (1 + inverse_df) * (variance / spread) ** 2
                kept += on_square * ((1 + inverse_df) * inverse_df * (square / spread) ** 2 - 1)
            for i in range(n_params):
                of_step[i] -= step * pull / (1 + inverse_df) * of_variance[t, i]
                of_variance[t + 1, i] = (
                    kept * of_variance[t, i] + 2 * by_square * error / scale**2 * of_error[t, i]
                )
            of_variance[t + 1, -3] += variance - 1
            of_variance[t + 1, -2] -= 2 * by_square * square
            if observed[t]:
                of_variance[t + 1, -4] += variance * (square - variance) / spread
                of_variance[t + 1, -1] += (
                    on_square * square * variance * (variance - square) / spread**2
                )

        for j in range(k):
            push = gain[j] * X[t, j]
            for i in range(n_params):
                of_deviation[j, i] = persistence[j] * of_deviation[j, i] + push * of_step[i]
            for lag in range(order):
                of_deviation[j, first_lag + lag] -= gain[j] * X_lags[t, lag, j] * step
            of_deviation[j, first_gain + j] += X[t, j] * step
            of_deviation[j, first_gain + k + j] += run.deviations[t, j]
    return of_error, of_variance[:-1]
