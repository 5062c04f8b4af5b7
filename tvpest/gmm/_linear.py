"""The moment conditions of a linear regression, E[z (y − x'β[t])] = 0, as a GaMM model."""

from typing import NamedTuple

import numpy as np

from tvpest._data.design import Design
from tvpest._inference.covariance import principal_axes
from tvpest._inference.instruments import projected, row_weights, two_stage_least_squares
from tvpest._kernels.dynamics import (
    linear_filter,
    linear_filter_jacobian,
    lyapunov_exponent,
    respond,
)
from tvpest._kernels.local_moments import local_directions
from tvpest._typing import Floats, State
from tvpest.gmm._estimation import Trace
from tvpest.gmm._layout import Layout


class Steering(NamedTuple):
    """What turns a row's error into a step (Creal et al. 2018, equation 8)."""

    whiten_Z: Floats  #: gives the instruments a second moment of I
    whiten_X: Floats  #: gives their cross moment with the moving regressors orthonormal columns
    cross: Floats  #: that cross moment
    decay: float  #: λ

    @classmethod
    def measure(cls, design: Design, moving: list[int], decay: float) -> "Steering":
        whiten_Z = principal_axes(design.Z) * np.sqrt(design.n_obs)
        cross = whiten_Z.T @ (design.Z.T @ design.X[:, moving]) / design.n_obs
        whiten_X = principal_axes(cross)
        return cls(whiten_Z, whiten_X, cross @ whiten_X, decay)

    def initial_moments(self) -> State:
        return {"zz": np.eye(len(self.cross)), "zx": self.cross}

    def directions(self, design: Design, moving: list[int], state: State) -> tuple[Floats, State]:
        """Each row's step per unit of error, and the local moments after the last row."""
        Z, zz, zx = design.Z @ self.whiten_Z, state["zz"].copy(), state["zx"].copy()
        if self.decay == 1:
            white = Z @ self.cross
        else:
            X = design.X[:, moving] @ self.whiten_X
            white = local_directions(Z, X, design.observed, self.decay, self.cross.copy(), zz, zx)
        return white @ self.whiten_X.T, {"zz": zz, "zx": zx}


def at_rest(gain: Floats, persistence: Floats) -> State:
    """The recent deviations and steps of a filter that stands at its mean."""
    lags, k = max(len(gain), len(persistence)), gain.shape[1]
    return {"deviations": np.zeros((lags + 1, k)), "steps": np.zeros((lags, k))}


def run_filter(
    target: Floats, X: Floats, direction: Floats, gain: Floats, persistence: Floats, state: State
) -> Trace:
    """`target` is the outcome less its prediction at the means."""
    deviations = np.concatenate([state["deviations"], np.empty(X.shape)])
    steps = np.concatenate([state["steps"], np.empty(X.shape)])
    errors = linear_filter(target, X, direction, gain, persistence, deviations, steps)
    return Trace(gain, persistence, errors, deviations, steps)


class LinearModel:
    """A `MomentModel` of a scaled design."""

    def __init__(
        self, design: Design, first_stage: Floats, moving: list[int], steering: Steering
    ) -> None:
        self.design, self.first_stage, self.moving = design, first_stage, moving
        self.X = np.ascontiguousarray(design.X[:, moving])
        self.direction = steering.directions(design, moving, steering.initial_moments())[0]
        self.instruments = design.Z @ steering.whiten_Z
        self.static_estimate = two_stage_least_squares(design, first_stage)

    def run(self, static: Floats, gain: Floats, persistence: Floats) -> Trace:
        target, state = self.design.y - self.design.X @ static, at_rest(gain, persistence)
        return run_filter(target, self.X, self.direction, gain, persistence, state)

    def jacobian(self, trace: Trace, layout: Layout, *, with_static: bool) -> Floats:
        static = self.design.X if with_static else np.empty((len(self.X), 0))
        return linear_filter_jacobian(
            static,
            self.X,
            self.direction,
            trace.gain,
            trace.persistence,
            trace.deviations,
            trace.steps,
            *layout.slots(),
            layout.size,
        )

    def lyapunov(self, trace: Trace) -> float:
        return lyapunov_exponent(self.X, self.direction, trace.gain, trace.persistence)

    def static_influence(self, trace: Trace) -> Floats:
        """The static residuals inherit the coefficients' persistence, which a HAC estimate
        would cut short. So each step is credited at once with all that it later adds to them.
        """
        weights = row_weights(projected(self.design, self.first_stage))
        influence = weights * trace.errors[:, None]
        for i, column in enumerate(weights.T):
            backward = np.ascontiguousarray((self.X * column[:, None])[::-1])
            later = respond(backward, trace.gain, trace.persistence)[::-1]
            influence[:, i] += np.einsum("ij,ij->i", later, trace.sample_steps)
        return influence
