"""The fitted model of `GaMM`."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from tvpest._checks import quote, warn
from tvpest._inference.dynamics import LARGEST_ERROR
from tvpest._typing import Floats
from tvpest.exceptions import InvertibilityWarning
from tvpest.gmm._conditions.binding import Periods
from tvpest.gmm._conditions.model import Diverged, MomentModel
from tvpest.gmm._gamm.kernels.compile import row_function
from tvpest.gmm._gamm.kernels.moment_filter import Steering
from tvpest.gmm._gamm.model.layout import Dynamics, GaMMState
from tvpest.gmm._gamm.model.nonlinear import Recursion

#: A path has been thrown if it goes this many times farther from its mean than it did in training.
_THROWN = 20


class MomentState(NamedTuple):
    lags: Floats
    recursion: GaMMState | None  #: None before any row


@dataclass(frozen=True, eq=False)
class GaMMModel(MomentModel[MomentState]):
    steering: Steering
    mean: Floats  #: of every parameter
    origin: Floats | None  #: where the parameters stood before the sample, if not at the mean
    dynamics: Dynamics  #: only the cross gains are in scaled units
    reach: Floats  #: how far each parameter went from its mean in training
    compiled: bool
    most_load: float | None  #: as in `ScoreDrivenModel`; None for a model that never measured it

    @property
    def shown(self) -> list[int]:
        return self.steering.steered[: len(self.dynamics.cross)].tolist()

    def initial_state(self) -> MomentState:
        return MomentState(self.no_lags(), None)

    def move(self, periods: Periods, state: MomentState) -> tuple[Floats, Floats, MomentState]:
        conditions, mean, start = self.conditions, self.mean, state.recursion
        function = row_function(conditions, mean, periods.data[periods.observed], self.compiled)
        # The path waits at its start for the first complete row.
        n_waiting = 0 if start else int(np.append(periods.observed, True).argmax())
        periods = periods.select(slice(n_waiting, None))
        recursion = Recursion.over(
            periods, self.whiten, function, conditions.constants, self.steering
        )
        start = start or recursion.initial_state(mean, self.origin, self.dynamics)
        run = recursion.run(mean, self.dynamics, start, True, self.most_load or np.inf)
        waiting = [(n_waiting, 0), (0, 0)]
        path = np.pad(recursion.path(run), waiting, "edge")
        errors = np.pad(run.errors @ np.linalg.inv(self.steering.whiten).T, waiting)
        if (thrown := ~(np.abs(path - mean).max(axis=0) <= _THROWN * self.reach)).any():
            message = (
                f"In these rows {quote(list(compress(conditions.parameters, thrown)))} goes "
                f"over {_THROWN} times as far from its mean as in training. An outlier may have "
                "thrown the filter: set that row to NaN, or give the parameter bounds."
            )
            if not ((np.abs(errors) < LARGEST_ERROR).all() and np.isfinite(path).all()):
                raise Diverged(f"The filter diverges. {message}")
            warn(message, InvertibilityWarning)
        return path, errors, state._replace(recursion=run.state)

    def loss(self, errors: Floats, Z: Floats) -> float:
        return float(np.mean(np.sum((errors @ self.score_root.T) ** 2, 1) * np.sum(Z**2, 1)))
