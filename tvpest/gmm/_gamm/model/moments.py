"""The fitted model of `GaMM`."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvpest._checks import holding_warnings, quote, warn
from tvpest._inference.bands import NormalPath
from tvpest._inference.covariance import inverse_root
from tvpest._inference.dynamics import LARGEST_ERROR
from tvpest._inference.instruments import regress, row_products
from tvpest._inference.tracking import Tracking, changes_in, parameter_covariance
from tvpest._typing import Floats
from tvpest.exceptions import InvertibilityWarning
from tvpest.gmm._conditions.binding import Periods
from tvpest.gmm._conditions.model import Diverged, MomentModel
from tvpest.gmm._gamm.kernels.compile import row_function
from tvpest.gmm._gamm.kernels.moment_filter import Steering
from tvpest.gmm._gamm.model.layout import Dynamics, GaMMState
from tvpest.gmm._gamm.model.nonlinear import NonlinearTrace, Recursion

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
        conditions, mean = self.conditions, self.mean
        recursion, run, n_waiting = self._run(periods, state.recursion)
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

    def smooth(self, values: Floats, state: MomentState) -> Floats:
        path, corrections = (
            self.filter(values, state).path,
            self._track(values, state).corrections(),
        )
        steering, shown = self.steering, self.shown
        path = path + corrections * steering.scale[shown]
        return np.clip(path, steering.lower[shown], steering.upper[shown])

    def law(self, values: Floats, smoothed: bool, cov: pd.DataFrame, n_fitted: int) -> NormalPath:
        """Normal, with the terms of `score_driven_law`. `cov` is that of the estimates."""
        steering, shown, start = self.steering, self.shown, self.initial_state()
        names, (gain, persistence, cross) = self.conditions.parameters, self.dynamics
        moving = [names[i] for i in shown]

        def path(changes: pd.Series) -> Floats:
            dynamics = Dynamics(
                gain + changes_in("gain", changes, moving, len(gain)),
                persistence + changes_in("persistence", changes, moving, len(persistence)),
                cross,
            )
            model = replace(self, mean=self.mean + changes[names].to_numpy(), dynamics=dynamics)
            return model.smooth(values, start) if smoothed else model.filter(values, start).path

        mean, scale = path(pd.Series(0.0, cov.index)), steering.scale[shown]
        own = self._track(values, start, n_fitted).covariance(smoothed) * np.outer(scale, scale)
        with holding_warnings():  # the run at the estimates has raised any
            bias = self._bias(values[:n_fitted])
            total = own + parameter_covariance(path, cov, mean) + np.outer(bias, bias)
        return NormalPath(mean, total, None, steering.lower[shown], steering.upper[shown])

    def loss(self, errors: Floats, Z: Floats) -> float:
        return float(np.mean(np.sum((errors @ self.score_root.T) ** 2, 1) * np.sum(Z**2, 1)))

    def _bias(self, values: Floats) -> Floats:
        """Of the path: a Gauss-Newton step on the conditions along the smoothed one."""
        start, scale, shown = self.initial_state(), self.steering.scale, self.shown
        (_, Z, observed), _, path, errors, _ = self.filter(values, start)
        slopes = self.linearise(values, self.mean, scale)[1][observed]
        terms = row_products(errors[observed], Z[observed] @ self.whiten)
        moves = (self.smooth(values, start) - path)[observed] / scale[shown]
        terms -= np.einsum("tlj,tj->tl", slopes[:, :, shown], moves)
        root = inverse_root(terms.T @ terms)
        return (
            regress(root @ np.nan_to_num(slopes.sum(axis=0)), root @ terms.sum(axis=0)) * scale
        )[shown]

    def _run(
        self, periods: Periods, start: GaMMState | None
    ) -> tuple[Recursion, NonlinearTrace, int]:
        """With the number of periods for which the path waits at its start for a complete row."""
        conditions, mean = self.conditions, self.mean
        function = row_function(conditions, mean, periods.data[periods.observed], self.compiled)
        n_waiting = 0 if start else int(np.append(periods.observed, True).argmax())
        periods = periods.select(slice(n_waiting, None))
        recursion = Recursion.over(
            periods, self.whiten, function, conditions.constants, self.steering
        )
        start = start or recursion.initial_state(mean, self.origin, self.dynamics)
        run = recursion.run(mean, self.dynamics, start, True, self.most_load or np.inf)
        return recursion, run, n_waiting

    def _track(self, values: Floats, state: MomentState, n_measured: int | None = None) -> Tracking:
        periods = self.conditions.arrange(np.vstack([state.lags, values]))
        periods, (gain, persistence, cross) = (
            periods.select(slice(len(state.lags), None)),
            self.dynamics,
        )
        with np.errstate(all="ignore"):
            _, run, n_waiting = self._run(periods, state.recursion)
        responses = run.directions.swapaxes(1, 2) @ run.slopes[:, :, : len(cross)]
        pulls = np.hstack([np.diag(gain.sum(axis=0)), cross]) @ responses
        pulls = np.pad(pulls, [(n_waiting, 0), (0, 0), (0, 0)])
        deviations = run.deviations[-len(run.errors) - 1 :]
        deviations = np.concatenate([np.repeat(deviations[:1], n_waiting, axis=0), deviations])
        return Tracking(deviations, persistence, pulls, periods.observed, n_measured)
