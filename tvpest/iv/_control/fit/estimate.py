"""Both stages at a chosen bandwidth, with their standard errors and their diagnosis."""

from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from tvpest._checks import check_size, quote, warn
from tvpest._data.columns import Roles
from tvpest._data.design import Design
from tvpest._data.sample import spread
from tvpest._inference.bootstrap import Bootstrap
from tvpest._inference.covariance import long_run_covariance, principal_axes
from tvpest._inference.estimates import Estimates
from tvpest._inference.hypotheses import TestResult, wald_test
from tvpest._inference.instruments import WEAK_F, first_stage_tests, fit_first_stage, measure_units
from tvpest._inference.misspecification import FEWEST_ROWS
from tvpest._typing import Floats
from tvpest.exceptions import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    MisspecificationWarning,
    WeakInstrumentWarning,
)
from tvpest.iv._constant import ConstantEquation, choose_lags, measure_scales
from tvpest.iv._control.fit.assumptions import garch_advantage, scale_test, two_stage_test
from tvpest.iv._control.fit.bandwidth import PilotVolatility, least_half_width
from tvpest.iv._control.fit.identification import (
    WEAK_STRENGTH,
    has_local_mean,
    identification_strength,
)
from tvpest.iv._control.fit.stages import SecondStage, fit_weighted_first_stage, refit_reweighted
from tvpest.iv._control.model.path import ControlModel
from tvpest.iv._control.model.volatility import Window

#: The level of the tests of the assumptions, and the advantage at which GARCH is the likelier.
_LEVEL, GARCH_WINS = 0.002, 2.0


class ControlOptions(NamedTuple):
    case: int
    bandwidth: float | str
    cov: str
    hac_lags: int | str
    bootstrap: Bootstrap | None = None
    diagnose: bool = False


class ControlResult(NamedTuple):
    model: ControlModel
    estimates: Estimates
    bandwidth: float
    converged: bool
    n_iter: int
    lags: int
    strength: float
    bias: Floats  #: that the bandwidth brings to each endogenous coefficient; empty if unknown
    endogeneity_test: TestResult | None
    first_stage_tests: dict[str, TestResult]
    diagnostics: dict[str, TestResult]
    garch_advantage: float | None


def fit_control_function(
    design: Design, roles: Roles, options: ControlOptions, is_endog_default: bool = False
) -> ControlResult:
    units, periods = measure_units(design), np.flatnonzero(design.observed)
    design, names, span = units.divide(design.complete()), roles.endog_names, periods[-1] + 1
    check_size(span * len(names) ** 2, f"{len(names)} endogenous regressors in {span} periods")
    if constant := list(compress(names, np.ptp(design.X[:, design.endog], axis=0) == 0)):
        raise ValueError(f"{quote(constant)} is constant. List the endogenous regressors in endog.")
    pilot = PilotVolatility(design, periods) if names else None
    window = Window(periods, _choose_half_width(pilot, options.bandwidth, span))
    first = fit_weighted_first_stage(design, window)
    stage = SecondStage(design, first, window, options.case)
    point, converged, n_iter, is_estimable = _solve(stage)

    coef, control, persistence = stage.unpack(point)
    scales = measure_scales(design.y - design.X @ coef, stage.errors(point))
    model = ControlModel(
        ConstantEquation(units, coef, first.coef, control, *scales),
        options.case,
        window.half_width,
        first.volatility.covariance[0].copy(),
        persistence,
        stage.products(coef).mean(axis=0),
    )
    cov, lags = np.full((len(point),) * 2, np.nan), 0
    if is_estimable:
        influence = spread(stage.influence(point), window.periods, 0.0)
        cov, lags = _covariance(stage, influence, options)
    kinds = ("control", "control_persistence")[: options.case]
    labels = roles.coef_names + [f"{kind}[{name}]" for kind in kinds for name in names]
    unit = np.append(units.coef, np.repeat([units.y, 1.0][: options.case], len(names)))
    estimates = Estimates(labels, point * unit, cov * np.outer(unit, unit))

    bandwidth, strength = float(window.half_width / span), 0.0 if names else np.inf
    bias, endogeneity, first_stages = np.empty(0), None, {}
    diagnostics, advantage = dict[str, TestResult](), None
    if len(roles.instruments) >= len(names):
        first_stages = first_stage_tests(design, fit_first_stage(design), names)
    if pilot and is_estimable:
        endogeneity = _endogeneity_test(stage, lags, names)
        strength = identification_strength(design, first, window)
        bias = pilot.bias(window.half_width) * units.coef[design.endog]
        if strength < WEAK_STRENGTH:
            _warn_of_weakness(roles, bandwidth, strength, is_endog_default)
        else:
            errors = np.sqrt(estimates.cov.diagonal()[design.endog])
            _warn_of_bias(stage, names, bandwidth, list(compress(names, abs(bias) > 2 * errors)))
            if options.diagnose and design.n_obs >= FEWEST_ROWS:
                diagnostics, advantage = {"scale": scale_test(stage, point)}, garch_advantage(stage)
                if first_stages and all(test.statistic >= WEAK_F for test in first_stages.values()):
                    diagnostics["2sls"] = two_stage_test(stage, point, influence, lags)
                _warn_of_assumptions(diagnostics, advantage, names)
    found = bandwidth, converged, n_iter, lags, strength, bias, endogeneity, first_stages
    return ControlResult(model, estimates, *found, diagnostics, advantage)


