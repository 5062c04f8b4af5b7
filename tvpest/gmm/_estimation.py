"""The two estimators of a GaMM model's static parameters, and each row's influence on them.

Nothing here knows that a model is linear: it sees only a `MomentModel`.
"""

from typing import NamedTuple, Protocol

import numpy as np

from tvpest._checks import check_size
from tvpest._inference.covariance import (
    inverse_root,
    long_run_covariance,
    principal_axes,
    resolve_lags,
    second_step_influence,
)
from tvpest._inference.dynamics import LARGEST_ERROR, grid_starts
from tvpest._inference.hypotheses import TestResult, chi2_test
from tvpest._inference.optimize import Box, Local, Optimum, best_of, least_squares, minimize
from tvpest._kernels.dynamics import respond
from tvpest._typing import Bools, Floats
from tvpest.gmm._layout import Layout


class Trace(NamedTuple):
    """One run of a filter. The two histories reach back before the first row."""

    gain: Floats
    persistence: Floats
    errors: Floats
    deviations: Floats  #: runs on to the period after the last row
    steps: Floats

    @property
    def sample_deviations(self) -> Floats:
        return self.deviations[-len(self.errors) - 1 : -1]

    @property
    def sample_steps(self) -> Floats:
        return self.steps[-len(self.errors) :]


class MomentModel(Protocol):
    """Moment conditions ``instruments[t] * errors[t]``, which are zero in missing rows."""

    instruments: Floats  #: whitened, so that the weight Ω is the identity
    static_estimate: Floats  #: the GMM estimate when nothing moves
    moving: list[int]  #: which of its entries are the means of moving parameters

    def run(self, static: Floats, gain: Floats, persistence: Floats) -> Trace:
        """Filter the sample, from rest."""

    def jacobian(self, trace: Trace, layout: Layout, *, with_static: bool) -> Floats:
        """Of the errors: by the static parameters if asked, then by the gains and persistences."""

    def lyapunov(self, trace: Trace) -> float:
        """Negative if the filter is invertible on the sample."""

    def static_influence(self, trace: Trace) -> Floats:
        """Each row's influence on `static_estimate`, when parameters move as in `trace`."""


class Estimate(NamedTuple):
    """The point holds the static parameters, then the entries of the `Layout`."""

    optimum: Optimum
    free: Bools  #: not on a bound
    influence: Floats
    j_test: TestResult | None = None
    lags: int | None = None  #: of the weights
    n_conditions: int = 0  #: that were weighted


class _Criterion:
    def __init__(self, model: MomentModel, layout: Layout) -> None:
        self.model, self.layout = model, layout

    def _run(self, static: Floats, dynamics: Floats) -> Trace:
        return self.model.run(static, *self.layout.unpack(dynamics))

    def _is_invertible(self, trace: Trace) -> bool:
        return np.abs(trace.errors).max() < LARGEST_ERROR and self.model.lyapunov(trace) < 0

    def _jacobian(self, dynamics: Floats, trace: Trace, *, with_static: bool) -> Floats:
        """Of the errors, by the entries of the point."""
        layout = self.layout
        jacobian = self.model.jacobian(trace, layout, with_static=with_static)
        if not layout.is_natural:
            jacobian[:, -layout.size :] = jacobian[:, -layout.size :] @ layout.natural(dynamics)[1]
        return jacobian


class Prediction(_Criterion):
    """Σ g'Ωg over the dynamics, with the static parameters at their static estimate.

    Left free, those would drift to least squares, and bring the endogeneity bias back.
    """

    def __init__(self, model: MomentModel, layout: Layout) -> None:
        super().__init__(model, layout)
        self.box = layout.box(len(model.instruments))
        lengths = np.linalg.norm(model.instruments, axis=1)
        errors = self._run(model.static_estimate, layout.start(0)).errors
        self.weights = lengths / (np.sqrt(np.mean((lengths * errors) ** 2)) or 1.0)

    def value(self, point: Floats) -> float:
        trace = self._run(self.model.static_estimate, point)
        if not self._is_invertible(trace):
            return np.inf
        return 0.5 * float(np.sum((self.weights * trace.errors) ** 2))

    def __call__(self, point: Floats) -> Local | None:
        trace = self._run(self.model.static_estimate, point)
        return least_squares(*self._residuals(point, trace)) if self._is_invertible(trace) else None

    def _residuals(self, point: Floats, trace: Trace) -> tuple[Floats, Floats]:
        jacobian = self._jacobian(point, trace, with_static=False)
        return self.weights * trace.errors, self.weights[:, None] * jacobian

    def constant(self) -> Optimum:
        point = self.layout.start(0)
        return Optimum(point, self.value(point))

    def search(self, max_iter: int, warm: Floats | None = None) -> Optimum:
        """The best of a constant fit and the optima from a grid, or from a `warm` start."""
        layout, constant = self.layout, self.constant()
        if warm is not None and not layout.still(warm).any() and self.value(warm) < constant.value:
            starts = [warm]
        else:
            starts = grid_starts(layout.start, self.value, persistent=layout.free_p > 0)
            if layout.size > layout.simplest().size:  # it cannot then fit worse than that one
                nested = Prediction(self.model, layout.simplest()).search(max_iter)
                starts.insert(0, layout.start(*nested.point))
        best = best_of([constant, *(minimize(self, start, self.box, max_iter) for start in starts)])
        best.point[layout.still(best.point)] = 0
        return best

    def estimate(self, optimum: Optimum) -> Estimate:
        static, point = self.model.static_estimate, optimum.point
        free = self.box.interior(point) & ~self.layout.still(point)
        trace = self._run(static, point)
        residuals, jacobian = self._residuals(point, trace)

        def gradient(static: Floats, point: Floats) -> Floats:
            residuals, jacobian = self._residuals(point, self._run(static, point))
            return residuals @ jacobian

        # The scores share the static residuals' persistence, and the two largely cancel. So the
        # first step enters with those residuals as they are.
        on_dynamics = second_step_influence(
            gradient,
            static,
            point,
            free,
            scores=residuals[:, None] * jacobian,
            first_influence=self.model.static_influence(self._run(static, self.layout.start(0))),
            information_root=jacobian,
        )
        return Estimate(
            optimum._replace(point=np.append(static, point)),
            np.append(np.ones(len(static), dtype=bool), free),
            np.hstack([self.model.static_influence(trace), on_dynamics]),
        )


