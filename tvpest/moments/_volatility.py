"""The moments of log-normal stochastic volatility."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from tvpest._checks import pick_names
from tvpest._pickling import public
from tvpest._typing import Floats
from tvpest.moments import _kernels as moment_models
from tvpest.moments._base import ANY, POSITIVE, Form, Moments, with_lags

_MEAN_ABSOLUTE = float(np.sqrt(2 / np.pi))
#: Each is the mean of |y[t] y[t-lag]| ^ (power / 2): its value at unit variance, power and lag.
_CONDITIONS = {
    "abs": (_MEAN_ABSOLUTE, 1, 0),
    "square": (1.0, 2, 0),
    "abs_cube": (2 * _MEAN_ABSOLUTE, 3, 0),
    "fourth": (3.0, 4, 0),
    **{f"abs_lag{lag}": (_MEAN_ABSOLUTE**2, 2, lag) for lag in range(1, 11)},
    **{f"square_lag{lag}": (1.0, 4, lag) for lag in range(1, 11)},
}
_MOST_PERSISTENCE = 0.9999


@public
class StochasticVolatility(Moments):
    """Returns of mean zero whose log variance is an AR(1) (Zivot, 2013).

    With ε and u independent standard normals::

        y[t]      = σ[t] ε[t]
        log σ²[t] = omega + persistence · log σ²[t-1] + vol_of_vol · u[t]

    Those three are the parameters, and `GaMM` moves ``omega`` by default.

    Parameters
    ----------
    conditions : list of str or int, optional
        Which of the 24 to use, by name or position; by default, all. In order, they are the
        means of the first four powers of ``|y|`` (``abs``, ``square``, ``abs_cube``, ``fourth``),
        of ``|y[t] y[t-j]|`` (``abs_lag1`` to ``abs_lag10``), and of its square (``square_lag1`` to
        ``square_lag10``). High powers are erratic, so a subset often does better.

    References
    ----------
    Zivot, E. (2013). Nonlinear GMM. Lecture notes.

    Examples
    --------
    >>> from tvpest import GMM
    >>> from tvpest.datasets import make_stochastic_volatility
    >>> moments = StochasticVolatility(["abs", "square", "abs_lag1", "abs_lag5", "abs_lag10"])
    >>> GMM(moments).fit(make_stochastic_volatility(random_state=0).X).j_test_.df
    2
    """

    _row_function = moment_models.stochastic_volatility
    _moving = "omega"
    _is_autocorrelated = True

    def __init__(self, conditions: Sequence[str | int] | None = None) -> None:
        self.conditions = conditions

    def _chosen(self) -> dict[str, tuple[float, int, int]]:
        names = list(_CONDITIONS)
        if self.conditions is not None:
            names = [names[i] for i in pick_names("conditions", self.conditions, names)]
        return {name: _CONDITIONS[name] for name in names}

    def _form(self, columns: list[str]) -> Form:
        chosen = self._chosen()
        n_lags = max((lag for _, _, lag in chosen.values()), default=0)
        if not n_lags:
            raise ValueError("conditions needs one with a lag, to identify the persistence.")
        bounds = {
            "omega": ANY,
            "persistence": (-_MOST_PERSISTENCE, _MOST_PERSISTENCE),
            "vol_of_vol": POSITIVE,
        }
        return Form(bounds, list(chosen), constants=tuple(chain(*chosen.values())), n_lags=n_lags)

    def _arrange(self, values: Floats) -> tuple[Floats, Floats]:
        """After the products comes |y|, for the starting values."""
        _, powers, lags = np.array(list(self._chosen().values())).T
        sizes = with_lags(np.abs(values), int(lags.max()))
        products = (sizes[:, :1] * sizes[:, lags.astype(int)]) ** (powers / 2)
        return np.hstack([products, sizes[:, :1]]), values[:, :0]

    def _data_warning(self, values: Floats, columns: list[str]) -> str | None:
        if abs(np.nanmean(values)) < 0.3 * np.nanstd(values):
            return None
        return f"{columns[0]!r} is far from a mean of zero. Pass returns, less their mean."

    def _start(self, data: Floats, constants: Floats) -> list[float]:
        size, square = data[:, -1].mean() or 1.0, np.mean(data[:, -1] ** 2) or 1.0
        spread = max(4 * np.log(square * (_MEAN_ABSOLUTE / size) ** 2), 0.05)
        persistence, mean = 0.9, np.log(square) - spread / 2
        return [mean * (1 - persistence), persistence, np.sqrt(spread * (1 - persistence**2))]

    def _jacobian(self, theta: Floats, data: Floats, constants: Floats) -> Floats:
        omega, persistence, vol_of_vol = theta
        factor, power, lag = constants.reshape(-1, 3).T
        mean, damping = omega / (1 - persistence), 1 - persistence**2
        spread, loading = vol_of_vol**2 / damping, power**2 * (1 + persistence**lag) / 16
        by_omega = power / 2 / (1 - persistence)
        by_memory = power**2 * lag * persistence ** np.maximum(lag - 1, 0) / 16
        by_persistence = by_omega * mean + spread * (
            by_memory + 2 * loading * persistence / damping
        )
        of_logs = np.column_stack([by_omega, by_persistence, 2 * loading * vol_of_vol / damping])
        return -(factor * np.exp(power * mean / 2 + loading * spread))[:, None] * of_logs
