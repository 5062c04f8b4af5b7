"""The fitted score filter."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpest._base.score_driven import ScoreDrivenModel
from tvpest._data.design import Design
from tvpest._inference.dynamics import count_idle
from tvpest._inference.instruments import controls
from tvpest._typing import Floats
from tvpest.iv._score.kernels import score_filter


class ScoreState(NamedTuple):
    deviation: Floats  #: of the moving coefficients from their means
    started: bool  #: a complete row has been seen
    idle: int


@dataclass(frozen=True, eq=False)
class ScoreModel(ScoreDrivenModel[ScoreState]):
    implicit: bool
    first_deviation: Floats  #: the backcast

    def initial_state(self) -> ScoreState:
        return ScoreState(self.first_deviation, started=False, idle=0)

    def move(self, design: Design, state: ScoreState) -> tuple[Floats, ScoreState]:
        n_periods = len(design.y)
        # The starting value belongs to the first complete row, and waits for it.
        first = 0 if state.started else int(np.argmax(np.append(design.observed, True)))
        control = controls(design, self.first_stage) @ self.control
        deviations = score_filter(
            (design.y - design.X @ self.mean - control)[first:],
            np.ascontiguousarray(design.X[first:, self.moving]),
            state.deviation.copy(),
            self.gain[0].copy(),
            self.persistence[0].copy(),
            self.scale,
            self.inverse_df,
            self.implicit,
        )[0]
        idle = count_idle(design.observed, state.idle)
        after = ScoreState(deviations[-1].copy(), first < n_periods, idle)
        return deviations[np.maximum(np.arange(n_periods) - first, 0)], after