class EfficientGMM(_Criterion):
    """Equations 14 and 15, with instruments and weights fixed at `preliminary` dynamics.

    The paper lets the instruments move with the parameters, and starts from identity weights.
    That often ends at a degenerate filter, and depends on the units.
    """

    def __init__(
        self, model: MomentModel, layout: Layout, preliminary: Floats, hac_lags: int | str
    ) -> None:
        super().__init__(model, layout)
        self.n_static = len(model.static_estimate)
        self.start = np.append(model.static_estimate, preliminary)
        trace = self._run(model.static_estimate, preliminary)
        instruments = self._instruments(trace)
        moments = instruments * trace.errors[:, None]
        self.lags = resolve_lags(hac_lags, moments)
        self.weighted = instruments @ inverse_root(long_run_covariance(moments, self.lags)).T

    def _instruments(self, trace: Trace) -> Floats:
        """(1, smoothed steps, smoothed deviations) ⊗ the model's own, as in Proposition 3."""
        own, active = self.model.instruments, trace.gain.any(axis=0)
        rate = np.clip(trace.persistence.sum(axis=0) - trace.gain.sum(axis=0), 0, 1)[active]
        columns = [np.ones((len(own), 1))]
        for series, n_lags in [
            (trace.sample_steps, self.layout.q),
            (trace.sample_deviations, self.layout.free_p),
        ]:
            for lag in range(n_lags):
                delay = np.zeros((lag + 1, len(rate)))
                delay[lag] = 1
                columns.append(respond(np.ascontiguousarray(series[:, active]), delay, rate[None]))
        history = np.hstack(columns)
        n_moments = history.shape[1] * own.shape[1]
        check_size(n_moments * max(n_moments, len(own)), f"{n_moments} moment conditions")
        return (history[:, :, None] * own[:, None]).reshape(len(own), n_moments)

    def __call__(self, point: Floats) -> Local | None:
        trace = self._run(point[: self.n_static], point[self.n_static :])
        if not self._is_invertible(trace):
            return None
        return least_squares(trace.errors @ self.weighted, self._moment_jacobian(point, trace))

    def _moment_jacobian(self, point: Floats, trace: Trace) -> Floats:
        return self.weighted.T @ self._jacobian(point[self.n_static :], trace, with_static=True)

    def _still(self, point: Floats) -> Bools:
        static = np.zeros(self.n_static, dtype=bool)
        return np.append(static, self.layout.still(point[self.n_static :]))

    def estimate(self, max_iter: int) -> Estimate:
        model, still = self.model, self._still(self.start)
        lower, upper = self.layout.box(len(self.weighted))
        unbounded = np.full(self.n_static, np.inf)
        # A random walk has no mean, so its start stays at the static estimate.
        anchored = np.zeros(len(self.start), dtype=bool)
        anchored[model.moving] = self.layout.random_walk and not still[self.n_static :].all()
        box = Box(np.append(-unbounded, lower), np.append(unbounded, upper))
        box = box.holding(self.start, anchored | still)
        optimum = minimize(self, self.start, box, max_iter)

        point, still = optimum.point, self._still(optimum.point)
        point[still] = 0
        free = box.interior(point) & ~still
        trace = self._run(point[: self.n_static], point[self.n_static :])
        jacobian = self._moment_jacobian(point, trace)
        influence = np.zeros((len(self.weighted), len(point)))
        if anchored.any():
            influence[:, anchored] = model.static_influence(trace)[:, model.moving]
        moments = self.weighted * trace.errors[:, None] + influence @ jacobian.T
        axes = principal_axes(jacobian[:, free])
        is_identified = axes.shape[1] == len(axes)
        influence[:, free] = (
            -moments @ (jacobian[:, free] @ axes) @ axes.T if is_identified else np.nan
        )
        j_test = chi2_test(
            2 * optimum.value,
            max(len(jacobian) - int(np.count_nonzero(free | anchored)), 0),
            null="every moment condition holds",
            name="Over-identification (J)",
        )
        return Estimate(
            optimum, free | anchored, influence, j_test, self.lags, self.weighted.shape[1]
        )
