"""The likelihood of random-walk coefficients near given variances, when the noise is white."""

import numpy as np
from scipy import special

from tvpest._inference.optimize import Local
from tvpest._kernels.random_walks import find_gains, whiten
from tvpest._typing import Bools, Floats
from tvpest.statespace._tvp.kernels.score import orthonormalise, smooth_shocks


def exact_score(columns: Floats, observed: Bools, noise: float, drift: Floats) -> Local | None:
    """Minus the log likelihood up to a constant, by the noise's variance and each drift's.

    `columns` are as in `one_step_errors`, and the variances' common scale is concentrated out.
    The curvature is the average information of Gilmour, Thompson and Cullis (1995).
    """
    m = len(drift)
    X = np.ascontiguousarray(columns[:, :m])
    gains = find_gains(X, observed, drift, noise, np.zeros((m, m)))
    df = observed.sum() - columns.shape[1] + 1
    basis = whiten(gains, columns, np.zeros((columns.shape[1], m))).T.copy()
    logs = orthonormalise(basis)
    value = df * logs[-1] + logs[:-1].sum() - np.log(gains.weight[observed]).sum()
    if not np.isfinite(value):
        return None
    shares, seen, expected = smooth_shocks(gains, basis.T.copy())
    seen *= df
    parts = whiten(gains, shares, np.zeros((1 + m, m)))
    fitted = basis @ parts
    # The average information is too flat where a variance is far too large, and too steep where
    # it is too small. With this factor, a lone log variance would be right after one step.
    excess = np.log(np.maximum(expected, 1e-300)) - np.log(np.maximum(seen, 1e-300))
    factor = np.sqrt(special.exprel(excess.clip(-30, 30)))
    information = df / 2 * (parts.T @ parts - fitted.T @ fitted) * np.outer(factor, factor)
    return Local(float(value), (expected - seen) / 2, information)
