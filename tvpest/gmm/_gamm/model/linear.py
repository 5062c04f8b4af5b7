"""The moment conditions of a linear regression, E[z (y − x'β[t])] = 0, as a GaMM model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpest._base.score_driven import ScoreDrivenModel
from tvpest._data.design import Design
from tvpest._inference.covariance import principal_axes
from tvpest._inference.dynamics import count_idle, step_correlation
from tvpest._inference.instruments import (
    LEAST_SCALE,
    Units,
    controls,
    projected,
    regress,
    row_weights,
    two_stage_least_squares,
)
from tvpest._inference.optimize import Box
from tvpest._kernels.dynamics import linear_filter, linear_filter_jacobian, lyapunov_exponent
from tvpest._typing import Floats
from tvpest.gmm._gamm.kernels.local_moments import local_directions
from tvpest.gmm._gamm.model.layout import Dynamics, GaMMState, Layout
from tvpest.gmm._gamm.model.trace import Trace, credit_steps


class LinearSteering(NamedTuple):
    """What turns a row's error into a step (Creal et al. 2018, equation 8)."""

    whiten_Z: Floats  #: gives the instruments a second moment of I
    whiten_X: Floats  #: gives their cross moment with the moving regressors orthonormal columns
    cross: Floats  #: that cross moment
    decay: float  #: λ

    @classmethod
    def measure(cls, design: Design, moving: list[int], decay: float) -> "LinearSteering":
        whiten_Z = principal_axes(design.Z) * np.sqrt(design.n_obs)
        cross = whiten_Z.T @ (design.Z.T @ design.X[:, moving]) / design.n_obs
        whiten_X = principal_axes(cross)
        return cls(whiten_Z, whiten_X, cross @ whiten_X, decay)

    def initial_moments(self) -> tuple[Floats, Floats]:
        return np.eye(len(self.cross)), self.cross

    def directions(
        self, design: Design, moving: list[int], zz: Floats, zx: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's step per unit of error, and the local moments after the last row."""
        Z, zz, zx = design.Z @ self.whiten_Z, zz.copy(), zx.copy()
        if self.decay == 1:
            white = Z @ self.cross
        else:
            X = design.X[:, moving] @ self.whiten_X
            white = local_directions(Z, X, design.observed, self.decay, self.cross.copy(), zz, zx)
        return white @ self.whiten_X.T, zz, zx


def run_filter(
    target: Floats, X: Floats, direction: Floats, dynamics: Dynamics, state: GaMMState
) -> Trace:
    """`target` is the outcome less its prediction at the means."""
    deviations = np.concatenate([state.deviations, np.empty(X.shape)])
    steps = np.concatenate([state.steps, np.empty(X.shape)])
    gain, persistence, _ = dynamics
    errors = linear_filter(target, X, direction, gain, persistence, deviations, steps)
    return Trace(dynamics, errors[:, None], deviations, steps, X[:, :0])


@dataclass(frozen=True, eq=False)
class GaMMRegressionModel(ScoreDrivenModel[GaMMState]):
    steering: LinearSteering

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.gain.copy(), self.persistence.copy(), np.empty((len(self.moving), 0)))

    def initial_state(self) -> GaMMState:
        return self.dynamics.at_rest(*self.steering.initial_moments())

    def move(self, design: Design, state: GaMMState) -> tuple[Floats, GaMMState]:
        direction, zz, zx = self.steering.directions(design, self.moving, state.zz, state.zx)
        X = np.ascontiguousarray(design.X[:, self.moving])
        trace = run_filter(design.y - design.X @ self.mean, X, direction, self.dynamics, state)
        deviations, steps = trace.deviations[len(X) :].copy(), trace.steps[len(X) :].copy()
        idle = count_idle(design.observed, state.idle)
        return trace.sample_deviations, GaMMState(deviations, steps, zz, zx, idle)

    def driving_error(self) -> Floats:
        """The steps follow the whole structural error."""
        sizes = np.array([self.scale, np.sqrt(self.control_variance)])
        return sizes / np.linalg.norm(sizes)


class LinearSample:
    """A `MomentSample` of a scaled design."""

    def __init__(
        self, design: Design, first_stage: Floats, moving: list[int], steering: LinearSteering
    ) -> None:
        self.design, self.first_stage, self.moving = design, first_stage, moving
        self.X = np.ascontiguousarray(design.X[:, moving])
        self.steering, self.moments = steering, steering.initial_moments()
        self.direction = steering.directions(design, moving, *self.moments)[0]
        self.instruments = design.Z @ steering.whiten_Z
        self.static_estimate = two_stage_least_squares(design, first_stage)
        unbounded = np.full(design.X.shape[1], np.inf)
        self.static_box = Box(-unbounded, unbounded)

    def run(self, static: Floats, dynamics: Dynamics) -> Trace:
        target = self.design.y - self.design.X @ static
        return run_filter(target, self.X, self.direction, dynamics, dynamics.at_rest(*self.moments))

    def jacobian(self, trace: Trace, layout: Layout, *, with_static: bool) -> Floats:
        static = self.design.X if with_static else np.empty((len(self.X), 0))
        return linear_filter_jacobian(
            static,
            self.X,
            self.direction,
            trace.dynamics.gain,
            trace.dynamics.persistence,
            trace.deviations,
            trace.steps,
            *layout.slots(),
            layout.size,
        )[:, None]

    def lyapunov(self, trace: Trace) -> float:
        return lyapunov_exponent(self.X, self.direction, *trace.dynamics[:2])

    def static_influence(self, trace: Trace) -> Floats:
        weights = row_weights(projected(self.design, self.first_stage))
        return credit_steps(weights[:, None], trace.errors, self.X[:, None], trace)

    def model(
        self, units: Units, mean: Floats, trace: Trace, lyapunov: float
    ) -> GaMMRegressionModel:
        design, first_stage = self.design, self.first_stage
        # The path starts at the mean, which can be far from a trending coefficient. The errors
        # made until that is forgotten (to 2%, in at most a fifth of the rows) say nothing of
        # later ones. The control term plays no part in the fit, and serves only the scores.
        n_early = np.floor(-4 / lyapunov) + 1 if trace.dynamics.gain.any() else 0
        settled = np.flatnonzero(design.observed)[int(min(n_early, design.n_obs // 5)) :]
        errors, steps = trace.errors[settled, 0], trace.sample_steps[settled]
        residuals = controls(design, first_stage)[settled]
        control = regress(residuals, errors)
        return GaMMRegressionModel(
            units=units,
            moving=self.moving,
            mean=mean,
            gain=trace.dynamics.gain,
            persistence=trace.dynamics.persistence,
            step_cov=steps.T @ steps / len(steps),
            step_correlation=step_correlation(self.direction[settled]),
            first_stage=first_stage,
            control=control,
            control_variance=float(np.mean((residuals @ control) ** 2)),
            scale=max(float(np.sqrt(np.mean((errors - residuals @ control) ** 2))), LEAST_SCALE),
            inverse_df=0.0,
            steering=self.steering,
        )
