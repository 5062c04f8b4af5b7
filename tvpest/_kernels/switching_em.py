"""The likelihood of a Markov-switching regression: EM steps, and the gradient.

Both come from one pass of the smoother, since the gradient of a log likelihood is the expected
gradient with the states known. A point holds the regression's coefficients, the log scales,
each chain's angles and, for Student-t errors, the tail.

A row of a transition matrix is a point on the unit sphere, squared. In those angles the
likelihood is close to quadratic even where a probability is zero, which logits never reach.
"""

from typing import NamedTuple

import numpy as np

from tvpest._kernels.jit import kernel, part
from tvpest._kernels.linalg import cholesky, dot, solve_lower, solve_upper
from tvpest._kernels.markov import filter_states, smooth_states, stationary_gradient
from tvpest._kernels.switching import (
    REGIME,
    VOLATILITY,
    Parameters,
    Series,
    States,
    deviate,
    make_chain,
    state_errors,
    state_log_densities,
)
from tvpest._typing import Floats, Ints

#: Angles keep this far from their ends, so that every state can be reached.
LEAST_ANGLE = 1e-5
#: Of any scale, as a share of the residuals' standard deviation: below it is rounding.
LEAST_SCALE = 1e-7
#: A scale above this share of the largest has not collapsed.
CALM = 0.05
#: A state with less than this share of the rows is rare.
_RARE = 0.2


class Slots(NamedTuple):
    """Where each parameter is in a point. Regimes that share one share a slot."""

    coef: Ints  #: regimes × coefficients
    ar: Ints  #: regimes × lags
    scale: Ints  #: regimes × volatility states, counted from the first scale
    n_mean: int  #: of coefficients and lags together
    n_scales: int
    tail: int  #: −1 for normal errors


class Floor(NamedTuple):
    """What keeps a variance from collapsing."""

    scale: float  #: less than the quiet stretches of the data would explain
    stays: float  #: a rare state that repeats less often keeps half of the commonest one's scale


class Expected(NamedTuple):
    """What the smoother expects of the statistics that known states would give."""

    log_likelihood: float
    moments: Floats  #: per scale: the lower triangle of the errors' derivatives, then the errors
    rows: Floats  #: per scale
    moves: tuple[Floats, Floats]  #: per chain: from × to
    first: tuple[Floats, Floats]  #: per chain: the first period's state
    log_terms: float  #: the sum of log(1 + tail × error²)


@part
def _destination(state: int, rank: int) -> int:
    """A row's angles share out staying first, and then the other states in order."""
    return state if rank == 0 else rank - (rank <= state)


@part
def _from_angles(point: Floats, at: int, n_states: int) -> Floats:
    matrix = np.empty((n_states, n_states))
    for i in range(n_states):
        left = 1.0
        for rank in range(n_states - 1):
            angle = point[at + i * (n_states - 1) + rank]
            matrix[i, _destination(i, rank)] = left * np.cos(angle) ** 2
            left *= np.sin(angle) ** 2
        matrix[i, _destination(i, n_states - 1)] = left
    return matrix


@kernel
def set_angles(point: Floats, at: int, counts: Floats) -> None:
    """Write the angles whose probabilities are in proportion to each row of `counts`."""
    n_states = len(counts)
    for i in range(n_states):
        later = counts[i, _destination(i, n_states - 1)]
        for rank in range(n_states - 2, -1, -1):
            own = counts[i, _destination(i, rank)]
            angle = min(np.arctan2(np.sqrt(later), np.sqrt(own)), np.pi / 2 - LEAST_ANGLE)
            point[at + i * (n_states - 1) + rank] = max(angle, LEAST_ANGLE)
            later += own


@kernel
def unpack(point: Floats, slots: Slots) -> Parameters:
    n_regimes, n_volatilities = slots.scale.shape
    coef = np.empty((1, n_regimes, slots.coef.shape[1]))
    ar, scale = np.empty(slots.ar.shape), np.empty(slots.scale.shape)
    for regime in range(n_regimes):
        for i in range(slots.coef.shape[1]):
            coef[0, regime, i] = point[slots.coef[regime, i]]
        for i in range(slots.ar.shape[1]):
            ar[regime, i] = point[slots.ar[regime, i]]
        for i in range(n_volatilities):
            scale[regime, i] = np.exp(point[slots.n_mean + slots.scale[regime, i]])
    at = slots.n_mean + slots.n_scales
    transitions = (
        _from_angles(point, at, n_regimes),
        _from_angles(point, at + n_regimes * (n_regimes - 1), n_volatilities),
        np.ones((1, 1)),
    )
    normal = np.ones((3, 1))
    normal[1, 0] = 0.0
    tail = point[slots.tail] if slots.tail >= 0 else 0.0
    return Parameters(coef, ar, scale, transitions, tail, normal)


