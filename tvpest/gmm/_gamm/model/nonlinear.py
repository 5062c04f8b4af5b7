"""Any moment conditions as a GaMM model."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tvpest._checks import quote
from tvpest._data.sample import spread
from tvpest._inference.covariance import principal_axes
from tvpest._inference.derivatives import central_differences
from tvpest._inference.optimize import Box
from tvpest._kernels.dynamics import disturbance_growth
from tvpest._typing import Bools, Floats
from tvpest.gmm._conditions.binding import Periods
from tvpest.gmm._conditions.problem import Problem
from tvpest.gmm._conditions.slopes import static_slopes
from tvpest.gmm._gamm.kernels.compile import RowFunction
from tvpest.gmm._gamm.kernels.moment_filter import Steering, moment_filter
from tvpest.gmm._gamm.model.layout import Dynamics, GaMMState, Layout
from tvpest.gmm._gamm.model.trace import Trace, credit_steps

#: Of the differences of whole runs, in scaled parameters and gains.
_WIDTH = 1e-6


@dataclass
class NonlinearTrace(Trace):
    mean: Floats  #: of every parameter, in its own units
    slopes: Floats
    directions: Floats
    state: GaMMState  #: after the last period

    @property
    def loads(self) -> Floats:
        """The share of its own error that each period's step removes."""
        gain = self.dynamics.gain[0]
        return np.sum(self.directions * self.slopes, axis=1)[:, : len(gain)] @ gain


class Recursion(NamedTuple):
    """The recursion, tied to some periods whose instruments are whitened."""

    function: RowFunction
    periods: Periods
    constants: Floats
    steering: Steering

    @classmethod
    def over(
        cls,
        periods: Periods,
        whiten: Floats,
        function: RowFunction,
        constants: Floats,
        steering: Steering,
    ) -> "Recursion":
        Z = np.where(periods.observed[:, None], periods.Z, 0.0) @ whiten
        return cls(function, periods._replace(Z=Z), constants, steering)

    def initial_state(self, mean: Floats, origin: Floats | None, dynamics: Dynamics) -> GaMMState:
        """At the mean, or one period after standing at `origin`."""
        steering = self.steering
        state = dynamics.at_rest(np.eye(self.periods.Z.shape[1]), steering.static)
        if origin is not None:
            moving = steering.steered[: len(dynamics.cross)]
            state.deviations[:] += ((origin - mean) / steering.scale)[moving]
            state.deviations[-1] *= np.clip(dynamics.persistence.sum(axis=0), 0, 1)
        return state

    def run(
        self,
        mean: Floats,
        dynamics: Dynamics,
        state: GaMMState,
        with_slopes: bool,
        most_load: float = np.inf,
    ) -> NonlinearTrace:
        data, Z, observed = self.periods
        blank = np.zeros((len(data), len(dynamics.cross)))
        deviations, steps = (np.concatenate([recent, blank]) for recent in state[:2])
        zz, zx = state.zz.copy(), state.zx.copy()
        errors, driver_steps, slopes, directions = self.function.run(
            moment_filter,
            (data, self.constants, Z, observed),
            self.steering,
            mean,
            tuple(dynamics),
            (deviations, steps, zz, zx),
            with_slopes,
            most_load,
        )
        state = GaMMState(deviations[len(data) :].copy(), steps[len(data) :].copy(), zz, zx)
        return NonlinearTrace(
            dynamics, errors, deviations, steps, driver_steps, mean, slopes, directions, state
        )

    def bent(self, run: NonlinearTrace) -> Bools:
        """Periods × parameters: where the path has bent away from a bound."""
        theta, steering = self.path(run)[:-1], self.steering
        ends = [(theta - bound) / (run.mean - bound) for bound in (steering.lower, steering.upper)]
        return np.fmin(*ends) < steering.margin

    def path(self, run: NonlinearTrace) -> Floats:
        """Every parameter, in each period and the one after."""
        steering, deviations = self.steering, run.deviations[-len(run.errors) - 1 :]
        theta = np.tile(run.mean, (len(deviations), 1))
        moving = steering.steered[: run.steps.shape[1]]
        theta[:, moving] += deviations * steering.scale[moving]
        return np.clip(theta, steering.lower, steering.upper)


