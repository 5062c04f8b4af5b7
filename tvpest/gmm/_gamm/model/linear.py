"""The moment conditions of a linear regression, E[z (y − x'β[t])] = 0, as a GaMM model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvpest._base.score_driven import ScoreDrivenModel
from tvpest._data.design import Design
from tvpest._inference.covariance import principal_axes
from tvpest._inference.instruments import projected
from tvpest._inference.optimize import Box
from tvpest._inference.volatility import Garch
from tvpest._kernels.dynamics import linear_filter, linear_filter_jacobian, lyapunov_exponent
from tvpest._typing import Floats
from tvpest.gmm._gamm.kernels.local_moments import local_directions
from tvpest.gmm._gamm.kernels.regression import regression_filter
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


@dataclass(frozen=True, eq=False, kw_only=True)
class GaMMRegressionModel(ScoreDrivenModel[GaMMState]):
    steering: LinearSteering

    def initial_state(self) -> GaMMState:
        dynamics = Dynamics(self.gain, self.persistence, np.empty((len(self.moving), 0)))
        return dynamics.at_rest(*self.steering.initial_moments())

    def move(
        self, design: Design, residuals: Floats, garch: Garch, state: GaMMState
    ) -> tuple[Floats, Floats, GaMMState]:
        direction, zz, zx = self.steering.directions(design, self.moving, state.zz, state.zx)
        X = np.ascontiguousarray(design.X[:, self.moving])
        fitted = projected(design, self.first_stage)[:, self.moving]
        deviations, steps = (np.concatenate([recent, np.empty(X.shape)]) for recent in state[:2])
        target, control = design.y - design.X @ self.mean, residuals @ self.control
        variances = regression_filter(
            (target, control, X, direction, design.observed.copy()),
            np.maximum(direction * fitted @ self.gain[0], 0),
            self.implicit,
            (self.gain.copy(), self.persistence.copy()),
            (garch.gain, garch.persistence, garch.first),
            state.past.variance is not None,
            self.scale,
            self.most_load,
            deviations,
            steps,
        )
        after = GaMMState(deviations[len(X) :].copy(), steps[len(X) :].copy(), zz, zx)
        return deviations[-len(X) - 1 : -1], variances, after

    def respond(
        self,
        design: Design,
        residuals: Floats,
        variances: Floats,
        before: GaMMState,
        after: GaMMState,
    ) -> tuple[Floats, Floats]:
        direction = self.steering.directions(design, self.moving, before.zz, before.zx)[0]
        fitted = projected(design, self.first_stage)[:, self.moving]
        reach = np.maximum(direction * fitted @ self.gain[0], 0)
        steps = self.gain.sum(axis=0) * direction / (variances + self.implicit * reach)[:, None]
        return steps[:, :, None] * design.X[:, None, self.moving], after.deviations[-1]

    def driving_error(self) -> Floats:
        """The steps follow the whole structural error."""
        sizes = np.array([self.scale, np.sqrt(self.control_variance)])
        return sizes / np.linalg.norm(sizes)


class LinearSample:
    """A `MomentSample` of a scaled design, whose rows are divided by given standard deviations.

    The implicit rule divides a step by 1 + its load. That load is of the first-stage fits, since
    the regressors themselves would make the step's size depend on the error.
    """

    def __init__(
        self,
        design: Design,
        first_stage: Floats,
        moving: list[int],
        steering: LinearSteering,
        variances: Floats | None = None,
        implicit: bool = False,
    ) -> None:
        self.moving, self.steering, self.implicit = moving, steering, implicit
        self.moments, self.instruments = steering.initial_moments(), design.Z @ steering.whiten_Z
        self.root = np.ones((len(design.y), 1)) if variances is None else variances[:, None] ** -0.5
        self.direction = steering.directions(design, moving, *self.moments)[0] * self.root
        self.y, self.static = design.y * self.root[:, 0], design.X * self.root
        fitted = projected(design, first_stage) * self.root
        self.X, self.fitted = (
            np.ascontiguousarray(part[:, moving]) for part in (self.static, fitted)
        )
        basis = fitted @ principal_axes(fitted)
        self.row_weights = basis @ np.linalg.pinv(basis.T @ self.static).T
        self.static_estimate = self.y @ self.row_weights
        unbounded = np.full(design.X.shape[1], np.inf)
        self.static_box = Box(-unbounded, unbounded)

    def directions(self, dynamics: Dynamics) -> Floats:
        """Each row's step per unit of its weighted error."""
        return self.direction / (1 + self._loads(dynamics)) if self.implicit else self.direction

    def run(self, static: Floats, dynamics: Dynamics) -> Trace:
        recent = dynamics.at_rest(*self.moments)[:2]
        deviations, steps = (np.concatenate([part, np.empty(self.X.shape)]) for part in recent)
        rows = self.y - self.static @ static, self.X, self.directions(dynamics)
        errors = linear_filter(*rows, dynamics.gain, dynamics.persistence, deviations, steps)
        return Trace(dynamics, errors[:, None], deviations, steps, self.X[:, :0])

    def jacobian(
        self, trace: Trace, layout: Layout, with_static: bool, unexplained: Floats | None
    ) -> Floats:
        drag = absent = np.empty((0, self.X.shape[1]))
        if self.implicit:
            loads = self._loads(trace.dynamics)
            drag = self.direction * self.fitted * (trace.errors * (loads > 0) / (1 + loads))
        return linear_filter_jacobian(
            self.static if with_static else np.empty((len(self.X), 0)),
            self.X,
            self.directions(trace.dynamics),
            trace.dynamics.gain,
            trace.dynamics.persistence,
            trace.deviations,
            trace.steps,
            *layout.slots(),
            layout.size,
            drag,
            absent if unexplained is None else unexplained[:, 0],
        )[:, None]

    def unexplained(self, trace: Trace) -> Floats | None:
        left = self.X - self.fitted
        return left[:, None] if left.any() else None

    def lyapunov(self, trace: Trace) -> float:
        return lyapunov_exponent(self.X, self.directions(trace.dynamics), *trace.dynamics[:2])

    def static_influence(self, trace: Trace) -> Floats:
        return credit_steps(self.row_weights[:, None], trace.errors, self.X[:, None], trace)

    def _loads(self, dynamics: Dynamics) -> Floats:
        return np.maximum(self.direction * self.fitted @ dynamics.gain[0], 0)[:, None]
