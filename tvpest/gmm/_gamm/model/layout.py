"""How the gains and persistences of a GaMM(p, q) model are laid out for the optimiser."""

from typing import Any, NamedTuple

import numpy as np

from tvpest._base.score_driven import Past
from tvpest._checks import is_integer
from tvpest._inference.autoregression import durbin_levinson
from tvpest._inference.dynamics import max_persistence
from tvpest._inference.optimize import Box
from tvpest._typing import Bools, Floats, Ints

MAX_ORDER = 12


def check_order(order: Any, random_walk: bool) -> None:
    is_pair = isinstance(order, tuple | list | np.ndarray) and len(order) == 2
    if not (is_pair and all(map(is_integer, order)) and order[0] >= 0 and order[1] >= 1):
        raise ValueError(f"order must be integers (p, q) with p >= 0 and q >= 1; got {order!r}.")
    if max(order) > MAX_ORDER:
        raise ValueError(f"order is {order!r}, and the limit is {MAX_ORDER} lags of each kind.")
    if random_walk and order[0] != 1:
        raise ValueError(f"A random walk has one lag, so order must be (1, q); got {order!r}.")


class GaMMState(NamedTuple):
    deviations: Floats  #: the recent ones from the means, up to the next period's
    steps: Floats  #: the recent ones
    zz: Floats  #: the whitened instruments' local second moment
    zx: Floats  #: their local cross moment with the errors' slopes
    idle: int = 0  #: a regression's periods since a complete row
    past: Past = Past()  #: a regression's too


class Dynamics(NamedTuple):
    gain: Floats  #: lags × moving coefficients
    persistence: Floats  #: lags × moving coefficients
    cross: Floats  #: moving coefficients × drivers

    @property
    def moves(self) -> Bools:
        """For each coefficient, whether anything pushes it."""
        return np.logical_or(self.gain.any(axis=0), self.cross.any(axis=1))

    def at_rest(self, zz: Floats, zx: Floats) -> GaMMState:
        """A filter that stands at its mean, with these local moments."""
        lags, k = max(len(self.gain), len(self.persistence)), self.gain.shape[1]
        return GaMMState(np.zeros((lags + 1, k)), np.zeros((lags, k)), zz, zx)


class Layout(NamedTuple):
    """A point is a table, flattened: a row per lag, and one column or a column per coefficient.

    The first q rows are running sums of the gains, so that a bound keeps the gains from adding
    up to less than zero. The p rows after them are partial autocorrelations, whose box holds only
    stationary persistences. A random walk has none. After the table come the cross gains of
    section 3.5, with a row per moving coefficient and a column per driver.
    """

    p: int
    q: int
    n_moving: int
    diagonal: bool
    random_walk: bool
    n_drivers: int = 0

    @property
    def free_p(self) -> int:
        """Lags whose persistence is estimated."""
        return 0 if self.random_walk else self.p

    @property
    def shape(self) -> tuple[int, int]:
        return self.q + self.free_p, self.n_moving if self.diagonal else min(self.n_moving, 1)

    @property
    def table_size(self) -> int:
        n_rows, n_columns = self.shape
        return n_rows * n_columns

    @property
    def size(self) -> int:
        return self.table_size + self.n_moving * self.n_drivers

    @property
    def is_natural(self) -> bool:
        """Whether a point is the gains and persistences themselves."""
        return max(self.p, self.q) == 1 or not self.n_moving

    def simplest(self) -> "Layout":
        """The scalar model with at most one lag of each kind, which this one nests."""
        return self._replace(p=min(self.p, 1), q=1, diagonal=False, n_drivers=0)

    def names(self, moving: list[str], drivers: list[str]) -> list[str]:
        lags = [("gain", self.q), ("persistence", self.free_p)]
        rows = [kind + f"_{lag + 1}" * (lag > 0) for kind, count in lags for lag in range(count)]
        columns = moving if self.diagonal else ["all"] * self.shape[1]
        cross = [f"cross_gain[{name}, {driver}]" for name in moving for driver in drivers]
        return [f"{row}[{column}]" for row in rows for column in columns] + cross

    def box(self, n_periods: int) -> Box:
        """With one lag of each, the gain and the persistence lie between 0 and 1."""
        upper = np.full(self.shape, max_persistence(n_periods))
        upper[: self.q] = np.arange(1, self.q + 1)[:, None]
        lower = -upper
        lower[: self.q + 1] = 0
        cross = np.full(self.n_moving * self.n_drivers, np.inf)
        return Box(np.append(lower, -cross), np.append(upper, cross))

    def start(self, gain: float, persistence: float = 0.0) -> Floats:
        """The point with these values at the first lag, and nothing at the others."""
        table = np.zeros(self.shape)
        table[: self.q], table[self.q : self.q + 1] = gain, persistence
        return np.append(table, np.zeros(self.n_moving * self.n_drivers))

    def still(self, point: Floats) -> Bools:
        """The entries that belong to coefficients with no gain of either kind."""
        still = ~self.arrange(point).moves
        columns = still if self.diagonal else np.full(self.shape[1], still.all())
        return np.append(np.tile(columns, self.shape[0]), np.repeat(still, self.n_drivers))

    def natural(self, point: Floats) -> tuple[Floats, Floats]:
        """The gains and persistences themselves, and their Jacobian."""
        jacobian, width = np.eye(len(point)), self.shape[1]
        later_gains = np.arange(width, self.q * width)
        jacobian[later_gains, later_gains - width] = -1
        values = jacobian @ point
        if self.p > 1:
            for lags in np.arange(self.table_size).reshape(self.shape)[self.q :].T:
                values[lags], jacobian[np.ix_(lags, lags)] = durbin_levinson(point[lags])
        return values, jacobian

    def slots(self) -> tuple[Ints, Ints]:
        """Which entry each coefficient's gains and persistences are; −1 for a fixed one."""
        slots = np.full((self.q + self.p, self.n_moving), -1)
        slots[: self.shape[0]] = np.arange(self.table_size).reshape(self.shape)
        return slots[: self.q], slots[self.q :]

    def unpack(self, point: Floats) -> Dynamics:
        return self.arrange(point if self.is_natural else self.natural(point)[0])

    def flatten(self, dynamics: Dynamics) -> Floats:
        """The inverse of `arrange`."""
        n_rows, n_columns = self.shape
        return np.append(np.vstack(dynamics[:2])[:n_rows, :n_columns], dynamics.cross)

    def arrange(self, values: Floats) -> Dynamics:
        """`values` are the gains and persistences themselves."""
        table, shape = np.ones((self.q + self.p, self.n_moving)), self.shape
        size = shape[0] * shape[1]
        table[: shape[0]] = values[:size].reshape(shape)
        cross = values[size:].reshape(self.n_moving, self.n_drivers)
        return Dynamics(table[: self.q], table[self.q :], cross)
