"""The moments of `Variance`, with the instruments that a normal likelihood implies.

With ε = y − mean and variance f, its first-order conditions are the sums of ε (d mean/dθ) / f
and (ε² − f) (df/dθ) / (2 f²): the two moments, each times an instrument.
"""

from typing import NamedTuple, cast

import numpy as np

from tvpest._inference.covariance import second_step_influence
from tvpest._inference.optimize import Local
from tvpest._typing import Bools, Floats
from tvpest.gmm._gamm.fit.criteria import Criterion, Estimate, Prediction
from tvpest.gmm._gamm.kernels.garch import garch_path
from tvpest.gmm._gamm.model.layout import Layout
from tvpest.gmm._gamm.model.nonlinear import NonlinearSample, NonlinearTrace
from tvpest.gmm._gamm.model.trace import MomentSample


class _Path(NamedTuple):
    """ε and f, scaled by the constant variance. Derivatives are parameters × periods."""

    errors: Floats
    variance: Floats  #: one in a missing period
    by_errors: Floats
    by_variance: Floats

    def scoring(self) -> tuple[Floats, Floats]:
        """Each period's score, and a root of the information."""
        deviation = np.sqrt(self.variance)
        standard = self.errors / deviation
        on_errors, on_variance = self.by_errors / deviation, self.by_variance / self.variance
        scores = on_errors * standard + on_variance * ((1 - standard**2) / 2)
        return scores.T, np.hstack([on_errors, on_variance * np.sqrt(0.5)]).T


class _Normal(Criterion):
    """Minus the log likelihood, less that of a constant variance."""

    def _path(self, static: Floats, dynamics: Floats, first: int | None) -> tuple[_Path, bool]:
        """With derivatives by the entries of a point from `first` on, and if it is invertible."""
        if (path := self._garch(static, dynamics, first)) is not None:
            return path, True
        model, trace = cast(NonlinearSample, self.model), self._run(static, dynamics)
        constant, whiten = model.theta[1], np.diag(model.recursion.steering.whiten)
        units = 1 / whiten / [np.sqrt(constant), constant]
        variance = model.recursion.path(cast(NonlinearTrace, trace))[:-1, 1] / constant
        errors, jacobian = trace.errors[:, 0] * units[0], np.empty((0, 2, len(variance)))
        if first is not None:
            jacobian = self._jacobian(dynamics, trace, with_static=not first).T * units[:, None]
        by_errors, by_variance = jacobian[:, 0], 2 * errors * jacobian[:, 0] - jacobian[:, 1]
        path = _Path(errors, np.where(self._observed, variance, 1.0), by_errors, by_variance)
        return path, self._is_invertible(trace)

    def _garch(self, static: Floats, dynamics: Floats, first: int | None) -> _Path | None:
        """The same, many times faster, for a stable GARCH(1, 1) that no bound holds back."""
        model = cast(NonlinearSample, self.model)
        steering, (y, _, observed) = model.recursion.steering, model.recursion.periods
        is_plain = self.layout[:2] == (1, 1) and len(dynamics) == 2 and model.moving == [1]
        if not (is_plain and steering.decay == 1 and model.recursion.function.obstacle is None):
            return None
        (mean, long_run), (gain, persistence) = static * model.scale, dynamics
        if self.layout.random_walk or not (abs(persistence - gain) < 1 and 0 <= persistence <= 1):
            return None
        constant, deviation = model.theta[1], np.sqrt(model.theta[1])
        errors = np.where(observed, y[:, 0] - mean, 0.0) / deviation
        variance, slopes, least, most = garch_path(
            errors, observed, long_run / constant, gain, persistence
        )
        lower, upper = steering.lower[1], steering.upper[1]
        if least * constant - lower < steering.margin * (long_run - lower) or (
            upper - most * constant < steering.margin * (upper - long_run)
        ):
            return None
        by_errors, units = np.zeros(slopes.shape), model.scale / [deviation, constant]
        by_errors[0] = observed * -units[0]
        slopes[:2] *= units[:, None]
        wanted = slice(len(slopes) if first is None else first, None)
        return _Path(errors, variance, by_errors[wanted], slopes[wanted])

    @property
    def _observed(self) -> Bools:
        return cast(NonlinearSample, self.model).recursion.periods.observed

    def _value(self, path: _Path, is_invertible: bool) -> float:
        terms = np.log(path.variance) + path.errors**2 / path.variance
        value = 0.5 * float(terms.sum() - np.count_nonzero(self._observed))
        return value if np.isfinite(value) and is_invertible else np.inf

    def _near(self, static: Floats, dynamics: Floats, first: int) -> Local | None:
        path, is_invertible = self._path(static, dynamics, first)
        if (value := self._value(path, is_invertible)) == np.inf:
            return None
        scores, root = path.scoring()
        local = Local(value, scores.sum(axis=0), root.T @ root)
        return local if np.isfinite(local.curvature).all() else None


class Targeted(_Normal, Prediction):
    """Over the dynamics, with the long-run variance at the sample's."""

    def value(self, point: Floats) -> float:
        return self._value(*self._path(self.model.static_estimate, point, None))

    def __call__(self, point: Floats) -> Local | None:
        return self._near(self.model.static_estimate, point, self.n_static)


class QuasiLikelihood(_Normal):
    """Over all parameters."""

    def __init__(self, model: MomentSample, layout: Layout, start: Floats) -> None:
        super().__init__(model, layout)
        self.start = start

    def __call__(self, point: Floats) -> Local | None:
        return self._near(point[: self.n_static], point[self.n_static :], 0)

    def precision(self, point: Floats) -> Floats:
        """The inverse of each period's variance of each moment, up to a constant."""
        variance = self._path(point[: self.n_static], point[self.n_static :], None)[0].variance
        return variance[:, None] ** np.array([-1, -2])

    def maximum(self, max_iter: int) -> Floats:
        """The estimates alone, where they only start another search."""
        return self._search_jointly(self.start, max_iter)[0].point

    def estimate(self, max_iter: int) -> Estimate:
        optimum, free, anchored = self._search_jointly(self.start, max_iter)

        def scoring(point: Floats) -> tuple[Floats, Floats]:
            return self._path(point[: self.n_static], point[self.n_static :], 0)[0].scoring()

        point = optimum.point
        scores, root = scoring(point)
        influence = second_step_influence(
            lambda _, second: scoring(second)[0].sum(axis=0),
            point[:0],
            point,
            free,
            scores=scores,
            first_influence=scores[:, :0],
            information_root=root,
        )
        trace = self._run(*np.split(point, [self.n_static]))
        influence += self._anchored_influence(trace, anchored)
        return Estimate(optimum, free | anchored, self.fixed, influence)
