"""How large forecast errors are, and whether two sets of them differ."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from tvpest._checks import check_choice, is_integer, is_number, warn
from tvpest._inference.covariance import long_run_covariance
from tvpest._inference.fluctuation import FluctuationResult, fluctuation_pvalue
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.losses import LOSSES, loss_pairs, shared_results
from tvpest._typing import Data, Floats
from tvpest.exceptions import DataWarning

_NULLS = {
    "two-sided": "the two forecasts have the same mean {}",
    "less": "the first forecast's mean {} is no smaller than the second's",
    "greater": "the first forecast's mean {} is no larger than the second's",
}


def forecast_errors(forecasts: pd.DataFrame | Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A table of errors by horizon.

    Parameters
    ----------
    forecasts : pandas.DataFrame or dict of them
        Results of `rolling_forecast`. Several are compared on the forecasts that all have.

    Returns
    -------
    pandas.DataFrame
        Indexed by horizon, and for a dict by model too. The columns are ``n``, the forecasts
        that have an outcome; ``mean_error``, of the outcome less the forecast; ``mae`` and
        ``rmse``. Results that have them add the mean ``log_score`` and ``crps``, and for each
        quantile the share of outcomes at or below it.

    Examples
    --------
    >>> import pandas as pd
    >>> forecasts = pd.DataFrame(
    ...     {"origin": [0, 1], "horizon": 1, "forecast": [1.0, 9.0], "actual": [2.0, 2.0]}
    ... )
    >>> forecast_errors(forecasts)  # doctest: +NORMALIZE_WHITESPACE
             n  mean_error  mae  rmse
    horizon
    1        2        -3.0  4.0   5.0
    """
    named = forecasts if isinstance(forecasts, Mapping) else {"forecasts": forecasts}
    results = shared_results(named)
    errors = results.pop("error")
    results.pop("pit", None)

    def by_horizon(values: pd.DataFrame, statistic: str = "mean") -> pd.Series:
        return values.groupby("horizon").agg(statistic).stack(future_stack=True)

    table = pd.DataFrame(
        {
            "n": by_horizon(errors, "count"),
            "mean_error": by_horizon(errors),
            "mae": by_horizon(errors.abs()),
            "rmse": by_horizon(errors**2) ** 0.5,
        }
    )
    for name, values in results.items():
        table[name] = by_horizon(values)
    return table if isinstance(forecasts, Mapping) else table.droplevel("model")


def diebold_mariano(
    first: Data,
    second: Data,
    *,
    horizon: int | None = None,
    loss: str = "squared",
    alternative: str = "two-sided",
) -> TestResult:
    """Diebold and Mariano's (1995) test that two forecasts are equally accurate.

    Errors at horizon h overlap, so the variance allows for h − 1 autocovariances. The
    statistic has the small-sample correction of Harvey, Leybourne and Newbold (1997), and is
    compared with Student's t. It is about these forecasts, not the models behind them: between
    nested models it seldom favours the larger.

    Parameters
    ----------
    first, second : pandas.DataFrame or array-like
        Two results of `rolling_forecast`, which are compared on the origins that both have. Or
        two series from the same consecutive origins: of errors, or of the scores that `loss` names.
    horizon : int, optional
        Needed for results with several horizons. For series of errors the default is 1.
    loss : {"squared", "absolute", "crps", "log_score"}, default="squared"
        The last two need results with ``density=True``. The loss is minus the log score.
    alternative : {"two-sided", "less", "greater"}, default="two-sided"
        "less" is that the first has the smaller loss.

    Returns
    -------
    TestResult
        The statistic is negative if the first is the more accurate.
    """
    check_choice("alternative", alternative, list(_NULLS))
    pairs, horizon = loss_pairs(first, second, horizon, loss)
    losses = pairs.to_numpy()
    gaps = losses[:, 0] - losses[:, 1]
    n = int(np.count_nonzero(~np.isnan(gaps)))
    if n <= horizon:
        raise ValueError(
            f"Too few forecasts: {n} have an outcome in both, and horizon {horizon} needs at "
            f"least {horizon + 1}."
        )

    mean = np.nanmean(gaps)
    variance = _variance_of_sum(np.nan_to_num(gaps - mean), horizon)
    correction = np.sqrt((n - horizon) * (n - horizon + 1)) / n
    if np.nanmax(np.abs(gaps)) <= 1e-12 * np.nanmax(np.abs(losses)):  # the same, up to rounding
        statistic = 0.0
    else:
        statistic = correction * n * mean / np.sqrt(variance) if variance else mean * np.inf
    below, above = special.stdtr(n - 1, statistic), special.stdtr(n - 1, -statistic)
    pvalue = {"two-sided": 2 * min(below, above), "less": below, "greater": above}[alternative]
    null = f"at horizon {horizon}, {_NULLS[alternative].format(LOSSES[loss])}"
    return TestResult(float(statistic), float(pvalue), n - 1, null, "Diebold-Mariano")


