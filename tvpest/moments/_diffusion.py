"""The short-rate diffusion of Chan, Karolyi, Longstaff and Sanders (1992)."""

import numpy as np

from tvpest._checks import is_number
from tvpest._inference.instruments import regress
from tvpest._pickling import public
from tvpest._typing import Floats
from tvpest.moments import _kernels as moment_models
from tvpest.moments._base import ANY, POSITIVE, Form, Moments, with_lags


@public
class CKLS(Moments):
    """A positive interest rate r, with dr = (alpha + beta · r) dt + sigma · r ^ gamma dW.

    X is the rate's level. The diffusion is taken in steps of one period (Zivot, 2013)::

        e[t] = r[t] − r[t-1] − (alpha + beta · r[t-1]) dt
        E[e[t] | past] = 0
        E[e[t]² − sigma² r[t-1] ^ (2 gamma) dt | past] = 0

    A constant and r[t-1] are the instruments, so the four parameters are just identified. `GaMM`
    moves ``sigma`` by default.

    Parameters
    ----------
    dt : float, default=1.0
        The length of a period. With monthly rates, 1/12 gives parameters per year.

    References
    ----------
    Chan, K. C., Karolyi, G. A., Longstaff, F. A. and Sanders, A. B. (1992). An empirical comparison
    of alternative models of the short-term interest rate. *Journal of Finance* 47, 1209–1227.

    Zivot, E. (2013). Nonlinear GMM. Lecture notes.

    Examples
    --------
    >>> from tvpest import GMM
    >>> from tvpest.datasets import make_ckls
    >>> GMM(CKLS(dt=1 / 12)).fit(make_ckls(random_state=0).X).params_.index.tolist()
    ['alpha', 'beta', 'sigma', 'gamma']
    """

    _row_function = moment_models.diffusion
    _moving = "sigma"
    _is_autocorrelated = True

    def __init__(self, dt: float = 1.0) -> None:
        self.dt = dt

    def _form(self, columns: list[str]) -> Form:
        if not is_number(self.dt) or not 0 < self.dt < np.inf:
            raise ValueError(f"dt must be a positive number; got {self.dt!r}.")
        bounds = {"alpha": ANY, "beta": ANY, "sigma": POSITIVE, "gamma": ANY}
        return Form(bounds, ["drift", "diffusion"], (f"{columns[0]}_lag1",), (self.dt,), n_lags=1)

    def _arrange(self, values: Floats) -> tuple[Floats, Floats]:
        if (values <= 0).any():
            raise ValueError(
                f"CKLS needs the level of a positive rate, but X falls to {np.nanmin(values):g}."
            )
        data = with_lags(values, 1)
        return data, data[:, 1:]

    def _start(self, data: Floats, constants: Floats) -> list[float]:
        (rate, lag), ones = data.T, np.ones(len(data))
        level = lag.mean()
        alpha, beta = regress(np.column_stack([ones, lag / level]), rate - lag) / [1, level]
        squares = (rate - lag - alpha - beta * lag) ** 2
        logs = np.log(squares + (0.01 * squares.mean() or 1.0))
        gamma = regress(np.column_stack([ones, np.log(lag / level)]), logs)[1] / 2
        sigma = np.sqrt(squares.sum() / np.sum(lag ** (2 * gamma)) / self.dt)
        return [alpha / self.dt, beta / self.dt, sigma, gamma]

    def _jacobian(self, theta: Floats, data: Floats, constants: Floats) -> Floats:
        (alpha, beta, sigma, gamma), (rate, lag) = theta, data.T
        jacobian = np.zeros((len(data), 2, 4))
        jacobian[:, 0, 0], jacobian[:, 0, 1] = -self.dt, -self.dt * lag
        errors = rate - lag - (alpha + beta * lag) * self.dt
        jacobian[:, 1, :2] = 2 * errors[:, None] * jacobian[:, 0, :2]
        jacobian[:, 1, 2] = -2 * sigma * lag ** (2 * gamma) * self.dt
        jacobian[:, 1, 3] = jacobian[:, 1, 2] * sigma * np.log(lag)
        return jacobian
