"""The tests that come with a linear fit. Rows are complete, and columns scaled."""

import numpy as np

from tvpest._checks import warn
from tvpest._data.design import Design
from tvpest._inference.covariance import Sandwich, inverse_root
from tvpest._inference.hypotheses import TestResult, wald_test
from tvpest._inference.instruments import LEAST_SCALE, WEAK_F, row_weights
from tvpest._typing import Floats
from tvpest.exceptions import WeakInstrumentWarning
from tvpest.iv._linear.fit.reduced_form import TOLERATED_BIAS, Partialled, ReducedForm


def endogeneity_test(
    design: Design, residuals: Floats, sandwich: Sandwich, names: list[str]
) -> TestResult:
    regressors = np.hstack([design.X, residuals])
    weights, tested = row_weights(regressors), slice(design.X.shape[1], None)
    coef = design.y @ weights
    return wald_test(
        coef[tested],
        sandwich.covariance(weights[:, tested], design.y - regressors @ coef),
        null=f"exogeneity of {', '.join(names)}",
        name="Endogeneity (Hausman-Wu)",
    )


def effective_f_test(rows: Partialled, sandwich: Sandwich) -> TestResult:
    statistic, df, pvalue = rows.effective_f(sandwich)
    null = f"the bias of 2SLS may be over {TOLERATED_BIAS:.0%} of its worst case"
    return TestResult(statistic, pvalue, round(df, 2), null, "Effective F")


def warn_if_weak(first_stages: dict[str, TestResult], effective: TestResult | None) -> None:
    """Both count, as one extreme value of an instrument can inflate the effective F."""
    for name, test in first_stages.items():
        least, kind = test.statistic, "first-stage"
        if effective and effective.statistic < least:
            least, kind = effective.statistic, "effective"
        if least < WEAK_F:
            warn(
                f"The instruments for {name!r} are weak: the {kind} F is {least:.2f}, below "
                f"{WEAK_F:g}. The estimates may be biased, and their standard errors are "
                "unreliable. Use confidence_set.",
                WeakInstrumentWarning,
            )


def find_obstacle(form: ReducedForm | None, scale: float) -> str:
    """Why there can be no robust tests or sets, if that is so."""
    if form is None:
        return "no regressor is endogenous"
    if scale <= LEAST_SCALE or len(inverse_root(form.errors)) < len(form.coef):
        return "the regressors and instruments fit y exactly"
    cov = form.coef_cov.reshape(form.coef.size, -1)
    if len(inverse_root(cov)) < len(cov):
        return (
            "the moments have a singular covariance, as happens with too few rows or an "
            "instrument that marks a single row. Try cov='unadjusted'"
        )
    return ""