def fluctuation_test(
    first: Data,
    second: Data,
    *,
    horizon: int | None = None,
    loss: str = "squared",
    window: float = 0.3,
) -> FluctuationResult:
    """Giacomini and Rossi's (2010) test that two forecasts were equally accurate at all times.

    It is a Diebold-Mariano statistic in a moving window, with the whole sample's variance. So it
    can find a spell in which one was the better, though their averages are alike. At horizon h,
    that variance is raised by h − 1 autocorrelations, to between 1 and h times its size. A
    warning says if the window is too short for a failure to reject to mean anything.

    Parameters
    ----------
    first, second, horizon, loss
        As in `diebold_mariano`.
    window : float or int, default=0.3
        The share of the forecasts in each window, or their number.

    Returns
    -------
    FluctuationResult
        Its ``sequence`` is negative where the first was the more accurate.

    Examples
    --------
    >>> from tvpest.datasets import load_us_macro
    >>> inflation = load_us_macro()["infl"]
    >>> last, mean = inflation.shift(), inflation.shift().rolling(4).mean()
    >>> fluctuation_test(inflation - last, inflation - mean).pvalue > 0.05
    True
    """
    pairs, horizon = loss_pairs(first, second, horizon, loss)
    if not (window >= 2 if is_integer(window) else is_number(window) and 0 < window < 1):
        raise ValueError(
            f"window must be a share between 0 and 1, or a number of forecasts; got {window!r}."
        )
    gaps = pairs.iloc[:, 0] - pairs.iloc[:, 1]
    known = gaps.dropna()
    n = len(known)
    size = int(window) if is_integer(window) else round(window * n)
    if not max(horizon, 4) < size < n:
        raise ValueError(
            f"The window has {size} of the {n} forecasts with an outcome. At horizon {horizon} it "
            f"needs at least {max(horizon, 4) + 1}, and fewer than all."
        )
    variance = known @ known / (n - 1) * _overlap_factor(gaps, horizon)
    is_same = known.abs().max() <= 1e-12 * pairs.abs().max(axis=None)
    scale = np.inf if is_same else np.sqrt(variance * size)
    sequence = (known.rolling(size).sum().iloc[size - 1 :] / scale).rename("statistic")
    statistic, share = float(sequence.abs().max()), size / n
    null = f"at horizon {horizon}, {_NULLS['two-sided'].format(LOSSES[loss])} at all times"
    pvalue = fluctuation_pvalue(statistic, share)
    result = FluctuationResult(statistic, pvalue, None, null, "Fluctuation", sequence, share)
    # The same gain in each of k independent forecasts gives a statistic of only √k.
    if not is_same and max(statistic, np.sqrt(size / horizon)) < result.critical_value():
        warn(
            f"A window of {size} forecasts at horizon {horizon} has {size // horizon} that do not "
            "overlap, so the test seldom rejects even if one model was far better. Use a wider "
            "window, a longer backtest, or diebold_mariano.",
            DataWarning,
        )
    return result


def _overlap_factor(gaps: pd.Series, horizon: int) -> float:
    """The long-run variance over the plain one, which h − 1 autocorrelations can raise to h.

    They are centred and bounded, or a lasting gain would pass for overlap, and hide itself.
    """
    centred = np.nan_to_num((gaps - gaps.mean()).to_numpy())
    cross = sum(centred[lag:] @ centred[:-lag] for lag in range(1, horizon))
    return float(np.clip(1 + 2 * cross / (centred @ centred or 1.0), 1, horizon))


def _variance_of_sum(centred: Floats, horizon: int) -> float:
    own = centred @ centred
    variance = own + 2 * sum(centred[lag:] @ centred[:-lag] for lag in range(1, horizon))
    if variance > 0 or own == 0:
        return float(variance)
    warn("The variance estimate is not positive, so it uses Bartlett weights.", DataWarning)
    return float(long_run_covariance(centred[:, None], horizon - 1)[0, 0])
