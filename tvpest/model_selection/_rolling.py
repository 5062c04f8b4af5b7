"""Forecasts from each origin in turn, as they could have been made at the time."""

import re
from collections.abc import Iterable
from copy import copy
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from tqdm import tqdm

from tvpest._base.history import is_univariate
from tvpest._base.regressor import FilterRegressor
from tvpest._checks import check_choice, check_flag, check_integer, check_size, is_integer, warn
from tvpest._data.sample import spread
from tvpest._parallel import ONE_AT_A_TIME, one_blas_thread, recording_warnings, run_tasks
from tvpest._typing import Data, Floats
from tvpest._unwrap import unwrap
from tvpest.exceptions import FailedWindowWarning, LookAheadWarning
from tvpest.model_selection._forecaster import Forecaster, hides_a_filter
from tvpest.model_selection._history import read_history

#: A warning's class and its opening words.
_Kind: TypeAlias = tuple[type[Warning], str]


class _Plan(NamedTuple):
    unfitted: Forecaster  #: each run of origins moves a copy of it
    n_steps: int
    max_train_size: int | None
    refit_every: int


class _Outcome(NamedTuple):
    forecasts: Floats  #: for 1, 2... periods past the origin
    warnings: dict[_Kind, str]
    error: str | None


def rolling_forecast(
    estimator: Any,
    X: Data,
    y: Data,
    *,
    start: Any,
    horizons: int | Iterable[int] = (1,),
    target: str = "point",
    max_train_size: int | None = None,
    conditional: bool = False,
    refit_every: int = 1,
    warm_start: bool = False,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> pd.DataFrame:
    """Out-of-sample forecasts from each origin, by a model fitted to the rows up to it.

    A window that fails gets NaN forecasts, and a warning names its origin. Other warnings are
    raised once for each kind, with a count.

    Parameters
    ----------
    estimator : regressor
        A tvpest estimator or any scikit-learn regressor, alone or in pipelines and searches.
        All of it is refitted inside each window, and the object passed is left as it is.
    X : array-like of shape (n_periods, n_columns) or None
        A forecast uses its realised rows from the origin to its own period, and none later.
        None needs a tvpest estimator.
    y : array-like of shape (n_periods,)
    start : date or int
        Where the first window ends. An integer is a zero-based position in time order, and a year
        or a month stands for its last row. Origins run from there to the last row, or with `X` to
        the one before.
    horizons : list of int, default=(1,)
        Periods ahead.
    target : {"point", "average"}, default="point"
        The value at the horizon, or the mean of all periods up to it.
    max_train_size : int, optional
        The rows in a sliding window. By default the window expands.
    conditional : bool, default=False
        Say that forecasts past horizon 1 are meant to know the later rows of `X`. Otherwise
        they warn, because a lag of y among the regressors would leak the outcome.
    refit_every : int, default=1
        Origins per fit. In between, a tvpest estimator moves by ``update``.
    warm_start : bool, default=False
        Start each fit of a tvpest estimator from the last. The windows then run in turn.
    n_jobs : int, optional
        Workers, as in joblib, whose ``parallel_config`` can also send them to a Dask cluster. The
        result does not depend on it, if anything random has a ``random_state``.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    pandas.DataFrame
        One row per origin and horizon, with the columns ``origin`` (a date, or else a position),
        ``horizon``, ``forecast`` and ``actual``. Past the data, ``actual`` is NaN, and so is a
        forecast that needs `X`.

    Examples
    --------
    >>> from tvpest import GaMMRegressor
    >>> from tvpest.datasets import load_us_macro
    >>> inflation = load_us_macro()["infl"]
    >>> result = rolling_forecast(GaMMRegressor(), None, inflation, start="2008Q4", horizons=[1, 4])
    >>> result[["origin", "horizon", "actual"]].head(2)
       origin  horizon  actual
    0  2008Q4        1    0.94
    1  2008Q4        4     NaN
    """
    ahead = _check_horizons(horizons)
    check_choice("target", target, ("point", "average"))
    check_integer("refit_every", refit_every, 1)
    check_flag("conditional", conditional)
    check_flag("warm_start", warm_start)
    if max_train_size is not None:
        check_integer("max_train_size", max_train_size, 1)
    _check_estimator(estimator, has_regressors=X is not None)
    if refit_every > 1 and hides_a_filter(estimator):
        raise ValueError(
            f"The tvpest estimator inside {type(unwrap(estimator).final).__name__} cannot be "
            "updated between refits, so its forecasts would go stale. Use refit_every=1."
        )
    history = read_history(X, y)
    origins = range(history.locate(start), len(history.y) - (X is not None))
    if not origins:
        raise ValueError(f"start={start!r} is the last row, so X has no later row to forecast.")
    n_steps = max(ahead)
    check_size(4 * len(origins) * n_steps, f"A horizon of {n_steps}")
    reads_X = X is not None and not is_univariate(unwrap(estimator).final)
    if reads_X and n_steps > 1 and not conditional:
        warn(
            "Forecasts past horizon 1 are given the actual values of X in later periods, so a lag "
            "of y there leaks the outcome. Pass conditional=True if that is intended.",
            LookAheadWarning,
        )

    plan = _Plan(Forecaster(estimator, history, warm_start), n_steps, max_train_size, refit_every)
    if warm_start:
        with one_blas_thread():
            outcomes = _run(plan, tqdm(origins, desc="Origins", disable=not verbose))
    else:
        blocks = [origins[i : i + refit_every] for i in range(0, len(origins), refit_every)]
        done = run_tasks(partial(_run, plan), blocks, n_jobs=n_jobs, verbose=verbose, label="Fits")
        outcomes = [outcome for block in done for outcome in block]
    with ONE_AT_A_TIME:  # or another thread's window could take these warnings for its own
        _report(outcomes, [history.name(origin) for origin in origins])

    by_period = np.append(spread(history.y.to_numpy(), history.periods), np.full(n_steps, np.nan))
    paths = {
        "forecast": np.array([outcome.forecasts for outcome in outcomes]),
        "actual": by_period[history.periods[origins, None] + np.arange(1, n_steps + 1)],
    }
    if target == "average":
        paths = {k: path.cumsum(axis=1) / np.arange(1, n_steps + 1) for k, path in paths.items()}
    return pd.DataFrame(
        {
            "origin": history.y.index[origins].repeat(len(ahead)),
            "horizon": np.tile(ahead, len(origins)),
            **{name: path[:, np.subtract(ahead, 1)].ravel() for name, path in paths.items()},
        }
    )


def _check_horizons(horizons: Any) -> list[int]:
    ahead = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not ahead or not all(is_integer(horizon) and horizon >= 1 for horizon in ahead):
        raise ValueError(f"horizons must list integers of at least 1; got {horizons!r}.")
    return sorted(set(map(int, ahead)))


def _check_estimator(estimator: Any, *, has_regressors: bool) -> None:
    transformers, final = unwrap(estimator)
    if isinstance(final, type) or not (hasattr(final, "get_params") and hasattr(final, "predict")):
        raise TypeError(f"estimator must be a scikit-learn regressor instance; got {estimator!r}.")
    if not has_regressors and (transformers or not isinstance(final, FilterRegressor)):
        raise ValueError(
            "X=None needs a tvpest estimator with no transformers in front of it. Other "
            "regressors need columns, such as lags of y."
        )


def _run(plan: _Plan, origins: Iterable[int]) -> list[_Outcome]:
    forecaster = copy(plan.unfitted)
    outcomes, is_due = [], True
    for count, origin in enumerate(origins):
        forecasts, error = np.full(plan.n_steps, np.nan), None
        is_due = is_due or count % plan.refit_every == 0  # a failed fit stays due
        with recording_warnings() as caught:
            try:
                if is_due:
                    size = plan.max_train_size or origin + 1
                    forecaster.fit(max(origin + 1 - size, 0), origin)
                    is_due = False
                forecaster.forecast(origin, out=forecasts)
            except Exception as failure:  # any estimator may raise anything
                error = f"{type(failure).__name__}: {failure}"
        firsts = {(kind, _opening(message)): message for message, kind in reversed(caught)}
        outcomes.append(_Outcome(forecasts, firsts, error))
    return outcomes


def _opening(message: str) -> str:
    """Figures and quoted names change from window to window, so they do not count."""
    words = re.findall(r"[A-Za-z]{2,}", re.sub(r"'[^']*'", "", message))
    return " ".join(words[:3])


def _report(outcomes: list[_Outcome], origins: list[str]) -> None:
    pairs = list(zip(origins, outcomes, strict=True))
    failures = {origin: outcome.error for origin, outcome in pairs if outcome.error}
    if failures:
        first, cause = next(iter(failures.items()))
        if len(failures) == len(origins) and all(np.isnan(o.forecasts).all() for o in outcomes):
            raise ValueError(f"Every window failed. At origin {first}: {cause}")
        warn(
            f"{len(failures)} of {len(origins)} windows failed, and their forecasts are NaN. "
            f"Origins: {', '.join(failures)}. At {first}: {cause}",
            FailedWindowWarning,
        )
    raised: dict[_Kind, list[str]] = {}
    for origin, outcome in pairs:
        for kind, message in outcome.warnings.items():
            raised.setdefault(kind, []).append(f"origin {origin}: {message}")
    for (category, _), messages in raised.items():
        warn(f"In {len(messages)} of {len(origins)} windows, first at {messages[0]}", category)