@kernel
def expect(point: Floats, slots: Slots, series: Series, states: States, guess: Ints) -> Expected:
    """The E step. A `guess` at the regime and volatility of each period replaces the densities."""
    parameters, history = unpack(point, slots), states.history
    deviations = deviate(series, parameters.coef)
    errors = state_errors(deviations, history, parameters)
    log_densities = state_log_densities(errors, series.usable, history, parameters)
    for t in range(guess.shape[1]):
        for j in range(len(history)):
            hits = (history[j, REGIME, 0] == guess[0, t]) + (history[j, 1, 0] == guess[1, t])
            log_densities[t, j] = 6.0 * hits
    chain = make_chain(states, parameters.transitions)
    run = filter_states(chain, log_densities)
    smoothed, ways = smooth_states(chain, run)
    log_likelihood = 0.0
    for t in range(len(series.y)):
        if series.usable[t]:
            log_likelihood += run.log_density[t]

    n_regimes, n_volatilities = slots.scale.shape
    moves = np.zeros((n_regimes, n_regimes)), np.zeros((n_volatilities, n_volatilities))
    first = np.zeros(n_regimes), np.zeros(n_volatilities)
    for which in range(2):
        for j in range(len(history)):
            now = history[j, which, 0]
            first[which][now] += smoothed[0, j]
            for way in range(ways.shape[1]):
                moves[which][history[chain.origin[j, way], which, 0], now] += ways[j, way]
    moments, rows, log_terms = _moments(
        slots, series, history, parameters, deviations, errors, smoothed
    )
    return Expected(log_likelihood, moments, rows, moves, first, log_terms)


@part
def _moments(
    slots: Slots,
    series: Series,
    history: Ints,
    parameters: Parameters,
    deviations: Floats,
    errors: Floats,
    smoothed: Floats,
) -> tuple[Floats, Floats, float]:
    n_mean, n_lags, tail = slots.n_mean, slots.ar.shape[1], parameters.tail
    n_rows, usable = len(series.y) - n_lags, series.usable[n_lags:]
    moments, rows = np.zeros((slots.n_scales, n_mean + 1, n_mean + 1)), np.zeros(slots.n_scales)
    terms, weights, weighted = np.empty((n_mean + 1, n_rows)), np.empty(n_rows), np.empty(n_rows)
    log_terms = 0.0
    for j in range(len(history)):
        regime, volatility = history[j, REGIME, 0], history[j, VOLATILITY, 0]
        group, error = slots.scale[regime, volatility], errors[j, n_lags:]
        chances, total = smoothed[n_lags:], 0.0
        for t in range(n_rows):
            weights[t] = chances[t, j] if usable[t] else 0.0
            total += weights[t]
        rows[group] += total
        if tail > 0:
            for t in range(n_rows):
                log_terms += weights[t] * np.log(1 + tail * error[t] ** 2)
                weights[t] *= (1 + tail) / (1 + tail * error[t] ** 2)

        used = np.zeros(n_mean + 1, np.bool_)
        _add(terms, used, n_mean, parameters.scale[regime, volatility], error)
        for lag in range(n_lags + 1):
            then = history[j, REGIME, lag]
            factor = -parameters.ar[regime, lag - 1] if lag else 1.0
            for i in range(len(series.X)):
                _add(terms, used, slots.coef[then, i], factor, series.X[i, n_lags - lag :])
            if lag:
                _add(
                    terms, used, slots.ar[regime, lag - 1], 1.0, deviations[0, then, n_lags - lag :]
                )
        for a in range(n_mean + 1):
            if used[a]:
                term = terms[a]
                for t in range(n_rows):
                    weighted[t] = weights[t] * term[t]
                for b in range(a + 1):
                    if used[b]:
                        moments[group, a, b] += dot(weighted, terms[b])
    return moments, rows, log_terms


@part
def _add(terms: Floats, used: np.ndarray, slot: int, factor: float, values: Floats) -> None:
    term = terms[slot]
    if used[slot]:
        for t in range(len(term)):
            term[t] += factor * values[t]
    else:
        for t in range(len(term)):
            term[t] = factor * values[t]
    used[slot] = True


