"""Moment conditions at constant parameters, as the robust stability test takes them."""

import numpy as np

from tvpest._inference.covariance import inverse_root, symmetric_root
from tvpest._inference.variation import Scores
from tvpest._typing import Floats
from tvpest.gmm._conditions.problem import Problem


def moment_scores(problem: Problem, theta: Floats, tested: list[int]) -> Scores:
    """They are those of efficient GMM: the part of the conditions that identifies theta."""
    free = np.flatnonzero(problem.box.lower < problem.box.upper).tolist()
    order = tested + [i for i in free if i not in tested]
    errors, Z = problem.errors(theta), problem.Z
    slopes = (-problem.differences(problem.errors, theta) * problem.scale)[:, :, order]
    if not np.isfinite(slopes).all():
        raise ValueError("The moments have no finite derivative at the estimates.")
    terms, (_, r, k) = problem.terms(errors), slopes.shape
    root = inverse_root(terms.T @ terms)
    best = root.T @ root @ np.einsum("tij,ta->iaj", slopes, Z).reshape(-1, k)
    weights = np.einsum("ta,iaj->tij", Z, best.reshape(r, -1, k))
    if Z.shape[1] == 1 and r > k:  # the other combinations would only add noise
        errors, slopes = errors @ weights[0], weights[0].T @ slopes
        weights = np.broadcast_to(np.eye(k), slopes.shape)
    # Each error gets its own autoregression, so make them uncorrelated, in any units.
    sizes = np.maximum(np.linalg.norm(errors, axis=0), 1e-300)
    colour = symmetric_root((errors / sizes).T @ (errors / sizes)) * sizes
    whiten = np.linalg.pinv(colour / sizes) / sizes[:, None]
    return Scores(
        errors @ whiten, colour @ weights, whiten.T @ slopes, len(tested), problem.periods
    )
