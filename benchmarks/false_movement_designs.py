"""Regressions with a valid, strong instrument, whose errors and first stage misbehave."""

import numpy as np
import pandas as pd
from scipy import signal

DESIGNS = {
    1: "1: well behaved",
    2: "2: AR(1) errors",
    3: "3: a variance that falls",
    4: "4: both",
    5: "5: GARCH errors",
    6: "6: the whole error halves",
    7: "7: the first stage weakens",
    8: "8: a lag as the instrument",
}
#: Beyond those eight.
HARDER = {
    "6h": "6, with x centred and u larger",
    "7h": "7, likewise",
    "ma": "MA(2) errors",
    "gradual": "Variance and first stage fade",
    "ar9": "AR(1) errors of 0.9",
    "t": "t(3) errors",
}


def autoregression(shocks, coefficient):
    return signal.lfilter([1], [1, -coefficient], shocks)


def garch(shocks, on_shock=0.15, on_variance=0.8):
    errors, variance = np.empty(len(shocks)), 1.0
    for t, shock in enumerate(shocks):
        errors[t] = np.sqrt(variance) * shock
        variance = 1 - on_shock - on_variance + on_shock * errors[t] ** 2 + on_variance * variance
    return errors


def draw(design, seed, slope="constant", n=250):
    """X with the columns x and z, y, and the true slope."""
    rng, burn = np.random.default_rng([seed, sum(map(ord, str(design)))]), 100
    z, u, e = rng.standard_normal((3, burn + n))
    time = (np.arange(burn + n) - burn).clip(0) / n
    is_late, is_hard = time >= 0.5, design in ("6h", "7h")
    z, u = autoregression(0.6 * z, 0.8), u * (1.0 if is_hard or design == 8 else 0.7)
    e *= np.where(is_late, 0.6, 1.6) if design in (3, 4) else 1.0
    e = {
        2: lambda: autoregression(0.7 * e, 0.7),
        4: lambda: autoregression(0.7 * e, 0.7),
        5: lambda: garch(e),
        8: lambda: 0.6 * e,
        "ma": lambda: signal.lfilter([0.7, 0.6, 0.4], [1], e),
        "ar9": lambda: autoregression(0.45 * e, 0.9),
        "t": lambda: 0.6 * rng.standard_t(3, len(e)),
    }.get(design, lambda: e)()
    error = 0.7 * (u + e) if is_hard else 0.8 * u + e
    error *= np.where(is_late, 0.5, 1.0) if design in (6, "6h") else 1.0
    strength = np.where(is_late, 0.5, 1.5) if design in (7, "7h") else 1.0
    if design == "gradual":
        error, strength = error * (1.5 - time), 1.5 - time
    x = (0 if is_hard else 2) + strength * z + u
    if design == 8:
        x = 2 + autoregression(u, 0.7)
        z = np.roll(x, 1)
    beta = {
        "constant": np.ones(len(time)),
        "break": np.where(is_late, 1.5, 0.5),
        "cycle": 1 + 0.7 * np.sin(2 * np.pi * time),
    }[slope]
    y = 1 + beta * x + error
    return pd.DataFrame({"x": x[burn:], "z": z[burn:]}), pd.Series(y[burn:]), beta[burn:]


def products(theta, X):
    """The regression's moment conditions, for the columns x, z and y."""
    error = X[:, 2] - theta[0] - theta[1] * X[:, 0]
    return np.column_stack((error, error * X[:, 1]))
