"""The consumption Euler equation with power utility."""

import numpy as np

from tvpest._checks import check_integer, is_number, quote
from tvpest._data.columns import locate
from tvpest._pickling import public
from tvpest._typing import ColumnSpec, Floats
from tvpest.moments import _kernels as moment_models
from tvpest.moments._base import ANY, POSITIVE, Form, Moments, with_lags

MAX_LAGS = 24


@public
class EulerEquation(Moments):
    """The price of each asset under power utility (Hansen and Singleton, 1982).

    The first column of X is gross consumption growth c, such as 1.005, and the others are real
    gross returns R over the same period::

        E[discount · c ^ (−risk_aversion) · R − 1 | past] = 0

    The parameters are ``discount`` and ``risk_aversion``, which `GaMM` moves by default. The
    equation often has a second, higher root. The search starts from zero, and so finds the lower.

    Parameters
    ----------
    discount : float, optional
        A number fixes the discount factor, which is then not a parameter.
    excess_returns : list of str or int, optional
        The columns that are differences of two returns, and so have a price of 0 and not 1.
        If all are, the discount must be fixed.
    lags : int, default=0
        How many lags of every column serve as instruments, beside a constant. At most 24.

    References
    ----------
    Hansen, L. P. and Singleton, K. J. (1982). Generalized instrumental variables estimation of
    nonlinear rational expectations models. *Econometrica* 50, 1269–1286.

    Examples
    --------
    >>> from tvpest import GMM
    >>> from tvpest.datasets import make_euler_equation
    >>> X = make_euler_equation(5.0, random_state=0).X
    >>> round(GMM(EulerEquation(discount=1.0, lags=1)).fit(X).params_["risk_aversion"])
    5
    """

    _row_function = moment_models.euler
    _moving = "risk_aversion"

    def __init__(
        self, discount: float | None = None, *, excess_returns: ColumnSpec = None, lags: int = 0
    ) -> None:
        self.discount = discount
        self.excess_returns = excess_returns
        self.lags = lags

    def _form(self, columns: list[str]) -> Form:
        check_integer("lags", self.lags, 0, MAX_LAGS)
        discount = self.discount
        if discount is not None and not (is_number(discount) and 0 < discount < np.inf):
            raise ValueError(f"discount must be a positive number or None; got {discount!r}.")
        if len(columns) < 2:
            raise ValueError(
                "EulerEquation needs gross consumption growth in the first column of X and gross "
                f"returns after it, but X has 1 feature(s): {quote(columns)}."
            )
        excess = locate("excess_returns", self.excess_returns, columns)
        if 0 in excess:
            raise ValueError(f"excess_returns lists {columns[0]!r}, which is consumption growth.")
        prices = [float(i not in excess) for i in range(1, len(columns))]
        if discount is None and not any(prices):
            raise ValueError("Excess returns alone do not identify 'discount'. Pass discount=1.")
        return Form(
            ({"discount": POSITIVE} if discount is None else {}) | {"risk_aversion": ANY},
            columns[1:],
            tuple(f"{name}_lag{lag + 1}" for lag in range(self.lags) for name in columns),
            (discount or 0.0, *prices),
            int(self.lags),
            len(columns),
        )

    def _arrange(self, values: Floats) -> tuple[Floats, Floats]:
        if (values[:, 0] <= 0).any():
            raise ValueError(
                "The first column of X must be gross consumption growth, such as 1.005, but it "
                f"falls to {np.nanmin(values[:, 0]):g}."
            )
        lagged = with_lags(values, self.lags)[:, values.shape[1] :]
        return np.column_stack([np.log(values[:, 0]), values[:, 1:]]), lagged

    def _data_warning(self, values: Floats, columns: list[str]) -> str | None:
        levels = [1, *self._form(columns).constants[1:]]
        for name, level, median in zip(columns, levels, np.nanmedian(values, axis=0), strict=True):
            if level and not 0.5 < median < 5:
                return (
                    f"The median of {name!r} is {median:.3g}, where a gross rate such as 1.02 is "
                    "expected. List any excess returns in excess_returns."
                )
            if not level and median > 0.5:
                return (
                    f"The median of {name!r} is {median:.3g}, where an excess return such as 0.02 "
                    "is expected. Subtract the risk-free return from it."
                )
        return None

    def _start(self, data: Floats, constants: Floats) -> list[float]:
        return [1.0, 0.0] if self.discount is None else [0.0]

    def _jacobian(self, theta: Floats, data: Floats, constants: Floats) -> Floats:
        by_discount = np.exp(-theta[-1] * data[:, :1]) * data[:, 1:]
        by_aversion = -(self.discount or theta[0]) * data[:, :1] * by_discount
        return np.stack([by_discount, by_aversion][-len(theta) :], axis=-1)
