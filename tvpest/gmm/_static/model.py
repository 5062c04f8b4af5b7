"""Moment conditions with constant parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpest._inference.instruments import row_products
from tvpest._typing import Floats
from tvpest.gmm._conditions.binding import Periods
from tvpest.gmm._conditions.model import MomentModel


class LagState(NamedTuple):
    lags: Floats


@dataclass(frozen=True, eq=False)
class GMMModel(MomentModel[LagState]):
    theta: Floats

    @property
    def shown(self) -> list[int]:
        return list(range(len(self.theta)))

    def initial_state(self) -> LagState:
        return LagState(self.no_lags())

    def move(self, periods: Periods, state: LagState) -> tuple[Floats, Floats, LagState]:
        errors = self.conditions.evaluate_periods(self.theta, periods)
        return np.tile(self.theta, (len(errors) + 1, 1)), errors, state

    def loss(self, errors: Floats, Z: Floats) -> float:
        return float(np.sum((self.score_root @ row_products(errors, Z).mean(axis=0)) ** 2))
