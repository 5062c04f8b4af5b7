"""From the optimum of the likelihood to the model, its standard errors and its tests."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from tvpest._base.score_driven import warn_of_optimum
from tvpest._data.columns import Roles
from tvpest._inference import student
from tvpest._inference.drift import ScaledSample
from tvpest._inference.dynamics import step_correlation
from tvpest._inference.estimates import Estimates, from_influence
from tvpest._inference.hypotheses import TestResult, autocorrelation_test, wald_test
from tvpest._inference.instruments import Units, controls
from tvpest._inference.optimize import Optimum
from tvpest._typing import Floats
from tvpest.iv._score.fit.likelihood import ScoreLikelihood, ScoreSpecification
from tvpest.iv._score.model import ScoreModel

_AUTOCORRELATION_LAGS = 4


class ScoreFit(NamedTuple):
    """What a bootstrap or a warm start needs of the search."""

    spec: ScoreSpecification
    point: Floats


class ScoreEstimation:
    def __init__(
        self, sample: ScaledSample, spec: ScoreSpecification, warm: ScoreFit | None
    ) -> None:
        self.likelihood = likelihood = ScoreLikelihood(sample.design, sample.first_stage, spec)
        best = likelihood.fit_constant()
        self.searched = sample.can_move(2 * len(spec.moving))
        if self.searched:
            best = likelihood.fit(best, warm.point if warm and warm.spec == spec else None)
        self.optimum: Optimum = best
        self.units: Units = sample.units
        self.run, self.free = likelihood.run(best.point), likelihood.box.interior(best.point)

    def model(self) -> ScoreModel:
        likelihood, design = self.likelihood, self.likelihood.design
        static, gain, persistence, scale, inverse_df = likelihood.unpack(self.optimum.point)
        mean, control = np.split(static, [design.X.shape[1]])
        steps, added = (
            likelihood.steps(self.run),
            controls(design, likelihood.first_stage) @ control,
        )
        return ScoreModel(
            units=self.units,
            moving=likelihood.spec.moving,
            mean=mean,
            gain=gain[None],
            persistence=persistence[None],
            step_cov=steps.T @ steps / design.n_obs,
            step_correlation=step_correlation(likelihood.X[likelihood.counted]),
            first_stage=likelihood.first_stage,
            control=control,
            control_variance=np.sum(added**2) / design.n_obs,
            scale=scale,
            inverse_df=inverse_df,
            implicit=likelihood.spec.implicit,
            first_deviation=self.run.deviations[likelihood.n_backcast].copy(),
        )

    def estimates(self, roles: Roles, hac_lags: int | str) -> tuple[Estimates, int]:
        """And the HAC lags. It warns of what is wrong with the optimum."""
        likelihood, units, best, free = self.likelihood, self.units, self.optimum, self.free
        static, gain, persistence, scale, inverse_df = likelihood.unpack(best.point)
        spec, moving = likelihood.spec, roles.names_of(likelihood.spec.moving)
        names = [
            *roles.coef_names,
            *(f"control[{name}]" for name in roles.endog_names),
            *(f"{kind}[{name}]" for kind in ("gain", "persistence") for name in moving),
            "error_scale",
            *["error_df"] * spec.student,
        ]
        shown = slice(len(names))
        unit = np.append(units.coef, units.coef[likelihood.design.endog])
        df = 1 / inverse_df if inverse_df else 0.0
        values = np.concatenate([static * unit, gain, persistence, [scale * units.y, df]])
        slopes = np.concatenate([unit, np.ones(2 * len(gain)), [scale * units.y, -(df**2)]])
        influence = (likelihood.influence(best.point, free) * slopes)[:, shown]
        estimates, lags = from_influence(names, values[shown], influence, free[shown], hac_lags)

        at_edge = ~free
        at_edge[likelihood.dynamics] &= np.tile(gain > 0, 2)
        warn_of_optimum(best, spec.max_iter, list(compress(moving, (gain == 0) & self.searched)))
        estimates.warn_of_edge(list(compress(names, at_edge)))
        return estimates, lags

    def autocorrelation_test(self) -> TestResult:
        likelihood, design, point = self.likelihood, self.likelihood.design, self.optimum.point
        errors = self.run.errors[likelihood.sample]
        jacobian = likelihood.jacobian(point, self.run)[likelihood.sample][:, self.free]
        return autocorrelation_test(
            errors * student.weights(errors, *likelihood.unpack(point)[3:]),
            np.hstack([jacobian, design.Z]) if design.endog else jacobian,
            design.observed,
            _AUTOCORRELATION_LAGS,
        )

    def endogeneity_test(self, estimates: Estimates, endog: list[str]) -> TestResult | None:
        if not endog:
            return None
        which = slice(self.likelihood.design.X.shape[1], self.likelihood.gains.start)
        return wald_test(
            estimates.values[which],
            estimates.cov[which, which],
            null=f"exogeneity of {', '.join(endog)}",
            name="Endogeneity (Wald)",
        )
