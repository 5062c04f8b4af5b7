"""The "prediction" and "gmm" estimators of a GaMM model, and each row's influence on them.

Nothing here knows that a model is linear: it sees only a `MomentSample`.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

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
from tvpest._inference.instruments import row_products
from tvpest._inference.optimize import Box, Local, Optimum, best_of, least_squares, minimize
from tvpest._kernels.dynamics import respond
from tvpest._typing import Bools, Floats
from tvpest.gmm._gamm.model.layout import Layout
from tvpest.gmm._gamm.model.trace import MomentSample, Trace

#: Of an error's sum of squares, by its control term.
_MOST_EXPLAINED = 0.95


class Estimate(NamedTuple):
    """The point holds the static parameters, then the entries of the `Layout`."""

    optimum: Optimum
    free: Bools  #: not on a bound
    fixed: Bools  #: the static parameters whose bounds leave no room
    influence: Floats
    j_test: TestResult | None = None
    lags: int | None = None  #: of the weights
    n_conditions: int = 0  #: that were weighted


class Criterion(ABC):
    """A model's filter, as a function of the optimiser's coordinates."""

    def __init__(self, model: MomentSample, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.n_static = len(model.static_estimate)
        self.fixed = model.static_box.lower == model.static_box.upper

    @abstractmethod
    def __call__(self, point: Floats) -> Local | None:
        """None where the filter is not invertible."""

    def _run(self, static: Floats, dynamics: Floats) -> Trace:
        return self.model.run(static, self.layout.unpack(dynamics))

    def _is_invertible(self, trace: Trace) -> bool:
        return np.abs(trace.errors).max() < LARGEST_ERROR and self.model.lyapunov(trace) < 0

    def _jacobian(
        self,
        dynamics: Floats,
        trace: Trace,
        *,
        with_static: bool,
        unexplained: Floats | None = None,
    ) -> Floats:
        """Of the errors, by the entries of the point."""
        layout = self.layout
        jacobian = self.model.jacobian(trace, layout, with_static, unexplained)
        if not layout.is_natural:
            last = (..., slice(-layout.size, None))
            jacobian[last] = jacobian[last] @ layout.natural(dynamics)[1]
        return jacobian

    def _still(self, point: Floats) -> Bools:
        """As `Layout.still`, for a point that starts with the static parameters."""
        static = np.zeros(self.n_static, dtype=bool)
        return np.append(static, self.layout.still(point[self.n_static :]))

    def _search_jointly(self, start: Floats, max_iter: int) -> tuple[Optimum, Bools, Bools]:
        """The optimum over all parameters, which of them are free, and which are anchored.

        A random walk has no mean, so its start stays at the static estimate.
        """
        model, still = self.model, self._still(start)
        anchored = np.zeros(len(start), dtype=bool)
        anchored[model.moving] = self.layout.random_walk and not still[self.n_static :].all()
        box = Box(*map(np.append, model.static_box, self.layout.box(len(model.instruments))))
        anchored &= box.interior(start)
        box = box.holding(start, anchored | still)
        optimum = minimize(self, start, box, max_iter)
        point, still = optimum.point, self._still(optimum.point)
        if point[still].any():
            # Without a gain, a persistence could still draw out a start away from the mean.
            point[still] = 0
            box = box.holding(point, still)
            optimum = minimize(self, point, box, max_iter)._replace(n_iter=optimum.n_iter)
        return optimum, box.interior(optimum.point) & ~still, anchored

    def _anchored_influence(self, trace: Trace, anchored: Bools) -> Floats:
        """Each row's influence on the `anchored` entries, and zero on the others."""
        influence = np.zeros((len(trace.errors), len(anchored)))
        if anchored.any():
            static = anchored[: self.n_static]
            influence[:, anchored] = self.model.static_influence(trace)[:, static]
        return influence


