"""The GaMM filter for any moment conditions (Creal et al. 2018, equations 8, 9, 20 and 26)."""

from typing import Any, NamedTuple

import numpy as np

from tvpest._kernels.dynamics import advance
from tvpest._kernels.interrupts import should_stop
from tvpest._kernels.jit import inline, kernel
from tvpest._typing import Bools, Floats, Ints
from tvpest.gmm._gamm.kernels.local_moments import project, remember, smooth_share

#: Of a finite difference, in a parameter's scale. It is wide because the whole filter is
#: differenced in turn, which magnifies rounding.
WIDTH = 1e-3


class Steering(NamedTuple):
    """What turns a row's errors into steps. Steps and deviations are in units of `scale`."""

    steered: Ints  #: the moving parameters, then the drivers
    scale: Floats  #: of every parameter, as are the bounds
    lower: Floats
    upper: Floats
    whiten: Floats  #: its square is the errors' weight in Ω
    rotate: Floats  #: makes the columns of the static G orthonormal
    static: Floats  #: minus G, whitened and rotated
    decay: float  #: λ
    margin: float  #: a path bends away from a bound at this share of its mean's distance from it


@kernel
def moment_filter(
    row_function: Any,
    rows: tuple[Floats, Floats, Floats, Bools],
    steering: Steering,
    mean: Floats,
    dynamics: tuple[Floats, Floats, Floats],
    state: tuple[Floats, Floats, Floats, Floats],
    with_slopes: bool,
    most_load: float,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each period's whitened errors, drivers' steps, slopes and step per unit of error.

    Slopes are minus the errors' derivatives. The two histories of `state` are extended in place,
    as in `linear_filter`, and its local moments are moved on. The run stops at a period whose
    errors are not finite, and leaves NaN there. `most_load` is as in `ScoreDrivenModel`, and
    needs the slopes.
    """
    data, constants, Z, observed = rows
    steered, scale, lower, upper, whiten, rotate, static, decay, margin = steering
    (gain, persistence, cross), (deviations, steps, zz, zx) = dynamics, state
    (n, m), r, k, n_steered = Z.shape, len(whiten), gain.shape[1], len(steered)
    errors, driver_steps = np.zeros((n, r)), np.zeros((n, n_steered - k))
    slopes, directions = np.zeros((n, r, n_steered)), np.zeros((n, r, n_steered))
    theta, raw, other = mean.copy(), np.empty(r), np.empty(r)
    rotated, factor = np.empty((r, n_steered)), np.empty((m, m))
    solved, inner = np.empty((r * m, n_steered + 1)), np.empty((n_steered, n_steered))
    row, z, along = np.empty(data.shape[1]), np.empty(m), np.empty((n_steered, n_steered))

    for t in range(n):
        if should_stop(t, 100 * (r * m + n_steered) ** 2):
            break
        now = len(steps) - n + t
        if observed[t]:
            for i in range(len(row)):
                row[i] = data[t, i]
            for a in range(m):
                z[a] = Z[t, a]
            for j in range(k):
                i = steered[j]
                theta[i] = min(max(mean[i] + scale[i] * deviations[now, j], lower[i]), upper[i])
            row_function(theta, row, constants, raw)
            for a in range(r):
                for b in range(r):
                    errors[t, a] += whiten[a, b] * raw[b]

            for j in range(n_steered if with_slopes or decay < 1 else 0):
                i = steered[j]
                value = theta[i]
                theta[i] = above = value + min(WIDTH * scale[i], (upper[i] - value) / 8)
                row_function(theta, row, constants, raw)
                theta[i] = below = value - min(WIDTH * scale[i], (value - lower[i]) / 8)
                row_function(theta, row, constants, other)
                theta[i] = value
                for b in range(r):
                    slope = (other[b] - raw[b]) * scale[i] / (above - below)
                    for a in range(r):
                        slopes[t, a, j] += whiten[a, b] * slope
            total = 0.0
            for a in range(r):
                total += errors[t, a]
                for j in range(n_steered):
                    total += slopes[t, a, j]
            if not np.isfinite(total):
                errors[t, 0] = np.nan
                break

            if decay < 1:
                share = smooth_share(static, zz, zx, factor, inner, along)
                project(z, share, static, zz, zx, factor, solved, inner, rotated)
            for a in range(r):
                for i in range(n_steered):
                    if decay == 1:
                        rotated[a, i] = 0.0
                        for b in range(m):
                            rotated[a, i] += z[b] * static[a * m + b, i]
                    for j in range(n_steered):
                        directions[t, a, j] += rotate[j, i] * rotated[a, i]
            load = 0.0
            for a in range(r if with_slopes else 0):
                for j in range(k):
                    load += gain[0, j] * directions[t, a, j] * slopes[t, a, j]
            pull = 1 / abs(load) if abs(load) > most_load else 1.0
            for a in range(r):
                for j in range(k):
                    steps[now, j] += pull * directions[t, a, j] * errors[t, a]
                for j in range(k, n_steered):
                    driver_steps[t, j - k] += directions[t, a, j] * errors[t, a]
            if decay < 1:
                for a in range(r):
                    for i in range(n_steered):
                        rotated[a, i] = 0.0
                        for j in range(n_steered):
                            rotated[a, i] += slopes[t, a, j] * rotate[j, i]
                remember(z, rotated, decay, zz, zx)

        advance(deviations, steps, now, gain, persistence)
        for j in range(k):
            i, deviation = steered[j], deviations[now + 1, j]
            for driver in range(cross.shape[1]):  # none in the simpler model that starts a search
                deviation += cross[j, driver] * driver_steps[t, driver]
            deviation = -_bend(-deviation, (mean[i] - lower[i]) / scale[i], margin)
            deviations[now + 1, j] = _bend(deviation, (upper[i] - mean[i]) / scale[i], margin)
    return errors, driver_steps, slopes, directions


@inline
def _bend(deviation: float, room: float, share: float) -> float:
    """Unchanged until it nears `room`, and then approaching that along a hyperbola."""
    margin, left = share * room, room - deviation
    if left < margin:
        return room - max(margin**2 / (2 * margin - left), 1e-12 * room)  # clear of rounding
    return deviation
