"""A variance that follows past errors: GARCH(1, 1), relative to its long-run level."""

from typing import NamedTuple

import numpy as np

from tvpest._inference.dynamics import max_persistence
from tvpest._inference.optimize import Box, Local, Optimum, best_of, minimize
from tvpest._kernels.errors import follow_squares
from tvpest._typing import Bools, Floats

GARCH_NAMES = ["volatility_gain", "volatility_persistence"]
#: Slow change, and short bursts.
GARCH_STARTS = np.array([[0.06, 0.98], [0.15, 0.7]])
_MOST_GAIN, _N_FIRST = 0.95, 20
_CONTROL_GAIN, _CLEAR_RATIO = 0.06, 6.0


class Garch(NamedTuple):
    """``h' = 1 + persistence (h − 1) + gain (square − h)``. The default is a constant variance.

    An optimiser's point is the gain, and the share of the rest that the last variance carries on.
    Any point in a box then keeps the variance positive.
    """

    gain: float = 0.0
    persistence: float = 0.0
    first: float = 1.0  #: the variance before any row

    @classmethod
    def at(cls, point: Floats) -> "Garch":
        return (
            cls(float(point[0]), float(point[0] + point[1] * (1 - point[0])))
            if len(point)
            else cls()
        )

    @staticmethod
    def slopes(point: Floats) -> Floats:
        """Of the gain and the persistence."""
        return np.array([[1, 0], [1 - point[1], 1 - point[0]]]) if len(point) else np.empty((0, 0))

    @staticmethod
    def box(n_periods: int) -> Box:
        return Box(np.zeros(2), np.array([_MOST_GAIN, max_persistence(n_periods)]))

    def after(self, variance: Floats, square: Floats) -> Floats:
        return 1 + self.persistence * (variance - 1) + self.gain * (square - variance)

    def variances(self, squares: Floats, observed: Bools) -> Floats:
        """In each period and the one after."""
        return follow_squares(squares, observed, self.first, self.gain, self.persistence)[0]


def first_variance(squares: Floats) -> float:
    """A backcast from the first complete rows, which leans toward 1."""
    early = squares[:_N_FIRST]
    return float((early.sum() + 2) / (len(early) + 2))


class GarchFit:
    """Normal quasi-maximum likelihood, with the long-run variance at the errors' mean square."""

    def __init__(self, errors: Floats, observed: Bools, start: Floats | None = None) -> None:
        self.observed = observed = observed.copy()
        self.squares = np.where(observed, errors, 0.0) ** 2
        self.squares /= max(self.squares[observed].mean(), 1e-300)
        self.first, self.box = first_variance(self.squares[observed]), Garch.box(len(errors))
        starts = GARCH_STARTS if start is None or not start[0] else [start]
        constant = Optimum(np.zeros(2), 0.5 * observed.sum())
        self.optimum = best_of([constant, *(minimize(self, one, self.box, 100) for one in starts)])
        if not self.optimum.point[0]:
            self.optimum = constant
        self.likelihood_ratio = 2 * (constant.value - self.optimum.value)

    @property
    def garch(self) -> Garch:
        found = Garch.at(self.optimum.point)
        return found._replace(first=self.first) if found.gain else found

    @property
    def variances(self) -> Floats:
        return self.garch.variances(self.squares, self.observed)[:-1]

    @property
    def free(self) -> Bools:
        return self.box.interior(self.optimum.point)

    def __call__(self, point: Floats) -> Local:
        variances, slopes = self._path(point)
        ratios = self.squares / variances
        value = 0.5 * float(np.sum((np.log(variances) + ratios)[self.observed]))
        return Local(value, (1 - ratios) @ slopes / 2, slopes.T @ slopes / 2)

    def influence(self) -> Floats:
        """Each period's, on the gain and the persistence."""
        point = self.optimum.point
        variances, slopes = self._path(point)
        # The long-run variance was estimated too, and its slope is in proportion to this.
        level = self.observed / variances
        weights = np.linalg.pinv(np.column_stack([slopes * self.free, level])).T[:, :2]
        return weights * (self.squares / variances - 1)[:, None] @ Garch.slopes(point).T

    def _path(self, point: Floats) -> tuple[Floats, Floats]:
        """The variances, and the slopes of their logarithms in the complete rows."""
        variances, slopes = follow_squares(
            self.squares, self.observed, self.first, *Garch.at(point)[:2]
        )
        slopes = slopes[:-1] @ Garch.slopes(point) * (self.observed / variances[:-1])[:, None]
        return variances[:-1], slopes


def control_gain(residuals: Floats, observed: Bools) -> float:
    """The weight of news in the control term's variance: none, unless these residuals' moves."""
    moves = any(GarchFit(one, observed).likelihood_ratio > _CLEAR_RATIO for one in residuals.T)
    return _CONTROL_GAIN * moves


def follow_control(
    level: float, gain: float, control: Floats, variance: float, observed: Bools
) -> float:
    """An exponential average of the control term's squares, relative to their `variance`."""
    if not (gain and variance):
        return level
    squares = np.where(observed, control, 0.0) ** 2 / variance
    return float(Garch(gain, 1.0, level).variances(squares, observed.copy())[-1])
