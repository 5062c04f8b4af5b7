"""What models share that split one series into a trend and a gap."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tvpest._base.filtering import FilterPass
from tvpest._base.regressor import ExogenousRegressor
from tvpest._base.sequential import bands_frame, forecast_frame
from tvpest._checks import check_choice, check_flag, check_level
from tvpest._data.design import Design
from tvpest._data.rates import price_level_warning, seasonality_warning
from tvpest._inference.quantiles import N_PATHS, sample_interval
from tvpest._typing import Data, Floats, State
from tvpest.exceptions import DataWarning


class TrendRegressor(ExogenousRegressor):
    """It has no regressors, so `intercept_` is the forecast for the next period."""

    _ignores_X = True

    @abstractmethod
    def _forecast_bounds(
        self, design: Design, mean: Floats, level: float, average: bool = False
    ) -> tuple[Floats, Floats]:
        """With `average`, of the mean of all periods up to each."""

    def forecast(
        self, steps: int, X: Data = None, *, level: float = 0.95, target: str = "point"
    ) -> pd.DataFrame:
        """Forecasts with dates and intervals.

        Parameters
        ----------
        steps : int
            How many periods to forecast.
        X : array-like of shape (steps, n_columns), optional
            Only its dates are used.
        level : float, default=0.95
            The coverage probability. The intervals take the parameters as known.
        target : {"point", "average"}, default="point"
            The value in each period, or the mean from the end of the sample through it.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean``, ``lower`` and ``upper``.
        """
        self._check_steps(steps)
        check_level(level)
        check_choice("target", target, ("point", "average"))
        rows, offsets = self._future_rows(steps, X)
        mean, average = self._expected(offsets.max() + 1), target == "average"
        if average:
            mean = mean.cumsum() / np.arange(1, len(mean) + 1)
        lower, upper = self._forecast_bounds(self._blank(len(mean)), mean, level, average)
        dates = self._sample.dates_at(rows)
        return forecast_frame(mean[offsets], lower[offsets], upper[offsets], dates)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags

    def _check_rate(self, y: Floats, *, seasons: bool = True) -> None:
        """Warn of a price level and, if they matter, of `seasons` and overlapping years."""
        months = self._sample.calendar.months
        message = price_level_warning(y, months, self._sample.reordered)
        if message := message or (seasonality_warning(y, months) if seasons else None):
            self._warn(message, DataWarning)


class LatentTrendRegressor(TrendRegressor):
    """Its trend is a hidden state, which has a distribution."""

    @abstractmethod
    def _bands(self, design: Design, level: float, smoothed: bool) -> dict[str, Floats]:
        """2 × periods for some columns of the path, from the initial state."""

    @abstractmethod
    def _futures(self, n_paths: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Simulated outcomes for each period after the sample in turn."""

    def confidence_bands(self, level: float = 0.95, *, smoothed: bool = False) -> pd.DataFrame:
        """Pointwise bands for the trend and the gap, and in `UCSV` for the volatilities too.

        They are quantiles of the state's distribution, so they need not be symmetric. Those of
        `UCInflation` take its parameters as known, and cover less often than `level`.

        Parameters
        ----------
        level : float, default=0.95
            The coverage probability.
        smoothed : bool, default=False
            For the path of `smooth` instead of that of `filter`.

        Returns
        -------
        pandas.DataFrame
            The rows of `filter`. ``bands["trend"]`` has the columns ``lower`` and ``upper``.
        """
        check_is_fitted(self)
        check_level(level)
        check_flag("smoothed", smoothed)
        rows, placement = self._sample.rows()
        bands = self._bands(self._design(rows, placement.steps), level, smoothed)
        bounds = np.stack([band.T for band in bands.values()], axis=1)
        return bands_frame(bounds[placement.steps], self._sample.labels(), list(bands))

    def _forecast_bounds(
        self, design: Design, mean: Floats, level: float, average: bool = False
    ) -> tuple[Floats, Floats]:
        """Simulated with a fixed seed."""
        futures = self._futures(N_PATHS, np.random.default_rng(0))
        bounds, total = np.empty((2, len(mean))), np.zeros(N_PATHS)
        for step, outcomes in zip(range(len(mean)), futures, strict=False):
            total += outcomes
            paths = total / (step + 1) if average else outcomes
            bounds[:, [step]] = sample_interval(level, paths[None].copy())
        return bounds[0], bounds[1]

    def _describe_trend(self) -> str:
        latest = self.filter().iloc[self._sample.column("periods").argmax()]
        text = f"{latest['trend']:.4g}, with standard deviation {latest['trend_std']:.3g}"
        if shift := latest.get("shift"):
            text += f"; {latest['trend'] + shift:.4g} with the level shift"
        return text

    def _fitted_y(self) -> Floats:
        """What `fit` saw, from the first observation to the last."""
        return self._design(*self._sample.fitted_rows()).trimmed().y


def trend_pass(path: Floats, predicted: Floats, log_density: Floats, state: State) -> FilterPass:
    """`predicted` is NaN until there are outcomes to predict from."""
    waiting = np.isnan(predicted)
    coef, lagged = np.where(waiting, 0.0, predicted)[:, None], np.where(waiting, np.nan, 0.0)
    return FilterPass(path, coef, np.zeros(len(path)), log_density, state, lagged)
