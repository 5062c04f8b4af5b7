"""The moving average that inflation forecasts are measured against."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from tvpest._base.estimator import Report
from tvpest._base.filtering import FilterPass
from tvpest._base.trend import TrendRegressor, trend_pass
from tvpest._checks import check_integer
from tvpest._data.design import Design
from tvpest._inference.covariance import long_run_covariance, resolve_lags
from tvpest._storage import public, stored
from tvpest._typing import Floats, Ints, State
from tvpest.exceptions import IdentificationWarning

#: Errors are measured this far ahead at most, and no further than half of the sample.
_FURTHEST = 120


class Fit(NamedTuple):
    window: int
    errors: Floats  #: root mean squares by horizon, for one period and for the average


@public
class AtkesonOhanian(TrendRegressor):
    """The benchmark of Atkeson and Ohanian (2001): inflation will be what it has lately been.

    The trend is the mean of the last `window` observations, and is the forecast at every horizon.
    Intervals and densities are normal, with the root mean square of the rule's own errors at that
    horizon in the training sample. Past 120 periods or half of the sample, that grows with the
    square root of the horizon.

    Parameters
    ----------
    window : int, default=4
        A year of quarters; use 12 for months. A missing value is skipped, so the window then
        reaches further back.

    Attributes
    ----------
    params_, std_errors_ : pandas.Series
        ``sigma``, the root mean square of the one-step errors, with a HAC standard error.
    cov_params_ : pandas.DataFrame
    intercept_ : float
        The forecast. `coef_` is empty, as the values of X are not used.
    fitted_values_, residuals_ : pandas.Series
        One step ahead, and so NaN through the first `window` observations.
    n_obs_, n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> from tvpest import AtkesonOhanian
    >>> AtkesonOhanian().fit([1, 3, 2, 6, 1, 3]).forecast(2)["mean"].tolist()
    [3.0, 3.0]
    """

    _fit = stored(Fit)

    def __init__(self, *, window: int = 4) -> None:
        self.window = window

    def _check_params(self) -> None:
        check_integer("window", self.window, 1)

    def _estimate(self, design: Design, previous: Self | None) -> None:
        y, window = design.y, int(self.window)
        if design.n_obs <= window:
            raise ValueError(
                f"Too few rows: y has {design.n_obs} values, and window={window} needs at least "
                f"{window + 1}."
            )
        self._check_rate(y, seasons=False)
        trend = _moving_average(y, np.empty(0), window)
        errors = y - trend[:-1]
        squares = errors[~np.isnan(errors)] ** 2
        self._fit = Fit(window, _errors_by_horizon(y, trend[1:]))
        sigma, variance = np.sqrt(squares.mean()), np.full((1, 1), np.nan)
        if np.ptp(squares) > 0:
            deviations = (squares / squares.mean() - 1)[:, None]
            variance = long_run_covariance(deviations, resolve_lags("auto", deviations))
            variance *= (sigma / 2 / len(squares)) ** 2
        else:
            self._warn(
                "The rule's errors in this sample are all of one size, so sigma has no standard "
                "error, and the intervals mean little.",
                IdentificationWarning,
            )
        self._set_estimates(["sigma"], np.array([sigma]), variance)
        self.n_obs_, self.converged_, self.n_iter_ = len(squares), True, 1

    def _path_names(self) -> list[str]:
        return ["trend", "gap"]

    def _initial_state(self) -> State:
        return {"recent": np.empty(0), "n_missing": 0}

    def _filter(self, design: Design, state: State) -> FilterPass:
        y, window = design.y, self._fit.window
        trend = _moving_average(y, state["recent"], window)
        periods = np.arange(-1, len(y))
        latest = np.where(np.append(False, design.observed), periods, -1 - state["n_missing"])
        n_missing = periods - np.maximum.accumulate(latest)
        sigma = self._error_at(n_missing[:-1] + 1)
        log_density = -(((y - trend[:-1]) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))
        path = np.column_stack([trend[1:], np.where(design.observed, y, trend[1:]) - trend[1:]])
        recent = np.append(state["recent"], y[design.observed])[-window:].copy()
        after = {"recent": recent, "n_missing": int(n_missing[-1])}
        return trend_pass(path, trend[:-1], log_density, after)

    def _forecast_bounds(
        self, design: Design, mean: Floats, level: float, average: bool = False
    ) -> tuple[Floats, Floats]:
        horizons, n_missing = np.arange(1, len(mean) + 1), self._state["n_missing"]
        error = self._error_at(horizons + n_missing)
        if average:  # periods missing at the end add to its variance what they add to a point's
            added = np.maximum(error**2 - self._error_at(horizons) ** 2, 0)
            error = np.sqrt(self._error_at(horizons, average) ** 2 + added)
        margin = special.ndtri((1 + level) / 2) * error
        return mean - margin, mean + margin

    def _error_at(self, horizons: Ints, average: bool = False) -> Floats:
        known = self._fit.errors[int(average)]
        nearest = np.minimum(horizons, len(known))
        return known[nearest - 1] * np.sqrt(horizons / nearest)

    def _report(self) -> Report:
        window, notes = self._fit.window, []
        if self._sample.calendar.months == 1 and window < 12:
            notes.append("The rows are months, and the usual benchmark is a year: window=12.")
        rule = f"{self.intercept_:.4g}, the mean of the last {window} observations"
        return Report({"Forecast": rule}, [], notes)


def _moving_average(y: Floats, recent: Floats, window: int) -> Floats:
    """Before the first row, then after each. It is NaN until the window has filled."""
    seen = ~np.isnan(y)
    values = np.append(recent, y[seen])
    means = np.full(len(values) + 1, np.nan)
    if len(values) >= window:
        means[window:] = np.lib.stride_tricks.sliding_window_view(values, window).mean(axis=1)
    return means[len(recent) + np.append(0, seen.cumsum())]


def _errors_by_horizon(y: Floats, trend: Floats) -> Floats:
    """From each observed origin. A horizon that gaps leave unmeasured is interpolated."""
    origins = np.where(np.isnan(y), np.nan, trend)
    furthest = int(np.clip(np.count_nonzero(~np.isnan(trend)) // 2, 1, _FURTHEST))
    horizons, totals = np.arange(1, furthest + 1), np.zeros(len(y))
    squares = np.full((2, furthest), np.nan)
    for h in horizons:
        errors = y[h:] - origins[:-h]
        totals = totals[:-1] + errors
        squares[:, h - 1] = _mean_square(errors), _mean_square(totals / h)
    # If no horizon can be measured, or the rule was never wrong, the spread of y stands in.
    stand_in = np.full(furthest, np.nanvar(y))
    for row in squares:
        known = row > 0
        row[:] = np.interp(horizons, horizons[known], row[known]) if known.any() else stand_in
        stand_in = row
    return np.sqrt(squares)


def _mean_square(errors: Floats) -> float:
    errors = errors[~np.isnan(errors)]
    return float(np.mean(errors**2)) if errors.size else np.nan
