"""The four tests, from users' rows to a result."""

import numpy as np
import pandas as pd

from tvpest._checks import check_flag, warn
from tvpest._data.columns import Roles, assign_roles, with_outcomes
from tvpest._data.design import Design
from tvpest._data.estimable import check_estimable
from tvpest._data.frequency import infer_calendar
from tvpest._data.rows import read_fit_rows
from tvpest._data.sample import first_steps, spread
from tvpest._inference import instability
from tvpest._inference.covariance import check_hac_lags, hac_lags_warning
from tvpest._inference.drift import ScaledSample
from tvpest._inference.instability import Regression
from tvpest._inference.instruments import fit_first_stage, projected, regress
from tvpest._inference.variation import Scores, bootstrap_sequence, stability_sequence
from tvpest._typing import ColumnSpec, Data
from tvpest.exceptions import DataWarning
from tvpest.stability._fitted import warn_if_deficient
from tvpest.stability._result import StabilityResult, label_sequence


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
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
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
        Under ``cov="hac"``, "auto" bootstraps an autoregression of the errors. A number gives
        Bartlett weights with that many lags, and a p-value from the limit distribution.
    fit_intercept : bool, default=True
    endog, instruments : list of str or int, optional
        The endogenous columns of X, and those that are instruments and not regressors. The p-value
        is then from the bootstrap, and allows for heteroskedasticity and a moving first stage.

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
    return _test(
        "sup", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept, endog, instruments
    )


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
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """The mean Wald statistic over the dates, best for small breaks (Andrews and Ploberger 1994).

    The arguments and the result are those of `sup_wald`.
    """
    return _test(
        "mean", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept, endog, instruments
    )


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
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """The log of the mean of exp(Wald / 2), best for large breaks (Andrews and Ploberger 1994).

    The arguments and the result are those of `sup_wald`.
    """
    return _test(
        "exp", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept, endog, instruments
    )


def nyblom(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """Nyblom's (1989) test, best for coefficients that drift slowly as a random walk.

    The arguments and the result are those of `sup_wald`, but nothing is trimmed. The sequence is
    the squared length of the scores' standardised running sum, and the statistic is its mean.
    With ``cov="robust"`` it is the test of Hansen (1992).
    """
    return _test(
        "nyblom", X, y, time_varying, target, None, cov, hac_lags, fit_intercept, endog, instruments
    )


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
    endog: ColumnSpec,
    instruments: ColumnSpec,
) -> StabilityResult:
    instability.check_options(target, time_varying, cov)
    check_hac_lags(hac_lags)
    design, roles, labels = _read(X, y, fit_intercept, endog, instruments)
    moving, periods = roles.moving(time_varying), np.flatnonzero(design.observed)
    if not moving and target == "coefficients":
        raise ValueError("There is nothing to test: no coefficient is allowed to vary.")
    rows = design.complete()
    Y, regressors, is_instrumented = rows.y.reshape(len(periods), -1), rows.X, bool(rows.endog)
    if is_instrumented:
        if cov == "hac" and not isinstance(hac_lags, str):
            raise ValueError(
                "With instruments the test is a bootstrap, so hac_lags must be 'auto'."
            )
        ScaledSample.of(rows._replace(y=Y[:, 0]), roles.endog_names)  # warns of weak instruments
        regressors = projected(rows, fit_first_stage(rows))
        Y = Y - rows.X @ regress(regressors, Y)
    regression = instability.arrange(Y, regressors, moving, periods, target)
    instability.check_errors(regression, roles.outcomes)
    if not regression.orthonormal().has_errors:
        what = "the squared residuals are all equal" if target == "variance" else "is y among them?"
        raise ValueError(f"There are no errors to test: the regressors fit exactly ({what}).")
    if message := hac_lags_warning(hac_lags, cov, len(labels)):
        warn(message, DataWarning)

    min_rows = 0 if kind == "nyblom" else _fewest_rows(regression, trim)
    if is_instrumented and target == "coefficients":
        scores = Scores.of_design(design, moving)
        sequence = bootstrap_sequence(scores, kind, min_rows, autocorrelated=cov == "hac")
    else:
        sequence = stability_sequence(regression, kind, min_rows, cov, hac_lags)
    warn_if_deficient(sequence)
    null = instability.describe_null(target, roles.names_of(moving))
    return label_sequence(sequence, kind, labels, null)


def _read(
    X: Data, y: Data, fit_intercept: bool, endog: ColumnSpec, instruments: ColumnSpec
) -> tuple[Design, Roles, pd.Index]:
    """The periods in order, and the labels of the complete ones."""
    check_flag("fit_intercept", fit_intercept)
    inputs, rows = read_fit_rows(X, y, None, "The test", several=True)
    options = {"endog": endog, "instruments": instruments}
    roles = assign_roles(
        inputs.X, None, **options, intercept=bool(fit_intercept), needs_instruments=True
    )
    roles, steps = with_outcomes(roles, inputs.y), first_steps(infer_calendar(rows.dates), rows)
    assert rows.y is not None
    design = roles.design(spread(rows.values, steps), spread(rows.y, steps))
    check_estimable(design, roles, needs_instruments=True)
    order = np.argsort(steps)
    return design, roles, rows.names[order[design.observed[steps[order]]]]


def _fewest_rows(regression: Regression, trim: float | None) -> int:
    min_rows, message = instability.fewest_rows(instability.read_trim(trim), regression)
    if not regression.most_breaks(min_rows):
        raise ValueError(
            f"Too few rows: {len(regression.Y)} are complete, and a break needs {min_rows} on each "
            "side and more in all than there are coefficients."
        )
    if message:
        warn(message, DataWarning)
    return min_rows
