"""The search for the maximum of a `ScoreLikelihood`."""

from functools import partial

import numpy as np

from tvpest._inference.dynamics import CAUTIOUS_START, grid_starts
from tvpest._inference.instruments import LEAST_SCALE, regress
from tvpest._inference.optimize import Local, Optimum, best_of, minimize
from tvpest._inference.volatility import GARCH_STARTS
from tvpest._typing import Floats
from tvpest.iv._score.fit.likelihood import ScoreLikelihood


def fit_constant(likelihood: ScoreLikelihood, *, plain: bool = False) -> Optimum:
    """The fit with no gain. With normal, `plain` errors it is two-stage least squares."""
    spec, box = likelihood.spec, likelihood.box
    static, y = likelihood.static[likelihood.counted], likelihood.y[likelihood.counted]
    point = np.zeros(len(box.lower))
    point[likelihood.means] = coef = regress(static, y)
    errors = y - static @ coef
    scale = np.sqrt(np.mean(errors**2))
    if spec.student:
        # 0.73 is the median of |t| with five degrees of freedom.
        scale, point[-1] = max(np.median(np.abs(errors)) / 0.73, 0.01 * scale), 0.2
    point[-2] = np.log(max(scale, LEAST_SCALE))
    held = box.holding(point, slice(likelihood.lags.start if plain else likelihood.gains.start, -2))
    best = minimize(likelihood, point, held, spec.max_iter)
    if spec.garch and not plain:
        starts = np.tile(best.point, (len(GARCH_STARTS), 1))
        starts[:, likelihood.garch], held = GARCH_STARTS, box.holding(point, likelihood.dynamics)
        best = best_of([best, *(minimize(likelihood, one, held, spec.max_iter) for one in starts)])
    return _tidy(likelihood, best)


def fit_moving(
    likelihood: ScoreLikelihood,
    constant: Optimum,
    warm: Floats | None = None,
    most_starts: int | None = None,
) -> Optimum:
    """The best of the `constant` fit and the optima from a grid, or from a `warm` start.

    A fragile optimum gives way to a steady one, or else to the edge of the steady region.
    """
    box, spec, gains = likelihood.box, likelihood.spec, likelihood.gains

    def start(base: Floats, gain: float, persistence: float) -> Floats:
        point = base.copy()
        squares = np.mean(likelihood.differenced(point)[likelihood.counted] ** 2, axis=0)
        point[gains] = gain / len(squares) / np.maximum(squares, 0.01)
        point[likelihood.persistences] = persistence
        if spec.garch and not point[likelihood.garch][0]:
            point[likelihood.garch] = GARCH_STARTS[0] * [0.1, 1]
        return point

    def if_steady(point: Floats) -> Local | None:
        local = likelihood(point)
        return None if local is None or likelihood.is_fragile(point) else local

    # With no gain the persistence is arbitrary, so such a point is no guide.
    if warm is not None and warm[gains].all() and likelihood.value(warm) < constant.value:
        starts = [warm]
    else:
        starts = grid_starts(partial(start, constant.point), likelihood.value)
        if most_starts:
            starts = sorted(starts, key=likelihood.value)[:most_starts]
        if spec.ar_order:  # which has taken up any movement, and so leaves it no start
            plain = fit_constant(likelihood, plain=True).point
            starts.append(grid_starts(partial(start, plain), likelihood.value)[0])
    optima = [minimize(likelihood, point, box, spec.max_iter) for point in starts]
    best = best_of([constant, *optima])
    if likelihood.is_fragile(best.point):
        steady = [o for o in optima if o.converged and not likelihood.is_fragile(o.point)]
        best = best_of([constant, *steady])
        if best is constant:
            cautious = start(constant.point, *CAUTIOUS_START)
            best = best_of([best, minimize(if_steady, cautious, box, spec.max_iter)])
    return _tidy(likelihood, best)


def fit_near(likelihood: ScoreLikelihood, point: Floats) -> Optimum:
    """For a bootstrap sample that was drawn at `point`, so that one start of each kind will do."""
    start = point.copy()
    start[likelihood.dynamics] = 0
    held = likelihood.box.holding(start, likelihood.dynamics)
    constant = _tidy(likelihood, minimize(likelihood, start, held, likelihood.spec.max_iter))
    if not likelihood.spec.moving:
        return constant
    return fit_moving(likelihood, constant, warm=point, most_starts=1)


def _tidy(likelihood: ScoreLikelihood, optimum: Optimum) -> Optimum:
    """A persistence with no gain means nothing, and is zero."""
    point, garch = optimum.point, likelihood.garch
    point[likelihood.persistences] *= point[likelihood.gains] > 0
    point[garch] *= point[garch][:1] > 0
    return optimum
