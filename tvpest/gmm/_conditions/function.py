"""The first call of a user's function, where the usual mistakes are caught."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tvpest._checks import quote
from tvpest._data.cells import check_unique
from tvpest._typing import Floats
from tvpest.gmm._conditions.binding import CONSTANT, Conditions, call


def name_errors(conditions: Conditions, start: Floats, data: Floats) -> list[str]:
    """Call a user's function for the first time, and check what it does."""
    copy = data.copy()
    try:
        result = conditions.moments(start.copy(), copy)
    except Exception as error:
        error.add_note(
            "moments(theta, X) is given NumPy arrays. theta holds "
            f"{quote(conditions.parameters)}, and X[:, 0], X[:, 1]... are "
            f"{quote([conditions.columns[i] for i in conditions.read])}."
        )
        raise
    if not np.array_equal(copy, data):
        raise ValueError("moments changes X in place. Make it work on a copy.")
    wanted = f"moments must return an array of {len(data)} rows × conditions, one for each row of X"
    try:
        values = np.asarray(result)
    except ValueError:
        raise ValueError(f"{wanted}, but its columns differ in length.") from None
    if values.dtype.kind not in "fiub":
        raise ValueError(f"{wanted}; got {type(result).__name__} of {values.dtype}.")
    if values.dtype.kind == "f" and values.itemsize < 8:
        raise ValueError(f"moments returns {values.dtype}, and derivatives need float64.")
    if values.ndim not in (1, 2) or len(values) != len(data) or not values.size:
        raise ValueError(f"{wanted}; got shape {values.shape}. {_shape_advice(values, len(data))}")
    if values.shape == (len(data), len(data)) and len(data) > 10:
        raise ValueError(
            f"moments returns a square of shape {values.shape}, which is more conditions than the "
            "rows can support. Is a column of shape (n, 1) combined with one of shape (n,)?"
        )
    if isinstance(result, pd.DataFrame) and all(isinstance(name, str) for name in result):
        check_unique(list(result), "moments returns more than one column named")
        return list(result)
    stem = "residual" if conditions.instruments != [CONSTANT] else "moment"
    return [f"{stem}_{i}" for i in range(values.size // len(data))]


def read_jacobian(
    jacobian: Any, conditions: Conditions, start: Floats, data: Floats
) -> Callable[[Floats, Floats], Floats] | None:
    """A user's derivatives, as a function that returns floats in one of two shapes."""
    if jacobian is None:
        return None
    if not callable(jacobian) or conditions.is_built_in:
        raise ValueError("jacobian must be a function (theta, X), and None for a built-in model.")
    full = len(data), len(conditions.errors), len(start)
    given = np.shape(jacobian(start.copy(), data.copy()))
    for shape in [full, full[1:]] if conditions.instruments == [CONSTANT] else [full]:
        if [size for size in given if size != 1] == [size for size in shape if size != 1]:
            break
    else:
        raise ValueError(
            f"jacobian must return rows × conditions × parameters, here {full}; got shape {given}."
        )
    return lambda theta, data: np.asarray(call(jacobian, theta, data, shape), float).reshape(shape)


def _shape_advice(values: np.ndarray, n_rows: int) -> str:
    if values.ndim == 2 and values.shape[1] == n_rows:
        return "Transpose it, or use numpy.column_stack."
    if values.ndim in (1, 2) and n_rows / 2 < len(values) < n_rows:
        return "Make any lags into columns of X: rows that lack them are left out."
    if values.ndim < 2 or len(values) == 1:
        return "Are they already averaged? Leave that to the estimator."
    return "Use numpy.column_stack."
