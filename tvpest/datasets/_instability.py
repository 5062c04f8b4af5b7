"""Breaks, drifting coefficients and common factors, as in Stock and Watson (2008)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from tvpest._checks import check_integer, check_size, is_number
from tvpest._typing import Floats, Seed
from tvpest.datasets._simulated import autoregression, sample_generator


def make_breaks(
    n_periods: int = 400,
    *,
    fractions: Sequence[float] = (0.3, 0.7),
    size: float = 1.0,
    random_state: Seed = None,
) -> Bunch:
    """y = intercept + slope · x + ε, where x and ε are standard normal.

    The intercept starts at 0 and the slope at 1. Both rise by `size` at the first break, fall back
    at the second, and so on.

    Parameters
    ----------
    n_periods : int, default=400
    fractions : sequence of float, default=(0.3, 0.7)
        The share of the sample before each break.
    size : float, default=1.0
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``, a frame with the column ``x``; ``y``; ``path``, a frame with the true ``intercept``
        and coefficient of ``x``; and ``breaks``, the rows before each break.
    """
    x, noise = sample_generator(n_periods, random_state).standard_normal((2, n_periods))
    _check_range("size", size, -np.inf, np.inf)
    if np.ndim(fractions) != 1 or not all(is_number(f) and 0 < f < 1 for f in fractions):
        raise ValueError(f"fractions must list numbers between 0 and 1; got {fractions!r}.")
    breaks = np.sort(np.round(n_periods * np.array(fractions))).astype(np.int64)
    shift = np.where(breaks.searchsorted(np.arange(n_periods), "right") % 2, size, 0.0)
    return Bunch(**_regression(x, shift, 1 + shift, noise), breaks=breaks)


def make_drift(
    n_periods: int = 400,
    *,
    intercept_lambda: float = 20.0,
    slope_lambda: float = 20.0,
    ar: float = 0.0,
    random_state: Seed = None,
) -> Bunch:
    """y = intercept + slope · x + ε, where x is standard normal and the coefficients are walks.

    They start from 0 and 1, and take normal steps with a standard deviation of λ / `n_periods`.

    Parameters
    ----------
    n_periods : int, default=400
    intercept_lambda, slope_lambda : float, default=20.0
    ar : float, default=0.0
        The coefficient of ε on its lag. Its shocks are standard normal.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``, a frame with the column ``x``; ``y``; and ``path``, a frame with the true
        ``intercept`` and coefficient of ``x``.
    """
    x, noise, *steps = sample_generator(n_periods, random_state).standard_normal((4, n_periods))
    _check_range("intercept_lambda", intercept_lambda, 0, np.inf)
    _check_range("slope_lambda", slope_lambda, 0, np.inf)
    _check_range("ar", ar, -0.999, 1)
    intercept, slope = np.cumsum(steps, axis=1) * [[intercept_lambda], [slope_lambda]] / n_periods
    return _regression(x, intercept, 1 + slope, autoregression(noise, ar))


def make_factors(
    n_periods: int = 300,
    *,
    n_series: int = 60,
    n_factors: int = 1,
    persistence: float = 0.7,
    missing: float = 0.0,
    random_state: Seed = None,
) -> Bunch:
    """Series that load on independent AR(1) factors of variance 1, plus their own noise.

    The first factor's loadings are uniform from 0.5 to 1.5, and the others' are normal with a
    standard deviation of 0.7. The noise variances are uniform from 0.5 to 1.5.

    Parameters
    ----------
    n_periods : int, default=300
    n_series : int, default=60
    n_factors : int, default=1
    persistence : float, default=0.7
    missing : float, default=0.0
        The probability that each value is NaN.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``; ``path``, a frame with the true ``factor_0``, ``factor_1``...; ``loadings``, series
        × factors; and ``noise_variance``.
    """
    rng = sample_generator(n_periods, random_state)
    check_integer("n_series", n_series, 1)
    check_integer("n_factors", n_factors, 1, n_series)
    check_size(3 * n_series * max(n_periods, n_factors), f"{n_series} series")
    _check_range("persistence", persistence, -0.999, 1)
    _check_range("missing", missing, 0, 1)
    shocks = np.sqrt(1 - persistence**2) * rng.standard_normal((n_factors, n_periods))
    factors = np.column_stack([autoregression(row, persistence) for row in shocks])
    loadings = 0.7 * rng.standard_normal((n_series, n_factors))
    loadings[:, 0], variances = rng.uniform(0.5, 1.5, (2, n_series))
    values = factors @ loadings.T + np.sqrt(variances) * rng.standard_normal((n_periods, n_series))
    values[rng.random(values.shape) < missing] = np.nan
    series, names = [f"x{i}" for i in range(n_series)], [f"factor_{j}" for j in range(n_factors)]
    return Bunch(
        X=pd.DataFrame(values, columns=series),
        path=pd.DataFrame(factors, columns=names),
        loadings=pd.DataFrame(loadings, series, names),
        noise_variance=pd.Series(variances, series),
    )


def _check_range(name: str, value: float, least: float, limit: float) -> None:
    if not is_number(value) or not least <= value < limit or np.isinf(value):
        raise ValueError(f"{name} must be a number from {least} to below {limit}; got {value!r}.")


def _regression(x: Floats, intercept: Floats, slope: Floats, errors: Floats) -> Bunch:
    return Bunch(
        X=pd.DataFrame({"x": x}),
        y=pd.Series(intercept + slope * x + errors, name="y"),
        path=pd.DataFrame({"intercept": intercept, "x": slope}),
    )
