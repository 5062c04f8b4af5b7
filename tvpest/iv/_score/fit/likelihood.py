"""The likelihood of the IV score filter's second stage."""

from typing import NamedTuple

import numpy as np

from tvpest._data.design import Design
from tvpest._inference import student
from tvpest._inference.autoregression import durbin_levinson
from tvpest._inference.covariance import second_step_influence
from tvpest._inference.differencing import LARGEST_ROOT, Lagged
from tvpest._inference.dynamics import LARGEST_ERROR, max_persistence
from tvpest._inference.instruments import LEAST_SCALE, controls, row_weights
from tvpest._inference.optimize import Box, Local
from tvpest._inference.volatility import Garch
from tvpest._kernels.dynamics import lyapunov_exponent
from tvpest._typing import Bools, Floats
from tvpest.iv._score.kernels import ScorePass, ScoreRecursion, score_filter, score_filter_jacobian

_MAX_BACKCAST = 20
_MAX_GAIN = 100.0
#: The range of the mean log relative variance that goes unpunished, and the unit of any excess.
_LEVELS, _LEVEL_UNIT = (-2.0, 0.5), 0.1


class ScoreSpecification(NamedTuple):
    moving: list[int]  #: among the regressors and then the controls
    student: bool
    implicit: bool
    max_iter: int
    ar_order: int = 0
    garch: bool = False


