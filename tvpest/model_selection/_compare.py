"""How large forecast errors are, and whether two sets of them differ."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from tvpest._checks import check_choice, check_integer, quote, warn
from tvpest._data.rows import read_series_pair
from tvpest._inference.covariance import long_run_covariance
from tvpest._inference.hypotheses import TestResult
from tvpest._typing import Data, Floats
from tvpest.exceptions import DataWarning

_COLUMNS = ["origin", "horizon", "forecast", "actual"]
_NULLS = {
    "two-sided": "the two forecasts have the same mean {} error",
    "less": "the first forecast's mean {} error is no smaller than the second's",
    "greater": "the first forecast's mean {} error is no larger than the second's",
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
        ``rmse``.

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
    errors = _shared_errors(named)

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
        two series of errors, from the same consecutive origins.
    horizon : int, optional
        Needed for results with several horizons. For series of errors the default is 1.
    loss : {"squared", "absolute"}, default="squared"
    alternative : {"two-sided", "less", "greater"}, default="two-sided"
        "less" is that the first has the smaller loss.

    Returns
    -------
    TestResult
        The statistic is negative if the first is the more accurate.
    """
    check_choice("loss", loss, ("squared", "absolute"))
    check_choice("alternative", alternative, list(_NULLS))
    if horizon is not None:
        check_integer("horizon", horizon, 1)
    errors, horizon = _paired_errors(first, second, horizon)
    losses = np.abs(errors) ** (2 if loss == "squared" else 1)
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
    if np.nanmax(np.abs(gaps)) <= 1e-12 * np.nanmax(losses):  # the same, up to rounding
        statistic = 0.0
    else:
        statistic = correction * n * mean / np.sqrt(variance) if variance else mean * np.inf
    below, above = special.stdtr(n - 1, statistic), special.stdtr(n - 1, -statistic)
    pvalue = {"two-sided": 2 * min(below, above), "less": below, "greater": above}[alternative]
    null = f"at horizon {horizon}, {_NULLS[alternative].format(loss)}"
    return TestResult(float(statistic), float(pvalue), n - 1, null, "Diebold-Mariano")


def _variance_of_sum(centred: Floats, horizon: int) -> float:
    own = centred @ centred
    variance = own + 2 * sum(centred[lag:] @ centred[:-lag] for lag in range(1, horizon))
    if variance > 0 or own == 0:
        return float(variance)
    warn("The variance estimate is not positive, so it uses Bartlett weights.", DataWarning)
    return float(long_run_covariance(centred[:, None], horizon - 1)[0, 0])


def _paired_errors(first: Data, second: Data, horizon: int | None) -> tuple[Floats, int]:
    """Origins × 2, in time order, and the horizon."""
    if not any("forecast" in getattr(errors, "columns", ()) for errors in (first, second)):
        return read_series_pair({"first": first, "second": second}), horizon or 1
    errors = _shared_errors({"first": first, "second": second})
    available = errors.index.unique("horizon").tolist()
    if horizon is None and len(available) == 1:
        horizon = available[0]
    if horizon is None or horizon not in available:
        raise ValueError(f"The results share the horizons {available}. Choose one with horizon=.")
    return errors.xs(horizon, level="horizon").to_numpy(), horizon


def _shared_errors(named: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A column per model, indexed by origin and horizon; NaN where any model has no error."""
    if not named:
        raise ValueError("There are no forecasts to compare.")
    frames = {}
    for name, frame in named.items():
        if not isinstance(frame, pd.DataFrame) or not set(_COLUMNS) <= set(frame.columns):
            raise ValueError(
                f"{name!r} must be a result of rolling_forecast, with columns {quote(_COLUMNS)}."
            )
        frames[name] = frame.set_index(["origin", "horizon"])[["forecast", "actual"]].astype(float)
        if not frames[name].index.is_unique:
            raise ValueError(f"{name!r} has more than one forecast for an origin and horizon.")
    joined = pd.concat(frames, axis=1, join="inner", names=["model", None]).sort_index()
    if joined.empty:
        kinds = {name: str(frame["origin"].dtype) for name, frame in named.items()}
        hint = f" Their origins are of different types: {kinds}." * (len(set(kinds.values())) > 1)
        raise ValueError(f"The forecasts have no origin and horizon in common.{hint}")
    actual, forecast = (joined.xs(key, axis=1, level=1) for key in ("actual", "forecast"))
    if (actual.max(axis=1) - actual.min(axis=1) > 1e-6 * actual.abs().max(axis=None)).any():
        raise ValueError("The forecasts are of different outcomes: their 'actual' values differ.")
    errors = actual - forecast
    return errors.where(errors.notna().all(axis=1), axis=0)
