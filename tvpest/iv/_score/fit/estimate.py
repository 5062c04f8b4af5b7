"""From the optimum of the likelihood to the model, its standard errors and its tests."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from tvpest._base.drifting import moving_names
from tvpest._base.score_driven import warn_of_optimum
from tvpest._data.columns import Roles
from tvpest._data.sample import spread
from tvpest._inference import student
from tvpest._inference.differencing import Serial, serial_names
from tvpest._inference.drift import ScaledSample
from tvpest._inference.dynamics import most_load, step_correlation
from tvpest._inference.estimates import Estimates, from_influence
from tvpest._inference.hypotheses import TestResult, autocorrelation_test, wald_test
from tvpest._inference.instruments import Units
from tvpest._inference.optimize import Optimum
from tvpest._inference.volatility import GARCH_NAMES, Garch
from tvpest._typing import Floats
from tvpest.iv._score.fit.likelihood import ScoreLikelihood, ScoreSpecification
from tvpest.iv._score.fit.search import fit_constant, fit_moving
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
        self.sample, n_lost = sample, sample.design.n_obs - likelihood.lagged.design.n_obs
        n_dynamic = (
            len(likelihood.box.lower) - 2 - sample.design.X.shape[1] - len(sample.design.endog)
        )
        self.searched = sample.can_move(n_dynamic, n_lost)
        self.constant = best = fit_constant(likelihood, plain=not self.searched)
        if self.searched and spec.moving:
            best = fit_moving(likelihood, best, warm.point if warm and warm.spec == spec else None)
        self.optimum: Optimum = best
        self.run, self.free = likelihood.run(best.point), likelihood.box.interior(best.point)
        self.free[likelihood.lags] &= self.searched

    def model(self) -> ScoreModel:
        sample = self.sample
        return replace(
            to_model(self.likelihood, self.optimum.point, sample.units),
            moving_first_stage=sample.moving_first_stage,
            control_gain=sample.control_gain(self.likelihood.spec.garch),
        )

    def estimates(self, roles: Roles, hac_lags: int | str) -> tuple[Estimates, int]:
        """And the HAC lags. It warns of what is wrong with the optimum."""
        likelihood, units, best, free = self.likelihood, self.sample.units, self.optimum, self.free
        spec, point, endog = likelihood.spec, best.point, likelihood.design.endog
        moving = moving_names(roles, spec.moving)
        lags, lagged = serial_names(roles, spec.ar_order)
        names = [
            *roles.coef_names,
            *(f"control[{name}]" for name in roles.endog_names),
            *lagged,
            *lags,
            *(f"{kind}[{name}]" for kind in ("gain", "persistence") for name in moving),
            *GARCH_NAMES * spec.garch,
            "error_scale",
            *["error_df"] * spec.student,
        ]
        unit = np.ones(len(point))
        unit[likelihood.means] = np.append(
            units.coef, np.tile(units.coef[endog], 1 + spec.ar_order)
        )
        # A regressor has a mean square of 1, and a control does not.
        squares = np.mean(likelihood.X[likelihood.counted] ** 2, axis=0)
        unit[likelihood.gains] = np.where(np.less(spec.moving, len(units.X)), 1, squares)
        values = point * unit
        values[likelihood.lags] = likelihood.ar(point)
        values[likelihood.garch] = Garch.at(point[likelihood.garch])[: 2 * spec.garch]
        values[-2:] = np.exp(point[-2]) * units.y, 1 / point[-1] if point[-1] else 0.0
        unit[-2:] = values[-2], -(values[-1] ** 2)
        influence = likelihood.influence(point, free) @ likelihood.natural_slopes(point).T * unit
        shown = slice(len(names))
        estimates, n_lags = from_influence(
            names, values[shown], influence[:, shown], free[shown], hac_lags
        )

        at_edge, has_gain = ~free, point[likelihood.gains] > 0
        at_edge[likelihood.dynamics] &= np.tile(has_gain, 2)
        still = ~has_gain & self.searched
        warn_of_optimum(best, spec.max_iter, list(compress(moving, still)))
        estimates.warn_of_edge(list(compress(names, at_edge)))
        return estimates, n_lags

    def autocorrelation_test(self) -> TestResult:
        likelihood, point = self.likelihood, self.optimum.point
        design, rows = likelihood.lagged.design, np.flatnonzero(likelihood.lagged.design.observed)
        errors, scales = self.run.errors[likelihood.counted], likelihood.scales(point, self.run)
        nuisance = likelihood.jacobian(point, self.run)[0][:, self.free]
        nuisance = np.hstack([nuisance, design.Z[rows]]) if design.endog else nuisance
        return autocorrelation_test(
            spread(errors * student.weights(errors, scales, point[-1]) / scales, rows, 0.0),
            spread(nuisance / np.reshape(scales, (-1, 1)), rows, 0.0),
            design.observed[: rows[-1] + 1],
            _AUTOCORRELATION_LAGS,
        )

    def endogeneity_test(self, estimates: Estimates, endog: list[str]) -> TestResult | None:
        if not endog:
            return None
        which = slice(len(self.sample.units.X), len(self.sample.units.X) + len(endog))
        return wald_test(
            estimates.values[which],
            estimates.cov[which, which],
            null=f"exogeneity of {', '.join(endog)}",
            name="Endogeneity (Wald)",
        )


def to_model(likelihood: ScoreLikelihood, point: Floats, units: Units) -> ScoreModel:
    spec, run, recursion = likelihood.spec, likelihood.run(point), likelihood.recursion(point)
    k, n_endog, counted = len(units.X), len(likelihood.design.endog), likelihood.counted
    mean, control, lagged_control = np.split(point[likelihood.means], [k, k + n_endog])
    steps, first = likelihood.steps(point, run), likelihood.n_backcast
    coef = np.tile(point[: k + n_endog], (len(run.errors), 1))
    coef[:, spec.moving] += run.deviations[:-1]
    added = np.sum(likelihood.static[:, k : k + n_endog] * coef[:, k:], axis=1)[counted]
    garch = Garch.at(point[likelihood.garch])._replace(first=float(run.variances[first]))
    return ScoreModel(
        units=units,
        moving=spec.moving,
        mean=mean,
        gain=recursion.gain[None],
        persistence=recursion.persistence[None],
        step_cov=steps.T @ steps / len(steps),
        step_correlation=step_correlation(likelihood.differenced(point)[counted]),
        first_stage=likelihood.first_stage,
        control=control,
        control_variance=float(np.mean(added**2)),
        scale=recursion.scale,
        inverse_df=recursion.inverse_df,
        most_load=most_load(likelihood.loads(point, run)),
        implicit=spec.implicit,
        serial=Serial(likelihood.ar(point), lagged_control),
        volatility=garch if spec.garch else None,
        first_deviation=run.deviations[first].copy(),
    )