class Prediction(Criterion):
    """Σ g'Ωg over the dynamics, with the static parameters at their static estimate.

    Left free, those would drift to least squares, and bring the endogeneity bias back.

    The dynamics have that bias too, where the errors' slopes are correlated with the errors: the
    sum then rewards a path for shrinking the errors' variance. There are two cures.

    - With instruments, a control term takes that correlation out of the errors.
    - Without them nothing says which part of a slope is news. A second stage starts from the first
      one's path, the `anchor`, and lets a departure from it move the errors only by their mean
      slope. Its first-order conditions are the errors times what was known before them. That also
      serves where a control term would be the whole error.
    """

    def __init__(self, model: MomentSample, layout: Layout, anchor: Trace | None = None) -> None:
        super().__init__(model, layout)
        self.box, self.anchor = layout.box(len(model.instruments)), anchor
        lengths = np.linalg.norm(model.instruments, axis=1, keepdims=True)
        constant = self._run(model.static_estimate, layout.start(0))
        self.weights = lengths / (np.sqrt(np.mean((lengths * constant.errors) ** 2)) or 1.0)
        self.unexplained = model.unexplained(anchor) if anchor else None
        self.offset = anchor.errors - anchor.errors_plus(self.unexplained) if anchor else 0.0
        #: For each error, an orthonormal basis of its weighted controls.
        self.controls: list[Floats] = []
        slopes = None if anchor else model.unexplained(constant)
        self.is_biased = slopes is not None
        if slopes is not None and model.instruments.shape[1] > 1:
            weighted = (self.weights[:, :, None] * slopes).swapaxes(0, 1)
            self.controls = [columns @ principal_axes(columns) for columns in weighted]
            offset, errors = self._control_term(constant), self.weights * constant.errors
            if (np.sum(offset**2, axis=0) < _MOST_EXPLAINED * np.sum(errors**2, axis=0)).all():
                self.offset, self.is_biased = -offset / np.maximum(self.weights, 1e-300), False
            else:
                self.controls = []

    def value(self, point: Floats) -> float:
        trace = self._run(self.model.static_estimate, point)
        if not self._is_invertible(trace):
            return np.inf
        return 0.5 * float(np.sum(self._weighted(trace) ** 2))

    def _control_term(self, constant: Trace) -> Floats:
        """What the controls explain of a constant fit's weighted errors."""
        pairs = zip(self.controls, (self.weights * constant.errors).T, strict=True)
        return np.column_stack([basis @ (errors @ basis) for basis, errors in pairs])

    def _weighted(self, trace: Trace) -> Floats:
        return self.weights * (trace.errors_plus(self.unexplained) + self.offset)

    def __call__(self, point: Floats) -> Local | None:
        trace = self._run(self.model.static_estimate, point)
        return (
            finite_squares(*self._residuals(point, trace)) if self._is_invertible(trace) else None
        )

    def _residuals(self, point: Floats, trace: Trace) -> tuple[Floats, Floats]:
        jacobian = self._jacobian(point, trace, with_static=False, unexplained=self.unexplained)
        residuals = self._weighted(trace).ravel()
        return residuals, (self.weights[:, :, None] * jacobian).reshape(len(residuals), -1)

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
                nested = type(self)(self.model, layout.simplest(), self.anchor).search(max_iter)
                starts.insert(0, layout.start(*nested.point))
        best = best_of([constant, *(minimize(self, start, self.box, max_iter) for start in starts)])
        best.point[layout.still(best.point)] = 0
        return best

    def corrected(self, first: Optimum, max_iter: int) -> tuple["Prediction", Optimum]:
        """The second stage and its optimum, if one is needed."""
        if not self.is_biased:
            return self, first
        anchor = self._run(self.model.static_estimate, first.point)
        second = Prediction(self.model, self.layout, anchor)
        return second, second.search(max_iter, first.point)

    def estimate(self, optimum: Optimum) -> Estimate:
        static, point = self.model.static_estimate, optimum.point
        free = self.box.interior(point) & ~self.layout.still(point)
        trace = self._run(static, point)
        residuals, jacobian = self._residuals(point, trace)

        def gradient(static: Floats, point: Floats) -> Floats:
            residuals, jacobian = self._residuals(point, self._run(static, point))
            return residuals @ jacobian

        terms = (residuals[:, None] * jacobian).reshape(*trace.errors.shape, -1)
        slopes, left = jacobian.reshape(terms.shape), residuals.reshape(trace.errors.shape)
        for a, basis in enumerate(self.controls):  # whose coefficients were estimated too
            terms[:, a] -= basis @ (basis.T @ slopes[:, a]) * left[:, [a]]
        # The scores share the static residuals' persistence, and the two largely cancel. So the
        # first step enters with those residuals as they are.
        on_dynamics = second_step_influence(
            gradient,
            static,
            point,
            free,
            scores=terms.sum(axis=1),
            first_influence=self.model.static_influence(self._run(static, self.layout.start(0))),
            information_root=jacobian,
        )
        return Estimate(
            optimum._replace(point=np.append(static, point)),
            np.append(self.model.static_box.interior(static), free),
            self.fixed,
            np.hstack([self.model.static_influence(trace), on_dynamics]),
        )


