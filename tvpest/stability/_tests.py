"""The four tests, from users' rows to a result."""

import numpy as np
import pandas as pd

from tvpest._checks import check_flag, warn
from tvpest._data.calendar import infer_calendar
from tvpest._data.columns import assign_roles, with_outcomes
from tvpest._data.estimable import check_estimable
from tvpest._data.rows import read_fit_rows
from tvpest._data.sample import first_steps
from tvpest._inference import instability
from tvpest._inference.covariance import check_hac_lags, hac_lags_warning
from tvpest._inference.instability import Regression, Sequence
from tvpest._typing import ColumnSpec, Data
from tvpest.exceptions import DataWarning, IdentificationWarning
from tvpest.stability._result import StabilityResult


def sup_wald(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    trim: float = 0.15,
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
) -> StabilityResult:
    """The largest Wald statistic for one break, over its dates (Quandt 1960; Andrews 1993).

    It is also known as the QLR or sup-F test, and is not divided by the number of restrictions.

    Parameters
    ----------
    X : array-like of shape (n_periods, n_columns) or None
        The regressors, which must not trend. Without any, pass the series alone.
    y : array-like of shape (n_periods,) or (n_periods, n_outcomes)
        Several columns are tested for a common break. Incomplete rows are skipped.
    time_varying : list of str or int, optional
        The regressors whose coefficients are tested, and perhaps "intercept". The rest are held
        constant. The default is all.
    target : {"coefficients", "variance"}, default="coefficients"
        "variance" tests the mean of the squared residuals, with constant coefficients.
    trim : float or int, default=0.15
        The fraction of the rows, or their number, that a break must leave on each side.
    cov : {"unadjusted", "robust", "hac"}, default="unadjusted"
        Whether to allow for nothing, for heteroskedasticity, or for autocorrelation as well.
    hac_lags : "auto" or int, default="auto"
        Bartlett lags under ``cov="hac"``. "auto" follows Newey and West (1994).
    fit_intercept : bool, default=True

    Returns
    -------
    StabilityResult
        A `TestResult` that also has the ``sequence`` of statistics and a ``critical_value``.

    Examples
    --------
    >>> from tvpest.datasets import load_nile
    >>> from tvpest.stability import sup_wald
    >>> test = sup_wald(load_nile())
    >>> print(f"{test.statistic:.2f} after {test.sequence.idxmax()}")
    75.93 after 1898
    >>> round(test.critical_value(), 2)
    8.86
    """
    return _test("sup", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept)


def mean_wald(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    trim: float = 0.15,
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
) -> StabilityResult:
    """The mean Wald statistic over the dates, best for small breaks (Andrews and Ploberger 1994).

    The arguments and the result are those of `sup_wald`.
    """
    return _test("mean", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept)


def exp_wald(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    trim: float = 0.15,
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
) -> StabilityResult:
    """The log of the mean of exp(Wald / 2), best for large breaks (Andrews and Ploberger 1994).

    The arguments and the result are those of `sup_wald`.
    """
    return _test("exp", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept)


def nyblom(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
) -> StabilityResult:
    """Nyblom's (1989) test, best for coefficients that drift slowly as a random walk.

    The arguments and the result are those of `sup_wald`, but nothing is trimmed. The sequence is
    the squared length of the scores' standardised running sum, and the statistic is its mean.
    With ``cov="robust"`` it is the test of Hansen (1992).
    """
    return _test("nyblom", X, y, time_varying, target, None, cov, hac_lags, fit_intercept)


def _test(
    kind: str,
    X: Data,
    y: Data,
    time_varying: ColumnSpec,
    target: str,
    trim: float | None,
    cov: str,
    hac_lags: int | str,
    fit_intercept: bool,
) -> StabilityResult:
    instability.check_options(target, time_varying, cov)
    check_hac_lags(hac_lags)
    regression, labels, null = _read(X, y, time_varying, target, fit_intercept)
    if message := hac_lags_warning(hac_lags, cov, len(labels)):
        warn(message, DataWarning)
    if kind == "nyblom":
        sequence = instability.nyblom_sequence(regression, cov, hac_lags)
    else:
        sequence = _wald_sequence(regression, trim, cov, hac_lags)
    return StabilityResult(
        *sequence.test(kind),
        sequence.df,
        null,
        instability.NAMES[kind],
        pd.Series(sequence.values, labels[sequence.rows_before - 1], name="statistic"),
        kind,
        0.0 if kind == "nyblom" else sequence.trim,
        sequence.lags or 0,
    )


def _read(
    X: Data, y: Data, time_varying: ColumnSpec, target: str, fit_intercept: bool
) -> tuple[Regression, pd.Index, str]:
    """The complete rows in time order, their labels, and the null in words."""
    check_flag("fit_intercept", fit_intercept)
    inputs, rows = read_fit_rows(X, y, None, "The test", several=True)
    roles = assign_roles(
        inputs.X,
        None,
        endog=None,
        instruments=None,
        intercept=bool(fit_intercept),
        needs_instruments=True,
    )
    roles = with_outcomes(roles, inputs.y)
    moving = roles.moving(time_varying)
    if not moving and target == "coefficients":
        raise ValueError("There is nothing to test: no coefficient is allowed to vary.")
    design = roles.design(rows.values, rows.y)
    check_estimable(design, roles, needs_instruments=True)
    steps = first_steps(infer_calendar(rows.dates), rows)
    order = np.argsort(steps)
    order = order[design.observed[order]]
    Y = design.y.reshape(len(steps), -1)
    regression = instability.arrange(Y[order], design.X[order], moving, steps[order], target)
    instability.check_errors(regression, roles.outcomes)
    if not regression.orthonormal().has_errors:
        what = "the squared residuals are all equal" if target == "variance" else "is y among them?"
        raise ValueError(f"There are no errors to test: the regressors fit exactly ({what}).")
    null = instability.describe_null(target, [roles.coef_names[j] for j in moving])
    return regression, rows.names[order], null


def _wald_sequence(
    regression: Regression, trim: float | None, cov: str, hac_lags: int | str
) -> Sequence:
    min_rows, message = instability.fewest_rows(instability.read_trim(trim), regression)
    if not regression.most_breaks(min_rows):
        raise ValueError(
            f"Too few rows: {len(regression.Y)} are complete, and a break needs {min_rows} on each "
            "side and more in all than there are coefficients."
        )
    if message:
        warn(message, DataWarning)
    sequence = instability.wald_sequence(regression, min_rows, cov, hac_lags)
    if sequence.is_deficient:
        warn(
            "On one side of some dates the regressors are collinear, as a dummy is where it does "
            "not move, so the p-value is unreliable. Drop the dummy, or test each of its spells.",
            IdentificationWarning,
        )
    return sequence
