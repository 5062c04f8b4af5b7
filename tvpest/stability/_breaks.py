"""Tests for a break at a known date, and for several at unknown ones."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tvpest._checks import check_integer, is_integer
from tvpest._data.dates import show
from tvpest._inference.instability import new_directions, wald_sequence
from tvpest._inference.several_breaks import compare_breaks
from tvpest._inference.variation import Scores, bootstrap_sequence
from tvpest._typing import ColumnSpec, Data
from tvpest.stability._fitted import warn_if_deficient
from tvpest.stability._problem import Problem, fewest_rows
from tvpest.stability._result import StabilityResult, label_udmax


def chow(
    X: Data,
    y: Data = None,
    *,
    date: Any,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """Chow's (1960) F test for a break at a date that was chosen without looking at the data.

    Parameters
    ----------
    date : date or int
        The old regime's last date, or its number of rows. A year stands for its last row.
    X, y, time_varying, target, cov, hac_lags, fit_intercept, endog, instruments
        As in `sup_wald`. With instruments, one first stage serves both sides.

    Returns
    -------
    StabilityResult
        Its statistic is the Wald statistic divided by the number of restrictions.

    Examples
    --------
    >>> from tvpest.datasets import load_nile
    >>> from tvpest.stability import chow
    >>> test = chow(load_nile(), date="1898")
    >>> round(test.statistic, 2), test.df
    (75.93, (1, 98))
    """
    problem = Problem.read(X, y, fit_intercept, endog, instruments)
    regression, null = problem.regression(time_varying, target, cov, hac_lags)
    if is_integer(date) and not 0 < date < len(problem.steps):
        raise ValueError(
            f"date={date} is read as the old regime's number of rows, which must be from 1 to "
            f"{len(problem.steps) - 1}. Give a date as text, on rows that are dated."
        )
    period = problem.period_of("date", date - 1 if is_integer(date) else date, "an integer")
    (n, k), q = regression.X.shape, regression.n_moving
    before = int(np.count_nonzero(regression.periods <= period))
    needed = q + (cov != "unadjusted" or bool(problem.design.endog))
    if min(before, n - before) < needed or n < k + q + regression.Y.shape[1]:
        raise ValueError(
            f"Too few rows: date={date!r} leaves {before} complete ones before the break and "
            f"{n - before} after. Each side needs {needed}, and together "
            f"{k + q + regression.Y.shape[1]}."
        )
    is_sieved, dates = cov == "hac" and isinstance(hac_lags, str), np.array([before])
    if problem.design.endog and target == "coefficients":
        scores = Scores.of_design(problem.design, problem.roles.moving(time_varying))
        sequence = bootstrap_sequence(scores, "sup", dates, autocorrelated=is_sieved)
    elif is_sieved or cov == "robust":
        sequence = bootstrap_sequence(Scores.of(regression), "sup", dates, autocorrelated=is_sieved)
    else:
        sequence = wald_sequence(regression, dates, cov, int(hac_lags) if cov == "hac" else 0)
    # A dummy that stays the same on one side has no change to test.
    moving = regression.X[:, :q] * (np.arange(n) < before)[:, None]
    rank, r = new_directions(moving, regression.orthonormal().X).shape[1], regression.Y.shape[1]
    if not rank:
        raise ValueError(
            f"On one side of date={date!r}, the regressors that are tested never move."
        )
    wald = float(sequence.values[0])
    df, divisor = (rank * r, n - k - rank), float(rank * r)
    if sequence.lags is None:  # Pillai and Samson's (1959) F, which is exact for one outcome
        df = rank * r, min(rank, r) * (n - k - rank - r - 1) + 2
        divisor = (n - k - q) * min(rank, r) * df[0] / df[1]
    draws, pvalue = sequence.draws, float(special.fdtrc(*df, wald / divisor))
    if draws is not None:
        draws, pvalue = draws / divisor, sequence.pvalue("sup", wald)
    last = problem.labels[dates - 1]
    return StabilityResult(
        wald / divisor,
        pvalue,
        df,
        f"{null} across {show(last[0])}",
        "Chow" + " (bootstrap)" * (draws is not None),
        pd.Series(wald / divisor, last, name="statistic"),
        "chow",
        0.0,
        sequence.lags or 0,
        draws,
    )


def udmax(
    X: Data,
    y: Data = None,
    *,
    max_breaks: int = 5,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    trim: float = 0.15,
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """Bai and Perron's (1998) test against any number of breaks, even ones that undo each other.

    Parameters
    ----------
    max_breaks : int, default=5
        The most that are tried, if `trim` leaves room for them.
    X, y, time_varying, target, trim, cov, hac_lags, fit_intercept, endog, instruments
        As in `sup_wald`. Instruments imply ``cov="robust"`` at least.

    Returns
    -------
    StabilityResult
        Its ``sequence`` has supF(m) for each number m: the Wald statistic at the least-squares
        dates, divided by m. The statistic is the largest.

    Examples
    --------
    >>> from tvpest.datasets import load_nile
    >>> from tvpest.stability import udmax
    >>> udmax(load_nile()).sequence.round(1).tolist()
    [75.9, 40.0, 27.0, 20.9, 13.3]
    """
    check_integer("max_breaks", max_breaks, 1)
    problem = Problem.read(X, y, fit_intercept, endog, instruments)
    regression, null = problem.regression(time_varying, target, cov, hac_lags)
    min_rows = fewest_rows(regression, trim)
    most = min(max_breaks, regression.most_breaks(min_rows))
    cov = "robust" if problem.design.endog and cov == "unadjusted" else cov
    warn_if_deficient(wald_sequence(regression, min_rows))
    return label_udmax(compare_breaks(regression, min_rows, most, cov, hac_lags), null)