class EfficientGMM(Criterion):
    """Equations 14 and 15, with instruments and weights fixed at a preliminary estimate, `start`.

    The paper lets the instruments move with the parameters, and starts from identity weights.
    That is `TwoStep`, which often ends at a degenerate filter, and depends on the units.
    """

    def __init__(
        self,
        model: MomentSample,
        layout: Layout,
        start: Floats,
        hac_lags: int | str,
        precision: Floats | float = 1.0,
    ) -> None:
        """`precision` weights each period's errors, where their conditional variance is known."""
        super().__init__(model, layout)
        self.start, self.precision = start, np.asarray(precision)
        trace = self._run(*np.split(start, [self.n_static]))
        self.instruments = self._instruments(trace)
        moments = self._moments(trace)
        self.lags = resolve_lags(hac_lags, moments)
        self.root = inverse_root(long_run_covariance(moments, self.lags))

    def _instruments(self, trace: Trace) -> Floats:
        """(1, smoothed steps, smoothed deviations) ⊗ the model's own, as in Proposition 3."""
        own, active = self.model.instruments, trace.dynamics.moves
        gain, persistence, _ = trace.dynamics
        rate = np.clip(persistence.sum(axis=0) - gain.sum(axis=0), 0, 1)[active]
        sources = [
            (trace.sample_steps, self.layout.q),
            (trace.sample_deviations, self.layout.free_p),
        ]
        sources += [(np.tile(steps[:, None], len(active)), 1) for steps in trace.driver_steps.T]
        columns = [np.ones((len(own), 1))]
        for series, n_lags in sources:
            for lag in range(n_lags):
                delay = np.zeros((lag + 1, len(rate)))
                delay[lag] = 1
                columns.append(respond(np.ascontiguousarray(series[:, active]), delay, rate[None]))
        history = np.hstack(columns)
        n_moments = history.shape[1] * own.shape[1] * trace.errors.shape[1]
        check_size(n_moments * max(n_moments, len(own)), f"{n_moments} moment conditions")
        return row_products(history, own)

    def _moments(self, trace: Trace) -> Floats:
        return row_products(self.instruments, self.precision * trace.errors)

    def __call__(self, point: Floats) -> Local | None:
        trace = self._run(point[: self.n_static], point[self.n_static :])
        if not self._is_invertible(trace):
            return None
        sums = self.instruments.T @ (self.precision * trace.errors)
        return finite_squares(self.root @ sums.ravel(), self._moment_jacobian(point, trace))

    def _moment_jacobian(self, point: Floats, trace: Trace) -> Floats:
        jacobian = self._jacobian(point[self.n_static :], trace, with_static=True)
        weighted = (self.precision[..., None] * jacobian).reshape(len(jacobian), -1)
        return self.root @ (self.instruments.T @ weighted).reshape(-1, len(point))

    def estimate(self, max_iter: int) -> Estimate:
        optimum, free, anchored = self._search_jointly(self.start, max_iter)
        point = optimum.point
        trace = self._run(point[: self.n_static], point[self.n_static :])
        jacobian = self._moment_jacobian(point, trace)
        influence = self._anchored_influence(trace, anchored)
        moments = self._moments(trace) @ self.root.T + influence @ jacobian.T
        influence[:, free] = efficient_influence(moments, jacobian[:, free])
        test = j_test(optimum, len(jacobian), free)  # J never chose the anchored ones
        return Estimate(
            optimum, free | anchored, self.fixed, influence, test, self.lags, len(self.root)
        )


def efficient_influence(moments: Floats, jacobian: Floats) -> Floats:
    """From the weighted conditions and their sums' Jacobian; NaN unless that has full rank."""
    if np.isfinite(jacobian).all() and (axes := principal_axes(jacobian)).shape[1] == len(axes):
        return -moments @ (jacobian @ axes) @ axes.T
    return np.full((len(moments), jacobian.shape[1]), np.nan)


def j_test(optimum: Optimum, n_conditions: int, free: Bools) -> TestResult:
    return chi2_test(
        2 * optimum.value,
        max(n_conditions - int(np.count_nonzero(free)), 0),
        null="every moment condition holds",
        name="Over-identification (J)",
    )


def finite_squares(residuals: Floats, jacobian: Floats) -> Local | None:
    local = least_squares(residuals, jacobian)
    return local if np.isfinite(local.curvature).all() else None