class ScoreLikelihood:
    """Minus the log likelihood of a scaled design, given its first stage.

    A point holds the coefficients' means, the controls, their lags, the partial autocorrelations,
    the gains, the persistences, any point of a `Garch`, the log scale and `inverse_df`.

    The paper leaves the starting value open, and a free one acts as a dummy for the first row.
    Here it is a backcast: the filter starts at the mean and runs backward over a few rows, down
    to the second. Those rows are put in front of the sample, and do not count in the likelihood.

    A very persistent variance hardly identifies its long-run level, to which the gain is relative.
    Left free, that level can collapse, and the backcast then fits anything. So a penalty keeps it
    near the variances in the sample. Most fits never meet it.
    """

    def __init__(self, design: Design, first_stage: Floats, spec: ScoreSpecification) -> None:
        self.design, self.first_stage, self.spec = design, first_stage, spec
        self.lagged = lagged = Lagged(design, first_stage, spec.ar_order)
        #: The first period that has its lags.
        self.first = first = int(lagged.design.observed.argmax())
        n_periods = len(design.y) - first
        self.n_backcast = min(_MAX_BACKCAST, n_periods // 5)
        rows = first + np.append(np.arange(self.n_backcast, 0, -1), np.arange(n_periods))
        y_lags, X_lags, _, control_lags = (part[rows] for part in lagged.lags())
        self.y = lagged.design.y[rows]
        self.y_lags = y_lags[:, :, 0]
        self.observed = lagged.design.observed[rows]
        present = np.hstack([lagged.design.X, lagged.controls])[rows]
        self.static = np.hstack([present, control_lags.reshape(len(rows), -1)])
        self.static_lags = np.pad(
            X_lags, [(0, 0), (0, 0), (0, self.static.shape[1] - X_lags.shape[2])]
        )
        self.X = np.ascontiguousarray(self.static[:, spec.moving])
        self.X_lags = np.ascontiguousarray(self.static_lags[:, :, spec.moving])
        self.sample = slice(self.n_backcast, None)
        #: The rows of the sample that count.
        usable = self.observed[self.sample]
        self.counted = self.sample if usable.all() else self.n_backcast + usable.nonzero()[0]

        k = len(spec.moving)
        ends = np.cumsum([0, self.static.shape[1], spec.ar_order, k, k, 2 * spec.garch]).tolist()
        self.means, self.lags, self.gains, self.persistences, self.garch = map(
            slice, ends, ends[1:]
        )
        self.dynamics = slice(self.gains.start, self.persistences.stop)
        upper = np.full(ends[-1] + 2, np.inf)
        upper[self.lags] = LARGEST_ROOT
        lower = -upper
        lower[self.dynamics] = 0
        upper[self.gains], upper[self.persistences] = _MAX_GAIN, max_persistence(n_periods)
        if spec.garch:
            lower[self.garch], upper[self.garch] = Garch.box(n_periods)
        lower[-2], upper[-2] = np.log(LEAST_SCALE), np.log(LARGEST_ERROR)
        upper[-1], lower[-1] = (1 / df if spec.student else 0 for df in student.DF_RANGE)
        self.box = Box(lower, upper)

    def recursion(self, point: Floats) -> ScoreRecursion:
        dynamics = point[self.gains], point[self.persistences], *Garch.at(point[self.garch])[:2]
        return ScoreRecursion(*dynamics, np.exp(point[-2]), point[-1], self.spec.implicit, np.inf)

    def ar(self, point: Floats) -> Floats:
        return durbin_levinson(point[self.lags])[0]

    def natural_slopes(self, point: Floats) -> Floats:
        """The Jacobian of a point in which the autoregression and the `Garch` are themselves."""
        slopes = np.eye(len(point))
        slopes[self.lags, self.lags] = durbin_levinson(point[self.lags])[1]
        slopes[self.garch, self.garch] = Garch.slopes(point[self.garch])
        return slopes

    def differenced(self, point: Floats) -> Floats:
        """The moving columns."""
        return self.X - self.ar(point) @ self.X_lags if self.spec.ar_order else self.X

    def run(self, point: Floats) -> ScorePass:
        target = self.y - self.static @ point[self.means]
        if self.spec.ar_order:
            target -= self._earlier_errors(point) @ self.ar(point)
        X, start = self.differenced(point), np.zeros(self.X.shape[1])
        return score_filter(target, X, self.observed, start, 1.0, self.recursion(point), False)

    def jacobian(self, point: Floats, run: ScorePass) -> tuple[Floats, Floats | None]:
        """Of the errors that count and, if those move, of their log scales."""
        spec, static = self.spec, self.static
        if spec.ar_order:
            differenced = static - self.ar(point) @ self.static_lags
            static = np.hstack([differenced, self._earlier_errors(point)])
        columns = static, self.differenced(point), self.X_lags, self.observed
        errors, variances = score_filter_jacobian(*columns, self.recursion(point), spec.garch, run)
        errors, log_scales = errors[self.counted], None
        if spec.garch:
            log_scales = (variances / (2 * run.variances[:-1, None]))[self.counted]
            log_scales = log_scales @ self.natural_slopes(point)
            log_scales[:, -2] += 1
        if spec.ar_order or spec.garch:
            errors = errors @ self.natural_slopes(point)
        return errors, log_scales

    def scales(self, point: Floats, run: ScorePass) -> Floats | float:
        """Of the errors that count."""
        scale = float(np.exp(point[-2]))
        return scale * np.sqrt(run.variances[:-1][self.counted]) if self.spec.garch else scale

    def loads(self, point: Floats, run: ScorePass) -> Floats:
        """Of the explicit rule's steps."""
        return (self.differenced(point) ** 2 @ point[self.gains] / run.variances[:-1])[self.sample]

    def lyapunov(self, point: Floats, run: ScorePass) -> float:
        """The sample version of the condition in Corollary 1, with the variances taken as given."""
        X, gain, persistence = self.differenced(point)[self.sample], *self.recursion(point)[:2]
        direction = X * run.slopes[self.sample, None]
        return lyapunov_exponent(X, direction, gain[None], persistence[None])

    def is_fragile(self, point: Floats) -> bool:
        """Whether some stretch of rows magnifies a disturbance more than √n times.

        A run of large regressors makes the explicit update overshoot again and again, even if
        it is invertible over the whole sample. Estimation error, which is of order 1/√n, then
        moves the path by order one, and the parameters can act as dummies for those rows.
        """
        gain, persistence = point[self.gains], point[self.persistences]
        if self.spec.implicit or not gain.any():
            return False
        # Student's t bounds each step, so what counts is its mean response to an error.
        run = self.run(point)
        loads = self.loads(point, run) * (run.slopes * run.variances[:-1])[self.counted].mean()
        factors = np.abs(np.average(persistence, weights=gain) - loads)
        growth = np.append(0, np.cumsum(np.log(np.maximum(factors, 1e-300))))
        return bool((growth - np.minimum.accumulate(growth)).max() > 0.5 * np.log(len(loads)))

    def steps(self, point: Floats, run: ScorePass) -> Floats:
        """What the gain multiplies, in the rows that count."""
        return (self.differenced(point) * (run.errors * run.pulls)[:, None])[self.counted]

    def value(self, point: Floats, run: ScorePass | None = None) -> float:
        """Infinite where the filter is not invertible."""
        run = self.run(point) if run is None else run
        if not (np.abs(run.errors).max() < LARGEST_ERROR and self.lyapunov(point, run) < 0):
            return np.inf
        return self._excess(run) ** 2 / 2 - self.log_likelihood(point, run)

    def log_likelihood(self, point: Floats, run: ScorePass) -> float:
        errors = run.errors[self.counted]
        return float(student.log_density(errors, self.scales(point, run), point[-1]).sum())

    def __call__(self, point: Floats) -> Local | None:
        run = self.run(point)
        value = self.value(point, run)
        if value == np.inf:
            return None
        jacobians = self.jacobian(point, run)
        root = self._information_root(point, run, *jacobians)
        return Local(value, self._gradient(point, run, *jacobians), root.T @ root)

    def gradient(self, point: Floats) -> Floats:
        run = self.run(point)
        return self._gradient(point, run, *self.jacobian(point, run))

    def influence(self, point: Floats, free: Bools) -> Floats:
        """Each period's influence on the point, through both stages."""
        design, run = self.design, self.run(point)
        errors, log_scales = self.jacobian(point, run)
        by_error, by_scale, by_shape = self._partials(point, run)
        own = by_error[:, None] * errors
        own += by_scale[:, None] * (np.eye(len(point))[-2] if log_scales is None else log_scales)
        own[:, -1] += by_shape
        scores = np.zeros((len(design.y), len(point)))
        scores[self.lagged.design.observed] = own
        on_first = row_weights(design.Z)[:, :, None] * controls(design, self.first_stage)[:, None]

        def gradient(first: Floats, second: Floats) -> Floats:
            if np.array_equal(first, self.first_stage.ravel()):
                return self.gradient(second)
            moved = ScoreLikelihood(design, first.reshape(on_first.shape[1:]), self.spec)
            return moved.gradient(second)

        return second_step_influence(
            gradient,
            self.first_stage.ravel(),
            point,
            free,
            scores=scores,
            first_influence=on_first.reshape(len(design.y), -1),
            information_root=self._information_root(point, run, errors, log_scales),
        )

    def _excess(self, run: ScorePass) -> float:
        if not self.spec.garch:
            return 0.0
        level = np.log(run.variances[:-1][self.counted]).mean()
        return float(level - np.clip(level, *_LEVELS)) / _LEVEL_UNIT

    def _earlier_errors(self, point: Floats) -> Floats:
        """Periods × lags, at the means."""
        return self.y_lags - self.static_lags @ point[self.means]

    def _gradient(
        self, point: Floats, run: ScorePass, errors: Floats, log_scales: Floats | None
    ) -> Floats:
        by_error, by_scale, by_shape = self._partials(point, run)
        gradient = by_error @ errors
        if log_scales is None:
            gradient[-2] += by_scale.sum()
        else:
            gradient += by_scale @ log_scales + self._excess(run) * _level_slopes(log_scales)
        gradient[-1] += by_shape.sum()
        return gradient

    def _partials(self, point: Floats, run: ScorePass) -> tuple[Floats, Floats, Floats]:
        """Each row's derivatives: by its error, its log scale and `inverse_df`."""
        errors, scales, inverse_df = run.errors[self.counted], self.scales(point, run), point[-1]
        by_error, by_shape = errors / scales**2, np.zeros(len(errors))
        if inverse_df > 0:
            by_error *= student.weights(errors, scales, inverse_df)
            by_shape = -student.inverse_df_score(errors, scales, inverse_df)
        return by_error, 1 - by_error * errors, by_shape

    def _information_root(
        self, point: Floats, run: ScorePass, errors: Floats, log_scales: Floats | None
    ) -> Floats:
        standard = errors / np.reshape(self.scales(point, run), (-1, 1))
        if log_scales is None:  # every row's is the same
            log_scales = np.eye(len(point))[-2:-1] * np.sqrt(len(errors))
        root = student.information_root(standard, log_scales, point[-1])
        return np.vstack([root, _level_slopes(log_scales)]) if self._excess(run) else root


def _level_slopes(log_scales: Floats) -> Floats:
    """Of the mean log relative variance, in units of an excess."""
    return 2 * (log_scales.mean(axis=0) - np.eye(log_scales.shape[1])[-2]) / _LEVEL_UNIT