def _choose_half_width(pilot: PilotVolatility | None, bandwidth: float | str, span: int) -> float:
    if pilot is None:
        return span
    if isinstance(bandwidth, str):
        return min(pilot.unbiased_half_width(), span)
    least = least_half_width(len(pilot.design.endog))
    if bandwidth < least / span:
        warn(
            f"bandwidth={bandwidth:g} reaches {bandwidth * span:.2g} periods to "
            f"each side, too few for a volatility. It was raised to {least:g} periods.",
            DataWarning,
        )
    return min(max(float(bandwidth) * span, least), span)


def _solve(stage: SecondStage) -> tuple[Floats, bool, int, bool]:
    """As `SecondStage.fit`, and whether the rows tell the parameters apart."""
    (point, converged, n_iter), n_rows = stage.fit(), stage.design.n_obs
    if not principal_axes(stage.jacobian(point)).shape[1] == len(point) < n_rows:
        warn(
            f"These {n_rows} rows cannot tell {len(point)} parameters apart: they are "
            "too few, or the volatility never changes. The controls are held at zero, so this "
            "is least squares, and there are no standard errors.",
            IdentificationWarning,
        )
        return stage.least_squares(), True, n_iter, False
    if not converged:
        warn(f"Case 2 did not converge in {n_iter} iterations. Try case 1.", ConvergenceWarning)
    return point, converged, n_iter, True


def _covariance(
    stage: SecondStage, influence: Floats, options: ControlOptions
) -> tuple[Floats, int]:
    """Of the point, and the HAC lags."""
    lags = choose_lags(options.cov, options.hac_lags, influence)
    if options.cov == "bootstrap" and options.bootstrap:
        draws = options.bootstrap.map(partial(refit_reweighted, stage))
        return np.atleast_2d(np.cov(draws, rowvar=False)), lags
    return long_run_covariance(influence, lags), lags


def _endogeneity_test(stage: SecondStage, lags: int, names: list[str]) -> TestResult:
    scores = spread(stage.exogeneity_scores(), stage.window.periods, 0.0)
    return wald_test(
        scores.sum(axis=0),
        long_run_covariance(scores, lags),
        null=f"exogeneity of {', '.join(names)}",
        name="Endogeneity (Hausman-Wu)",
    )


def _warn_of_weakness(roles: Roles, bandwidth: float, strength: float, is_default: bool) -> None:
    names, several = roles.endog_names, "list in endog only the regressors that are endogenous"
    warn(
        f"The effect of {'a combination of ' * (len(names) > 1)}{quote(names)} is not "
        f"identified. At bandwidth {bandwidth:.3g} the volatility changes too little "
        "to tell from noise or outliers, and "
        f"{'the instruments are weak' if roles.instruments else 'there is no instrument'}"
        f" (strength {strength:.2f}, below {WEAK_STRENGTH:g}). The "
        "estimates may be as biased as least squares"
        + (f": {several}." if len(names) > 1 and is_default else "."),
        WeakInstrumentWarning if roles.instruments else IdentificationWarning,
    )


def _warn_of_bias(
    stage: SecondStage, names: list[str], bandwidth: float, biased: list[str]
) -> None:
    if drifting := list(compress(names, has_local_mean(stage.first, stage.window))):
        warn(
            f"The first-stage residuals of {quote(drifting)} stay on one side of zero for long "
            "spells. That passes for volatility, and can bias the estimates. Add what explains "
            "it to X as an exogenous regressor: a trend, a dummy for a break, or lags.",
            IdentificationWarning,
        )
    elif biased:
        warn(
            f"Bandwidth {bandwidth:.3g} biases the coefficient of {quote(biased)} by an "
            "estimated two standard errors or more. plot_bandwidth shows the alternatives.",
            IdentificationWarning,
        )


def _warn_of_assumptions(tests: dict[str, TestResult], advantage: float, names: list[str]) -> None:
    remedy = (
        "Use LinearIV"
        + ", which needs an instrument." * ("2sls" not in tests)
        + "." * ("2sls" in tests)
    )
    if "2sls" in tests and tests["2sls"].pvalue < _LEVEL:
        warn(
            f"The effect of {quote(names)} differs from that of two-stage least squares, whose "
            f"instruments are strong (p = {tests['2sls'].pvalue:.2g}). The error's scale may move "
            f"with the volatility, which biases the control function. {remedy}",
            MisspecificationWarning,
        )
    elif tests["scale"].pvalue < _LEVEL:
        warn(
            f"The error's scale moves with the volatility of {quote(names)} (p = "
            f"{tests['scale'].pvalue:.2g}). If its endogenous part does, the estimates are biased "
            f"and their intervals far too narrow. {remedy}",
            MisspecificationWarning,
        )
    if advantage > GARCH_WINS:
        warn(
            f"The volatility of {quote(names)} follows past shocks, as under GARCH, better than it "
            "follows time. The estimates then lean toward least squares, and their intervals are "
            f"too narrow. Compare bandwidths with plot_bandwidth. {remedy}",
            MisspecificationWarning,
        )
