"""Data and checks that several test files use."""

import numpy as np
import pandas as pd


def drifting(n=160, seed=0):
    """Quarterly rows: an endogenous x whose slope swings, an exogenous w, and two instruments."""
    rng = np.random.default_rng(seed)
    w, z1, z2, u, noise = rng.standard_normal((5, n))
    x = 0.5 + z1 + 0.7 * z2 + 0.3 * w + u
    wave = np.sin(np.arange(n) / 14)
    y = 2 + wave + (1 + 1.5 * wave) * x - 0.5 * w + 0.8 * u + 0.7 * noise
    index = pd.period_range("1970Q1", periods=n, freq="Q")
    return pd.DataFrame({"x": x, "w": w, "z1": z1, "z2": z2}, index), pd.Series(y, index, name="y")


def two_endogenous(n=400, seed=0, drift=0.0):
    """Heteroskedastic rows with the endogenous regressors a and b, and three instruments."""
    rng = np.random.default_rng(seed)
    w, z1, z2, z3, u, v, noise = rng.standard_normal((7, n))
    a, b = z1 + 0.5 * z2 + 0.3 * w + u, z3 - 0.5 * z2 + 0.4 * u + v
    slope = 1 + drift * np.sin(np.arange(n) / 40)
    y = 1 + slope * a - 2 * b + 0.5 * w + u - 0.5 * v + noise * (0.5 + 0.5 * np.abs(z1))
    return pd.DataFrame({"a": a, "w": w, "b": b, "z1": z1, "z2": z2, "z3": z3}), pd.Series(y)


TWO_ENDOGENOUS = {"endog": ["a", "b"], "instruments": ["z1", "z2", "z3"]}


def peer_arguments(X, y):
    """`two_endogenous` rows as linearmodels takes them."""
    return y, X[["w"]].assign(intercept=1.0), X[["a", "b"]], X[["z1", "z2", "z3"]]


def finite_differences(function, point, width=1e-6):
    shifts = width * np.eye(len(point))
    columns = [(function(point + h) - function(point - h)) / (2 * width) for h in shifts]
    return np.stack(columns, axis=-1)


def assert_close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
