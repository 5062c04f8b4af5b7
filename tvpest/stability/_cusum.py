"""Tests on the running sum of the residuals, and monitoring of new rows by it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvpest._checks import check_choice, check_level, warn
from tvpest._data.dates import show
from tvpest._data.estimable import check_estimable
from tvpest._inference import cusums
from tvpest._inference.bootstrap import share_beyond
from tvpest._inference.drift import ScaledSample
from tvpest._inference.hypotheses import autocorrelation_test
from tvpest._inference.instruments import LEAST_SCALE, projected, row_weights
from tvpest._pickling import public
from tvpest._typing import ColumnSpec, Data, Floats
from tvpest.exceptions import DataWarning, MisspecificationWarning
from tvpest.stability._problem import Problem
from tvpest.stability._result import StabilityResult

#: Residuals beyond the coefficients: for any variance, and for a long-run or a reliable one.
_FEWEST_SPARE, _FEWEST_FOR_HAC = 3, 15


@public
@dataclass(frozen=True, repr=False, eq=False)
class MonitorResult:
    """The outcome of `tvpest.stability.monitor`.

    Attributes
    ----------
    alarm : label or None
        That of the first row at which the sequence left its boundary.
    sequence : pandas.Series
        The standardised running sum of the errors, in each complete row after the history.
    boundary : pandas.Series
        The sequence should stay between it and its negative.
    level : float
        The probability of never raising a false alarm.

    References
    ----------
    Chu, C.-S. J., Stinchcombe, M. and White, H. (1996). Monitoring structural change.
    *Econometrica* 64, 1045–1065.
    """

    alarm: Any
    sequence: pd.Series
    boundary: pd.Series
    level: float

    def __repr__(self) -> str:
        verdict = "no alarm" if self.alarm is None else f"alarm at {show(self.alarm)}"
        return f"Monitoring {len(self.sequence)} rows at level {self.level:g}: {verdict}"


def cusum(
    X: Data,
    y: Data = None,
    *,
    residuals: str = "recursive",
    cov: str = "unadjusted",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """The CUSUM test, for a change that moves the mean of the errors.

    It has no power against a change in the slope of a regressor whose mean is zero.

    Parameters
    ----------
    residuals : {"recursive", "ols"}, default="recursive"
        One-step prediction errors (Brown, Durbin and Evans 1975), or least squares residuals
        (Ploberger and Krämer 1992), which do better for a late change.
    cov : {"unadjusted", "robust", "hac"}, default="unadjusted"
        The last two take the p-value from a bootstrap. Instruments imply "robust" at least.
    X, y, fit_intercept, endog, instruments
        As in `sup_wald`, with one outcome.

    Returns
    -------
    StabilityResult
        Its ``sequence`` is the standardised running sum, and it rejects where that crosses
        plus or minus its ``boundary``.

    Examples
    --------
    >>> from tvpest.datasets import load_nile
    >>> from tvpest.stability import cusum
    >>> round(cusum(load_nile()).statistic, 3)
    2.067
    """
    check_choice("residuals", residuals, ("recursive", "ols"))
    problem = Problem.read(X, y, fit_intercept, endog, instruments)
    problem.check_one_outcome("cusum")
    _check_rows(problem.design.n_obs, problem.design.X.shape[1], cov, "the sample")
    regression, null = problem.regression(None, "coefficients", cov, "auto")
    cov = "robust" if problem.design.endog and cov == "unadjusted" else cov
    values, rows, order, draws = cusums.running_sum(regression, residuals, cov)
    statistic = float(np.abs(values / cusums.boundary_shape(residuals, len(values))).max())
    name = "Recursive CUSUM" if residuals == "recursive" else "OLS CUSUM"
    return StabilityResult(
        statistic,
        cusums.cusum_pvalue(residuals, statistic)
        if draws is None
        else share_beyond(statistic, draws),
        None,
        null,
        name + " (bootstrap)" * (draws is not None),
        pd.Series(values, problem.labels[rows], name="statistic"),
        residuals,
        0.0,
        order,
        draws,
    )


def monitor(
    X: Data,
    y: Data = None,
    *,
    start: Any,
    level: float = 0.95,
    cov: str = "unadjusted",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> MonitorResult:
    """Watch a fitted regression's errors for a shift (Chu, Stinchcombe and White 1996).

    Run it again as each row arrives, with the same `start`. Earlier values do not change, and the
    chance of ever raising a false alarm stays at 1 − `level`.

    Parameters
    ----------
    start : date or int
        The last row of the history, in which the regression is fitted and was stable. An integer is
        a zero-based position in time order.
    level : float, default=0.95
    cov : {"unadjusted", "robust", "hac"}, default="unadjusted"
        "hac" allows for autocorrelation. The first two are the same here: the errors' variance may
        depend on the regressors, but must keep the history's average.
    X, y, fit_intercept, endog, instruments
        As in `sup_wald`, with one outcome. They hold the history and the rows since.

    Returns
    -------
    MonitorResult

    Examples
    --------
    >>> from tvpest.datasets import load_nile
    >>> from tvpest.stability import monitor
    >>> monitor(load_nile(), start="1890")
    Monitoring 80 rows at level 0.95: alarm at 1913
    """
    check_level(level)
    check_choice("cov", cov, ("unadjusted", "robust", "hac"))
    problem = Problem.read(X, y, fit_intercept, endog, instruments)
    problem.check_one_outcome("monitor")
    design, stop = problem.design, problem.period_of("start", start) + 1
    design = design._replace(y=design.y.ravel())
    history, new = design.take(slice(stop)), design.take(slice(stop, None)).complete()
    n, k = history.n_obs, design.X.shape[1]
    _check_rows(n, k, cov, f"the history through start={start!r}")
    try:
        check_estimable(history, problem.roles, needs_instruments=True)
    except ValueError as error:
        raise ValueError(f"In the history through start={start!r}: {error}") from error
    past, units, first_stage, *_ = ScaledSample.of(history, problem.roles.endog_names)
    new, weights = units.divide(new), row_weights(projected(past, first_stage))
    errors = past.y - past.X @ (coef := past.y @ weights)
    scale = np.sqrt(errors @ errors / (n - k))
    if scale <= LEAST_SCALE:
        raise ValueError("The regressors fit the history exactly, so its errors have no scale.")
    if cov == "hac":
        scale = cusums.long_run_scale(errors, n, level) * np.sqrt(n / (n - k))
    values = np.cumsum(new.y - new.X @ coef) / (scale * np.sqrt(n))
    boundary, labels = cusums.monitoring_boundary(n, len(values), level), problem.labels[n:]
    crossings = np.flatnonzero(np.abs(values) > boundary)
    if crossings.size:
        if n - k < _FEWEST_FOR_HAC:
            warn(
                f"A history of {n} rows says little of the errors' size, so the alarm may be "
                f"false. Give it at least {k + _FEWEST_FOR_HAC}.",
                DataWarning,
            )
        is_persistent = cov != "hac" and errors[1:] @ errors[:-1] > 0
        if is_persistent and autocorrelation_test(errors, past.Z, past.observed, 1).pvalue < 0.01:
            warn(
                "The errors are autocorrelated in the history, so the alarm may be false. "
                'Use cov="hac".',
                MisspecificationWarning,
            )
        _check_extrapolation(new.X.cumsum(axis=0), weights, n, values / boundary)
    return MonitorResult(
        labels[crossings[0]] if crossings.size else None,
        pd.Series(values, labels, name="statistic"),
        pd.Series(boundary, labels, name="boundary"),
        float(level),
    )


def _check_rows(n_rows: int, n_coef: int, cov: str, what: str) -> None:
    if n_rows < (needed := n_coef + (_FEWEST_FOR_HAC if cov == "hac" else _FEWEST_SPARE)):
        raise ValueError(f"Too few rows: {what} has {n_rows} complete ones, and needs {needed}.")


def _check_extrapolation(sums: Floats, weights: Floats, n_history: int, ratios: Floats) -> None:
    """The boundary takes the regressors to keep the history's mean. Else the fit's error grows."""
    counts = np.arange(1, len(sums) + 1)
    actual = counts + np.einsum("ti,ij,tj->t", sums, weights.T @ weights, sums)
    stretch = np.sqrt(actual / (counts * (1 + counts / n_history)))
    if not (np.abs(ratios) > stretch).any() and stretch[np.argmax(np.abs(ratios) > 1)] > 1.25:
        warn(
            "The regressors have left their range in the history, as a trend does, and the errors "
            "of the coefficients could explain the alarm. Difference the series, or lengthen the "
            "history.",
            MisspecificationWarning,
        )
