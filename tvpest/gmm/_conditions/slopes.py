"""The derivatives G of the conditions at constant parameters, and their strength."""

import numpy as np

from tvpest._inference.covariance import inverse_root, principal_axes
from tvpest._typing import Floats
from tvpest.gmm._conditions.problem import Problem

#: G can steer if it is four standard errors from zero.
_CLEAR = 16.0


def static_slopes(problem: Problem, theta: Floats, whiten: Floats) -> tuple[Floats, Floats]:
    """Minus the derivatives of the whitened errors by the scaled parameters, and minus G."""
    slopes = -whiten @ problem.differences(problem.errors, theta) * problem.scale
    G = np.einsum("tij,ta->iaj", slopes, problem.Z) / len(slopes)
    return slopes, G.reshape(-1, len(theta))


def first_stage_f(problem: Problem, theta: Floats, chosen: list[int]) -> float:
    """How well the instruments explain the errors' derivatives by the `chosen` parameters.

    It is taken in their worst combination. With one linear error it is the statistic of Cragg and
    Donald (1993), and so the first-stage F if one regressor is endogenous.
    """
    errors, (n, m), k = problem.errors_at(theta), problem.Z.shape, len(chosen)
    if not np.isfinite(errors).all():
        return 0.0
    whiten = inverse_root(errors.T @ errors)
    slopes, G = (part[..., chosen] for part in static_slopes(problem, theta, whiten))
    if not np.isfinite(G).all() or (rotate := principal_axes(G)).shape[1] < k:
        return 0.0
    left = slopes - np.einsum("ta,iaj->tij", problem.Z, G.reshape(len(whiten), m, k))
    noise = np.linalg.norm((left @ rotate).reshape(-1, k), 2) ** 2 / (n * (n - m) * len(whiten))
    return float(1 / (noise * (len(G) - k + 1)))


def leave_turning_point(problem: Problem, theta: Floats, steered: list[int]) -> Floats:
    """The nearest point at which G is clear of its noise, on the side of the starting values.

    A moving parameter can leave the constant equations with no root. The search then ends where
    they come closest, and there G is zero.
    """
    if not steered or first_stage_f(problem, theta, steered) > _CLEAR:
        return theta
    G = static_slopes(problem, theta, np.diag(1 / problem.sizes(theta)))[1][:, steered]
    direction = np.zeros(len(theta))
    direction[steered] = np.linalg.svd(G)[2][-1]
    if direction @ ((problem.start - theta) / problem.scale) < 0:
        direction = -direction
    for distance in np.geomspace(0.01, 10, 41):
        point = theta + distance * direction * problem.scale
        is_inside = problem.box.interior(point)[steered].all()
        if is_inside and first_stage_f(problem, point, steered) > _CLEAR:
            return point
    return theta