class NonlinearSample:
    """A `MomentSample` whose static parameters are in units of their scale."""

    def __init__(
        self,
        problem: Problem,
        recursion: Recursion,
        theta: Floats,
        n_moving: int,
        origin: Floats | None,
    ) -> None:
        self.problem, self.recursion, self.theta, self.origin = problem, recursion, theta, origin
        self.scale, self.instruments = recursion.steering.scale, recursion.periods.Z
        self.moving = recursion.steering.steered[:n_moving].tolist()
        self.static_estimate = theta / self.scale
        self.static_box = Box(*(bound / self.scale for bound in problem.box))

    def run(self, static: Floats, dynamics: Dynamics, with_slopes: bool = True) -> NonlinearTrace:
        mean = np.clip(static * self.scale, *self.problem.box)
        state = self.recursion.initial_state(mean, self.origin, dynamics)
        return self.recursion.run(mean, dynamics, state, with_slopes)

    def jacobian(
        self, trace: NonlinearTrace, layout: Layout, with_static: bool, unexplained: Floats | None
    ) -> Floats:
        """By differences of whole runs: exact ones would need the moments' second derivatives."""
        static, values = trace.mean / self.scale, layout.flatten(trace.dynamics)

        def errors(static: Floats, dynamics: Dynamics) -> Floats:
            return self.run(static, dynamics, False).errors_plus(unexplained)

        blocks = [np.empty((*trace.errors.shape, 0))]
        if with_static:
            widths = np.full(len(static), 10 * _WIDTH)
            by_static = partial(errors, dynamics=trace.dynamics)
            blocks.append(central_differences(by_static, static, widths, self.static_box))
        if layout.size:
            widths = np.full(layout.size, _WIDTH)
            blocks.append(
                central_differences(
                    lambda point: errors(static, layout.arrange(point)), values, widths
                )
            )
        return np.concatenate(blocks, axis=-1)

    def unexplained(self, trace: NonlinearTrace) -> Floats | None:
        slopes, Z = trace.slopes[:, :, : len(self.moving)], self.instruments
        left = slopes - np.tensordot(Z, np.tensordot(Z, slopes, (0, 0)) / len(self.problem.Z), 1)
        left *= np.sum(left**2, axis=0) > 1e-12 * np.sum(
            slopes**2, axis=(0, 1)
        )  # or it is rounding
        return left if left.any() else None

    def lyapunov(self, trace: NonlinearTrace) -> float:
        """Of the recursion made linear along its path, with G taken as given."""
        slopes = np.ascontiguousarray(trace.slopes[:, :, : len(self.moving)])
        return disturbance_growth(slopes, trace.directions, *trace.dynamics)

    def static_influence(self, trace: NonlinearTrace) -> Floats:
        problem, whiten = self.problem, self.recursion.steering.whiten
        slopes, G = static_slopes(problem, self.theta, whiten)
        G = G * problem.box.interior(self.theta)
        axes = principal_axes(G)
        bread = (G @ axes @ axes.T / len(slopes)).reshape(len(whiten), -1, len(self.theta))
        weights = np.einsum("ta,iaj->tij", self.instruments, bread)
        slopes = spread(slopes[:, :, self.moving], problem.periods, 0.0)
        errors = spread(problem.errors(trace.mean) @ whiten.T, problem.periods, 0.0)
        errors -= np.einsum("tij,tj->ti", slopes, trace.sample_deviations)
        return credit_steps(weights, errors, slopes, trace)


def measure_steering(
    problem: Problem, theta: Floats, whiten: Floats, steered: list[int], decay: float, margin: float
) -> Steering:
    G = static_slopes(problem, theta, whiten)[1][:, steered]
    if not np.isfinite(G).all() or (rotate := principal_axes(G)).shape[1] < len(steered):
        names = [problem.conditions.parameters[i] for i in steered]
        raise ValueError(
            f"The moments do not respond to each of {quote(names)} at the constant estimates, so "
            "there is no step to take. Check that GMM fits them from these starting values."
        )
    whiten, rotate, static = map(np.ascontiguousarray, (whiten, rotate, G @ rotate))
    places = np.array(steered, dtype=np.int64)
    return Steering(places, problem.scale, *problem.box, whiten, rotate, static, decay, margin)
