"""The low moments of one series."""

import numpy as np

from tvpest._checks import check_flag
from tvpest._pickling import public
from tvpest._typing import Floats
from tvpest.moments import _kernels as moment_models
from tvpest.moments._base import ANY, POSITIVE, Form, Moments, with_lags

#: With more degrees of freedom, no sample of a usual size tells a t from a normal.
_MOST_DF = 500.0


@public
class StudentT(Moments):
    """The degrees of freedom of a Student's t with centre 0 and scale 1 (Zivot, 2013).

    ::

        E[y²] = df / (df − 2)
        E[y⁴] = 3 df² / ((df − 2)(df − 4))

    The parameter ``df`` lies above 4, and at most at 500. Standard errors need the eighth
    moment, and so more than 8 degrees of freedom.

    References
    ----------
    Zivot, E. (2013). Nonlinear GMM. Lecture notes.

    Examples
    --------
    >>> from tvpest import GMM
    >>> from tvpest.datasets import make_student_t
    >>> GMM(StudentT()).fit(make_student_t(random_state=0).X).j_test_.df
    1
    """

    _row_function = moment_models.student
    _moving = "df"

    def _form(self, columns: list[str]) -> Form:
        return Form({"df": (4.0, _MOST_DF)}, ["square", "fourth"])

    def _data_warning(self, values: Floats, columns: list[str]) -> str | None:
        if 0.5 < (square := np.nanmean(values**2)) < 4:
            return None
        return (
            f"The mean square of {columns[0]!r} is {square:.3g}, and that of such a t is between 1 "
            "and 2. StudentT has no centre or scale: write the moments as a function to add them."
        )

    def _start(self, data: Floats, constants: Floats) -> list[float]:
        square = np.clip(np.mean(data**2), 1.05, 1.6)
        return [2 * square / (square - 1)]

    def _jacobian(self, theta: Floats, data: Floats, constants: Floats) -> Floats:
        (df,) = theta
        return np.array([[2], [6 * df * (3 * df - 8) / (df - 4) ** 2]]) / (df - 2) ** 2


@public
class MA1(Moments):
    """A first-order moving average, y[t] = mean + ε[t] + ma · ε[t-1] (Zivot, 2013).

    With u = y − mean::

        E[u[t]] = 0                           E[u[t] u[t-1]] = variance · ma
        E[u[t]²] = variance · (1 + ma²)       E[u[t] u[t-2]] = 0

    The parameters are ``mean``, ``ma`` (from −1 to 1) and ``variance``, that of ε. `GaMM` moves
    ``ma`` by default. Zivot's products are of y itself. Those of u give the same estimator in
    large samples, and do not depend on the series' level.

    References
    ----------
    Zivot, E. (2013). Nonlinear GMM. Lecture notes.

    Examples
    --------
    >>> from tvpest import GMM
    >>> from tvpest.datasets import make_ma1
    >>> GMM(MA1()).fit(make_ma1(random_state=0).X).params_.index.tolist()
    ['mean', 'ma', 'variance']
    """

    _row_function = moment_models.moving_average
    _moving = "ma"
    _is_autocorrelated = True

    def _form(self, columns: list[str]) -> Form:
        bounds = {"mean": ANY, "ma": (-1.0, 1.0), "variance": POSITIVE}
        return Form(bounds, ["level", "square", "lag1", "lag2"], n_lags=2)

    def _arrange(self, values: Floats) -> tuple[Floats, Floats]:
        return with_lags(values, 2), values[:, :0]

    def _start(self, data: Floats, constants: Floats) -> list[float]:
        mean = data[:, 0].mean()
        square, product = (data[:, 0] - mean) @ (data[:, :2] - mean) / len(data)
        correlation = np.clip(product / (square or 1.0), -0.48, 0.48)
        ma = 2 * correlation / (1 + np.sqrt(1 - 4 * correlation**2))
        return [mean, ma, square / (1 + ma**2)]

    def _jacobian(self, theta: Floats, data: Floats, constants: Floats) -> Floats:
        mean, ma, variance = theta
        jacobian = np.zeros((len(data), 4, 3))
        jacobian[:, 0, 0], jacobian[:, 1:, 0] = -1, 2 * mean - data[:, :1] - data
        jacobian[:, 1:3, 1:] = [[-2 * variance * ma, -1 - ma**2], [-variance, -ma]]
        return jacobian


@public
class Variance(Moments):
    """A mean and a variance: equation 22 of Creal, Koopman, Lucas and Zamojski (2018).

    ::

        E[y − mean] = 0
        E[(y − mean)² − variance] = 0

    `GaMM` moves ``variance`` by default, which is GARCH(1, 1) with α = gain and α + β =
    persistence. ``drivers=["mean"]`` adds leverage.

    Parameters
    ----------
    likelihood : bool, default=True
        Whether `GaMM` uses the instruments that a normal likelihood implies, which discount the
        periods of high variance. Its default method is then quasi-maximum likelihood. Without
        them the dynamics are two to four times less precise.

    References
    ----------
    Creal, D., Koopman, S. J., Lucas, A. and Zamojski, M. (2018). Generalized autoregressive method
    of moments. Tinbergen Institute Discussion Paper 2015-138/III.

    Examples
    --------
    >>> from tvpest import GaMM
    >>> from tvpest.datasets import make_variance
    >>> GaMM(Variance()).fit(make_variance(random_state=0).X).params_.index.tolist()
    ['mean', 'variance', 'gain[all]', 'persistence[all]']
    """

    _row_function = moment_models.variance
    _moving = "variance"
    _is_autocorrelated = True

    def __init__(self, likelihood: bool = True) -> None:
        self.likelihood = likelihood

    def _form(self, columns: list[str]) -> Form:
        check_flag("likelihood", self.likelihood)
        return Form({"mean": ANY, "variance": POSITIVE}, ["level", "square"])

    def _start(self, data: Floats, constants: Floats) -> list[float]:
        return [data.mean(), data.var()]

    def _jacobian(self, theta: Floats, data: Floats, constants: Floats) -> Floats:
        jacobian = np.tile(-np.eye(2), (len(data), 1, 1))
        jacobian[:, 1, 0] = 2 * (theta[0] - data[:, 0])
        return jacobian
