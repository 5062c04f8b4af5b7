"""The second stage of the IV score filter: its likelihood, and the search for the maximum."""

from typing import NamedTuple

import numpy as np

from tvpest._data.design import Design
from tvpest._inference import student
from tvpest._inference.covariance import second_step_influence
from tvpest._inference.dynamics import CAUTIOUS_START, LARGEST_ERROR, grid_starts, max_persistence
from tvpest._inference.instruments import LEAST_SCALE, controls, regress, row_weights, with_controls
from tvpest._inference.optimize import Box, Local, Optimum, best_of, minimize
from tvpest._kernels.dynamics import lyapunov_exponent
from tvpest._typing import Bools, Floats
from tvpest.iv._score.kernels import score_filter, score_filter_jacobian

_MAX_BACKCAST = 20
_MAX_GAIN = 100.0
_DF_RANGE = (1.0, 200.0)


class ScoreSpecification(NamedTuple):
    moving: list[int]
    student: bool
    implicit: bool
    max_iter: int


class ScoreParameters(NamedTuple):
    """The parts of a point. It holds them in this order, with the scale as a logarithm."""

    static: Floats  #: the coefficients' means, then the coefficients of the controls
    gain: Floats
    persistence: Floats
    scale: float
    inverse_df: float


class ScorePass(NamedTuple):
    """The outputs of `score_filter`."""

    deviations: Floats
    errors: Floats
    pulls: Floats
    slopes: Floats


