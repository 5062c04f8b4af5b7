"""What a built-in model tells `GMM` and `GaMM` about itself."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from tvpest._base.storage import read_state, write_state
from tvpest._checks import quote
from tvpest._data.cells import read_table
from tvpest._data.columns import label_columns
from tvpest._inference.instruments import row_products
from tvpest._typing import Data, Floats
from tvpest.moments._kernels import compiled, each_row

ANY = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)


class Form(NamedTuple):
    """The conditions are each error times a constant and each of the model's own instruments."""

    bounds: dict[str, tuple[float, float]]  #: of every parameter, in the order of theta
    errors: list[str]
    instruments: tuple[str, ...] = ()
    constants: tuple[float, ...] = ()  #: for the row function
    n_lags: int = 0
    n_columns: int = 1  #: that it reads, from the left


class Moments(BaseEstimator, metaclass=ABCMeta):
    """It is a `BaseEstimator` only so that searches can set its arguments."""

    _row_function: ClassVar[Callable]
    _moving: ClassVar[str]  #: what varies by default
    _is_autocorrelated: ClassVar[bool] = False

    @abstractmethod
    def _form(self, columns: list[str]) -> Form:
        """It also checks the constructor's arguments."""

    def _arrange(self, values: Floats) -> tuple[Floats, Floats]:
        """The row function's data and the model's own instruments; NaN where a lag is lacking."""
        return values, values[:, :0]

    def _data_warning(self, values: Floats, columns: list[str]) -> str | None:
        """What is suspicious in the training data, if anything."""
        return None

    @abstractmethod
    def _start(self, data: Floats, constants: Floats) -> list[float]:
        """Starting values from the complete rows."""

    @abstractmethod
    def _jacobian(self, theta: Floats, data: Floats, constants: Floats) -> Floats:
        """Rows × errors × parameters, or errors × parameters if every row has the same."""

    def _errors(self, theta: Floats, data: Floats, constants: Floats, n_errors: int) -> Floats:
        return each_row(compiled(type(self)._row_function), theta, data, constants, n_errors)

    def __call__(self, theta: Data, X: Data) -> Floats:
        """The conditions at `theta`.

        Parameters
        ----------
        theta : array-like of shape (n_parameters,)
        X : array-like of shape (n_periods, n_columns)
            Consecutive periods, oldest first.

        Returns
        -------
        numpy.ndarray of shape (n_periods, n_conditions)
            NaN in the rows that lack a value or a lag.
        """
        table, theta = read_table(X, "X"), np.array(theta, dtype=float)
        form = self._form(label_columns(table, "x"))
        if theta.shape != (len(form.bounds),):
            raise ValueError(f"theta must have one entry for each of {quote(list(form.bounds))}.")
        data, instruments = self._arrange(table.values[:, : form.n_columns])
        constants = np.array(form.constants, dtype=float)
        errors = self._errors(theta, np.ascontiguousarray(data), constants, len(form.errors))
        conditions = row_products(errors, np.column_stack([np.ones(len(data)), instruments]))
        conditions[np.isnan(conditions).any(axis=1)] = np.nan
        return conditions

    def __getstate__(self) -> dict[str, Any]:
        return write_state(self, super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        read_state(self, state)


def with_lags(values: Floats, n_lags: int) -> Floats:
    """The columns, then their first lags, and so on."""
    padded = np.vstack([np.full((n_lags, values.shape[1]), np.nan), values])
    return np.hstack([padded[n_lags - lag : len(padded) - lag] for lag in range(n_lags + 1)])