@kernel
def local(point: Floats, slots: Slots, expected: Expected) -> tuple[Floats, Floats]:
    """The gradient of minus the log likelihood, and the information if states were known.

    The tail's entries are left at zero.
    """
    n_mean, parameters = slots.n_mean, unpack(point, slots)
    gradient, information = np.zeros(len(point)), np.zeros((len(point), len(point)))
    for group in range(slots.n_scales):
        at, moments = n_mean + group, expected.moments[group]
        precision = np.exp(-2 * point[at])
        for a in range(n_mean):
            gradient[a] -= precision * moments[n_mean, a]
            for b in range(a + 1):
                information[a, b] += precision * moments[a, b]
                information[b, a] = information[a, b]
        gradient[at] = expected.rows[group] - precision * moments[n_mean, n_mean]
        information[at, at] = 2 * expected.rows[group]

    at = n_mean + slots.n_scales
    for which in range(2):
        matrix, moves = parameters.transitions[which], expected.moves[which]
        start, n_states = stationary_gradient(matrix, expected.first[which]), len(matrix)
        for i in range(n_states):
            later = count = 0.0
            for rank in range(n_states - 1, -1, -1):
                j = _destination(i, rank)
                own = moves[i, j] + matrix[i, j] * start[i, j]  # the derivative by log p
                count += moves[i, j]
                if rank < n_states - 1:
                    slope = np.tan(point[at + rank])
                    gradient[at + rank] = 2 * (own * slope - later / slope)
                    information[at + rank, at + rank] = 4 * count
                later += own
            at += n_states - 1
    for a in range(len(point)):  # an empty regime has none
        information[a, a] += 1e-10 * information[a, a] + 1e-8
    return gradient, information


@kernel
def least_log_scales(log_scales: Floats, slots: Slots, expected: Expected, floor: Floor) -> Floats:
    """A few scattered rows always lie close to some line, so a rare state's small variance is
    believed only if the state lasts.
    """
    rows, commonest, largest, total = expected.rows, 0, -np.inf, 0.0
    moves = expected.moves[VOLATILITY if slots.scale.shape[1] > 1 else REGIME]
    for group in range(len(rows)):
        largest, total = max(largest, log_scales[group]), total + rows[group]
        if rows[group] > rows[commonest]:
            commonest = group
    least = np.empty(len(rows))
    for group in range(len(rows)):
        least[group] = max(min(np.log(floor.scale), largest + np.log(CALM)), np.log(LEAST_SCALE))
        is_rare = group != commonest and rows[group] < max(floor.stays, _RARE * total)
        if is_rare and moves[group, group] < floor.stays:
            least[group] = max(least[group], log_scales[commonest] + np.log(0.5))
    return least


@part
def maximise(point: Floats, slots: Slots, expected: Expected, floor: Floor) -> Floats:
    """The M step. With lags it is one Gauss-Newton step, and it leaves the tail as it is."""
    n_mean, after = slots.n_mean, point.copy()
    gradient, information = local(point, slots, expected)
    root, step = information[:n_mean, :n_mean].copy(), gradient[:n_mean]
    cholesky(root)
    solve_lower(root, step)
    solve_upper(root, step)
    for a in range(n_mean):
        after[a] -= step[a]
    log_scales = after[n_mean : n_mean + slots.n_scales]
    for group in range(slots.n_scales):
        moments = expected.moments[group]
        squares = moments[n_mean, n_mean]
        for a in range(n_mean):
            squares += step[a] * (2 * moments[n_mean, a] + step[a] * moments[a, a])
            for b in range(a):
                squares += 2 * step[a] * step[b] * moments[a, b]
        log_scales[group] = 0.5 * np.log(max(squares, 1e-300) / max(expected.rows[group], 1e-8))
    least = least_log_scales(log_scales, slots, expected, floor)
    for group in range(slots.n_scales):
        log_scales[group] = max(log_scales[group], least[group])
    at, n_regimes = n_mean + slots.n_scales, len(slots.scale)
    set_angles(after, at, expected.moves[REGIME])
    set_angles(after, at + n_regimes * (n_regimes - 1), expected.moves[VOLATILITY])
    return after


@kernel
def climb(
    point: Floats,
    slots: Slots,
    series: Series,
    states: States,
    guess: Ints,
    floor: Floor,
    n_steps: int,
    tolerance: float,
) -> tuple[Floats, float, int]:
    """EM from `point`, or from a `guess` at the states. Returns the log likelihood and steps too.

    The M step ignores the first period's state, so near the top it can lose a little. It is
    then undone.
    """
    none = np.zeros((2, 0), np.int64)
    for _ in range(0 if not guess.shape[1] else 2 if slots.ar.shape[1] else 1):
        point = maximise(point, slots, expect(point, slots, series, states, guess), floor)
    expected = expect(point, slots, series, states, none)
    for step in range(n_steps):
        trial = maximise(point, slots, expected, floor)
        there = expect(trial, slots, series, states, none)
        gain = there.log_likelihood - expected.log_likelihood
        if gain > 0:
            point, expected = trial, there
        if not gain > tolerance:
            return point, expected.log_likelihood, step + 1
    return point, expected.log_likelihood, n_steps