class ScoreLikelihood:
    """Minus the log likelihood of a scaled design, given its first stage.

    The paper leaves the starting value open, and a free one acts as a dummy for the first row.
    Here it is a backcast: the filter starts at the mean and runs backward over a few rows, down
    to the second. Those rows are put in front of the sample, and do not count in the likelihood.
    """

    def __init__(self, design: Design, first_stage: Floats, spec: ScoreSpecification) -> None:
        self.design, self.first_stage, self.spec = design, first_stage, spec
        n_periods = len(design.y)
        self.n_backcast = min(_MAX_BACKCAST, n_periods // 5)
        rows = np.append(np.arange(self.n_backcast, 0, -1), np.arange(n_periods))
        self.y = design.y[rows]
        self.static = np.ascontiguousarray(with_controls(design, first_stage)[rows])
        self.X = np.ascontiguousarray(self.static[:, spec.moving])
        self.sample = slice(self.n_backcast, None)
        #: The complete rows of the sample.
        self.counted = (
            self.sample if design.observed.all() else self.n_backcast + design.observed.nonzero()[0]
        )
        n_static, k = self.static.shape[1], len(spec.moving)
        self.gains = slice(n_static, n_static + k)
        self.persistences = slice(n_static + k, n_static + 2 * k)
        self.dynamics = slice(n_static, n_static + 2 * k)

        upper = np.full(n_static + 2 * k + 2, np.inf)
        lower = -upper
        lower[self.dynamics] = 0
        upper[self.gains], upper[self.persistences] = _MAX_GAIN, max_persistence(n_periods)
        lower[-2], upper[-2] = np.log(LEAST_SCALE), np.log(LARGEST_ERROR)
        upper[-1], lower[-1] = (1 / df if spec.student else 0 for df in _DF_RANGE)
        self.box = Box(lower, upper)

    def unpack(self, point: Floats) -> ScoreParameters:
        static, gain = point[: self.gains.start], point[self.gains]
        return ScoreParameters(static, gain, point[self.persistences], np.exp(point[-2]), point[-1])

    def run(self, point: Floats) -> ScorePass:
        parameters = self.unpack(point)
        target, start = self.y - self.static @ parameters.static, np.zeros(self.X.shape[1])
        return ScorePass(*score_filter(target, self.X, start, *parameters[1:], self.spec.implicit))

    def jacobian(self, point: Floats, run: ScorePass) -> Floats:
        """Of the errors."""
        dynamics = self.unpack(point)[1:]
        return score_filter_jacobian(self.static, self.X, *dynamics, self.spec.implicit, *run)

    def lyapunov(self, point: Floats, run: ScorePass) -> float:
        """The sample version of the condition in Corollary 1."""
        X, (_, gain, persistence, _, _) = self.X[self.sample], self.unpack(point)
        return lyapunov_exponent(
            X, X * run.slopes[self.sample, None], gain[None], persistence[None]
        )

    def is_fragile(self, point: Floats) -> bool:
        """Whether some stretch of rows magnifies a disturbance more than √n times.

        A run of large regressors makes the explicit update overshoot again and again, even if
        it is invertible over the whole sample. Estimation error, which is of order 1/√n, then
        moves the path by order one, and the parameters can act as dummies for those rows.
        """
        _, gain, persistence, _, _ = self.unpack(point)
        if self.spec.implicit or not gain.any():
            return False
        # Student's t bounds each step, so what counts is its mean response to an error.
        loads = self.X[self.sample] ** 2 @ gain * self.run(point).slopes[self.counted].mean()
        factors = np.abs(np.average(persistence, weights=gain) - loads)
        growth = np.append(0, np.cumsum(np.log(np.maximum(factors, 1e-300))))
        return bool((growth - np.minimum.accumulate(growth)).max() > 0.5 * np.log(len(loads)))

    def steps(self, run: ScorePass) -> Floats:
        """What the gain multiplies, in the complete rows."""
        return (self.X * (run.errors * run.pulls)[:, None])[self.counted]

    def value(self, point: Floats, run: ScorePass | None = None) -> float:
        """Infinite where the filter is not invertible."""
        run = self.run(point) if run is None else run
        if not (np.abs(run.errors).max() < LARGEST_ERROR and self.lyapunov(point, run) < 0):
            return np.inf
        errors = run.errors[self.counted]
        return -float(student.log_density(errors, np.exp(point[-2]), point[-1]).sum())

    def __call__(self, point: Floats) -> Local | None:
        run = self.run(point)
        value = self.value(point, run)
        if value == np.inf:
            return None
        jacobian = self.jacobian(point, run)[self.counted]
        on_error, on_shape = student.information(point[-1])
        information = on_error * np.exp(-2 * point[-2]) * (jacobian.T @ jacobian)
        information[-2:, -2:] += len(jacobian) * on_shape
        return Local(value, self._gradient(point, run, jacobian), information)

    def _steady(self, point: Floats) -> Local | None:
        local = self(point)
        return None if local is None or self.is_fragile(point) else local

    def gradient(self, point: Floats) -> Floats:
        run = self.run(point)
        return self._gradient(point, run, self.jacobian(point, run)[self.counted])

    def _gradient(self, point: Floats, run: ScorePass, jacobian: Floats) -> Floats:
        by_error, by_shape = self._partials(point, run)
        gradient = by_error @ jacobian
        gradient[-2:] += by_shape.sum(axis=1)
        return gradient

    def _partials(self, point: Floats, run: ScorePass) -> tuple[Floats, Floats]:
        """Each complete row's derivatives: by its error, and by the log scale and the tail."""
        errors, scale, inverse_df = run.errors[self.counted], np.exp(point[-2]), point[-1]
        by_error = errors / scale**2
        by_shape = np.zeros((2, len(errors)))
        if inverse_df > 0:
            by_error *= student.weights(errors, scale, inverse_df)
            by_shape[1] = -student.inverse_df_score(errors, scale, inverse_df)
        by_shape[0] = 1 - by_error * errors
        return by_error, by_shape

    def fit_constant(self) -> Optimum:
        """The fit with no gain. With normal errors it is two-stage least squares."""
        static, y = self.static[self.counted], self.y[self.counted]
        point = np.zeros(len(self.box.lower))
        point[: self.gains.start] = coef = regress(static, y)
        errors = y - static @ coef
        scale = np.sqrt(np.mean(errors**2))
        if self.spec.student:
            # 0.73 is the median of |t| with five degrees of freedom.
            scale, point[-1] = max(np.median(np.abs(errors)) / 0.73, 0.01 * scale), 0.2
        point[-2] = np.log(max(scale, LEAST_SCALE))
        return minimize(self, point, self.box.holding(point, self.dynamics), self.spec.max_iter)

    def fit(self, constant: Optimum, warm: Floats | None = None) -> Optimum:
        """The best of the `constant` fit and the optima from a grid, or from a `warm` start.

        A fragile optimum gives way to a steady one, or else to the edge of the steady region.
        """

        def start(gain: float, persistence: float) -> Floats:
            point = constant.point.copy()
            point[self.gains], point[self.persistences] = gain / self.X.shape[1], persistence
            return point

        # With no gain the persistence is arbitrary, so such a point is no guide.
        if warm is not None and warm[self.gains].all() and self.value(warm) < constant.value:
            starts = [warm]
        else:
            starts = grid_starts(start, self.value)
        optima = [minimize(self, point, self.box, self.spec.max_iter) for point in starts]
        best = best_of([constant, *optima])
        if self.is_fragile(best.point):
            steady = [o for o in optima if o.converged and not self.is_fragile(o.point)]
            best = best_of([constant, *steady])
            if best is constant:
                cautious = start(*CAUTIOUS_START)
                best = best_of(
                    [best, minimize(self._steady, cautious, self.box, self.spec.max_iter)]
                )
        best.point[self.persistences] *= best.point[self.gains] > 0
        return best

    def influence(self, point: Floats, free: Bools) -> Floats:
        """Each period's influence on the point, through both stages."""
        design, run = self.design, self.run(point)
        jacobian = self.jacobian(point, run)[self.counted]
        by_error, by_shape = self._partials(point, run)
        scores = np.zeros((len(design.y), len(point)))
        scores[design.observed] = by_error[:, None] * jacobian
        scores[design.observed, -2:] += by_shape.T
        on_first = row_weights(design.Z)[:, :, None] * controls(design, self.first_stage)[:, None]

        def gradient(first: Floats, second: Floats) -> Floats:
            if np.array_equal(first, self.first_stage.ravel()):
                return self.gradient(second)
            return ScoreLikelihood(design, first.reshape(on_first.shape[1:]), self.spec).gradient(
                second
            )

        on_error, on_shape = student.information(point[-1])
        shape_rows = np.zeros((2, len(point)))
        values, vectors = np.linalg.eigh(len(jacobian) * on_shape)
        shape_rows[:, -2:] = (vectors * np.sqrt(values)).T
        return second_step_influence(
            gradient,
            self.first_stage.ravel(),
            point,
            free,
            scores=scores,
            first_influence=on_first.reshape(len(design.y), -1),
            information_root=np.vstack([jacobian * on_error**0.5 / np.exp(point[-2]), shape_rows]),
        )
