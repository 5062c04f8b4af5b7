"""Breaks with endogenous regressors (Hall, Han and Boldea 2012).

The first stage gets breaks of its own. The structural ones are dated in a regression on its fits,
of y less what the constant estimate attributes to its residuals. So a change in the first stage
that was missed or misdated leaves no trace there, while the coefficients are constant.
"""

from itertools import pairwise

import numpy as np

from tvpest._checks import holding_warnings, warn
from tvpest._data.design import Design
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.instability import Regression
from tvpest._inference.instruments import WEAK_F, first_stage_tests, fit_first_stage, regress
from tvpest._typing import Floats, Ints
from tvpest.breaks._fit.selection import Rule, choose_breaks
from tvpest.exceptions import WeakInstrumentWarning


def date_first_stage(rows: Design, periods: Ints, rule: Rule) -> Ints:
    """Of complete rows, by the user's rule, or by BIC if that is a number."""
    regression = Regression(rows.X[:, rows.endog], rows.Z, rows.Z.shape[1], periods)
    if not isinstance(rule.n_breaks, str):
        rule = rule._replace(n_breaks="bic")
    with holding_warnings():  # they would be taken for the structural equation's
        return choose_breaks(regression, np.ones(len(rows.endog)), rule).partition.breaks


def fit_by_regime(rows: Design, breaks: Ints) -> tuple[Floats, Floats]:
    """X with first-stage fits for the endogenous columns, and each regime's first stage."""
    fitted, coef = rows.X.copy(), []
    for regime in (slice(*ends) for ends in pairwise([0, *breaks, len(fitted)])):
        coef.append(fit_first_stage(rows.take(regime)))
        fitted[regime, rows.endog] = rows.Z[regime] @ coef[-1]
    return fitted, np.array(coef)


def without_first_stage_errors(rows: Design, fitted: Floats) -> Floats:
    return rows.y - (rows.X - fitted) @ regress(fitted, rows.y)


def merge_breaks(structural: Ints, first_stage: Ints, n_instruments: int) -> Ints:
    """The first stage is fitted again in each structural regime. Close dates are taken as one."""
    distances = np.abs(first_stage[:, None] - structural)
    apart = distances.min(axis=1, initial=2**62) > 3 * n_instruments
    return np.union1d(structural, first_stage[apart])


def check_strength(
    rows: Design, fitted: Floats, structural: Ints, merged: Ints, names: list[str]
) -> dict[str, TestResult]:
    """The first-stage F of each regressor in each structural regime. It warns of weak ones."""
    exog, tests = rows.Z[:, : rows.X.shape[1] - len(names)], dict[str, TestResult]()
    collapsed = rows._replace(Z=np.hstack([exog, fitted[:, rows.endog]]))
    for j, (first, stop) in enumerate(pairwise([0, *structural, len(fitted)])):
        regime, n_parts = (
            collapsed.take(slice(first, stop)),
            1 + np.sum((first < merged) & (merged < stop)),
        )
        width = max(min(int(n_parts) * rows.Z.shape[1], stop - first - 1), rows.X.shape[1])
        labels = [f"{name}[{j}]" for name in names] if len(structural) else names
        with np.errstate(divide="ignore", invalid="ignore"):  # in a regime that it fits exactly
            tests |= first_stage_tests(regime, fit_first_stage(regime), labels, width)
    if weak := {
        name: test.statistic for name, test in tests.items() if not test.statistic >= WEAK_F
    }:
        listed = ", ".join(f"{name!r} (F = {statistic:.2f})" for name, statistic in weak.items())
        warn(
            f"The instruments are weak for {listed}. Those estimates may be biased, and the dates "
            "and intervals are unreliable. Raise trim, or use fewer instruments.",
            WeakInstrumentWarning,
        )
    return tests
