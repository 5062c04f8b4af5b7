"""The fitted score filter."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpest._base.score_driven import Past, ScoreDrivenModel
from tvpest._data.design import Design
from tvpest._inference.volatility import Garch
from tvpest._typing import Floats
from tvpest.iv._score.kernels import ScoreRecursion, score_filter


class ScoreState(NamedTuple):
    deviation: Floats  #: of the moving coefficients from their means
    started: bool  #: a row has moved them
    idle: int
    past: Past = Past()


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreModel(ScoreDrivenModel[ScoreState]):
    first_deviation: Floats  #: the backcast

    def initial_state(self) -> ScoreState:
        return ScoreState(self.first_deviation, started=False, idle=0)

    def move(
        self, design: Design, residuals: Floats, garch: Garch, state: ScoreState
    ) -> tuple[Floats, Floats, ScoreState]:
        n_periods, columns = len(design.y), np.hstack([design.X, residuals])
        # The starting values belong to the first complete row, and wait for it.
        first = 0 if state.started else int(np.argmax(np.append(design.observed, True)))
        dynamics = self.gain[0].copy(), self.persistence[0].copy(), garch.gain, garch.persistence
        run = score_filter(
            (design.y - columns @ np.append(self.mean, self.control))[first:],
            np.ascontiguousarray(columns[first:, self.moving]),
            design.observed[first:].copy(),
            state.deviation.copy(),
            garch.first,
            ScoreRecursion(*dynamics, self.scale, self.inverse_df, self.implicit, self.most_load),
            False,
        )
        rows = np.maximum(np.arange(n_periods + 1) - first, 0)
        after = state._replace(deviation=run.deviations[-1].copy(), started=first < n_periods)
        return run.deviations[rows[:-1]], run.variances[rows], after

    def respond(
        self,
        design: Design,
        residuals: Floats,
        variances: Floats,
        before: ScoreState,
        after: ScoreState,
    ) -> tuple[Floats, Floats]:
        """Student-t errors enter by their information."""
        X, gain = np.hstack([design.X, residuals])[:, self.moving], self.gain[0]
        heed = (1 + self.inverse_df) / (1 + 3 * self.inverse_df)
        weights = heed / (variances + self.implicit * X**2 @ gain)
        return (gain * X * weights[:, None])[:, :, None] * X[:, None], after.deviation
