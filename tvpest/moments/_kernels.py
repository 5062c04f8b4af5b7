"""One row's errors in each built-in model of `tvpest.moments`.

A row function has the arguments ``(theta, row, constants, out)``. It is compiled on first use,
by `compiled`, and passed to a kernel.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from tvpest._kernels.jit import as_argument, kernel, lean
from tvpest._typing import Floats


@cache
def compiled(row_function: Callable) -> Any:
    return as_argument(row_function, is_ours=True)


@kernel
def each_row(
    row_function: Any, theta: Floats, data: Floats, constants: Floats, n_errors: int
) -> Floats:
    errors = np.empty((len(data), n_errors))
    _fill(row_function, theta, data, constants, errors)
    return errors


@lean
def _fill(row_function: Any, theta: Floats, data: Floats, constants: Floats, out: Floats) -> None:
    for t in range(len(data)):
        row_function(theta, data[t], constants, out[t])


def variance(theta: Floats, row: Floats, constants: Floats, out: Floats) -> None:
    out[0] = row[0] - theta[0]
    out[1] = out[0] ** 2 - theta[1]


def student(theta: Floats, row: Floats, constants: Floats, out: Floats) -> None:
    df = theta[0]
    out[0] = row[0] ** 2 - df / (df - 2)
    out[1] = row[0] ** 4 - 3 * df**2 / ((df - 2) * (df - 4))


def moving_average(theta: Floats, row: Floats, constants: Floats, out: Floats) -> None:
    """`row` is y and its two lags."""
    mean, ma, shock_variance = theta[0], theta[1], theta[2]
    out[0] = row[0] - mean
    out[1] = out[0] ** 2 - shock_variance * (1 + ma**2)
    out[2] = out[0] * (row[1] - mean) - shock_variance * ma
    out[3] = out[0] * (row[2] - mean)


def stochastic_volatility(theta: Floats, row: Floats, constants: Floats, out: Floats) -> None:
    """Each condition has three constants: a normal moment, the total power of y, and a lag."""
    omega, persistence, vol_of_vol = theta[0], theta[1], theta[2]
    mean, spread = omega / (1 - persistence), vol_of_vol**2 / (1 - persistence**2)
    for i in range(len(out)):
        factor, power, lag = constants[3 * i], constants[3 * i + 1], int(constants[3 * i + 2])
        exponent = power * mean / 2 + power**2 * (1 + persistence**lag) * spread / 16
        out[i] = row[i] - factor * np.exp(exponent)


def euler(theta: Floats, row: Floats, constants: Floats, out: Floats) -> None:
    """`row` is log growth and the returns; `constants` are a fixed discount and their prices."""
    discount = theta[0] if len(theta) == 2 else constants[0]
    factor = discount * np.exp(-theta[-1] * row[0])
    for i in range(len(out)):
        out[i] = factor * row[i + 1] - constants[i + 1]


def diffusion(theta: Floats, row: Floats, constants: Floats, out: Floats) -> None:
    """`row` is the rate and its lag, and the constant is the length of a period."""
    alpha, beta, sigma, gamma = theta[0], theta[1], theta[2], theta[3]
    out[0] = row[0] - row[1] - (alpha + beta * row[1]) * constants[0]
    out[1] = out[0] ** 2 - sigma**2 * row[1] ** (2 * gamma) * constants[0]
