"""The frequency of a sample: which period a date is, and which dates come next."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from tvpest._data.dates import show
from tvpest._typing import Ints

_MONTHS_IN = ((offsets.MonthEnd, 1), (offsets.QuarterEnd, 3), (offsets.YearEnd, 12))
#: Where in its month a date may be pinned, other than to a day number.
_MONTH_ANCHORS = (offsets.MonthEnd(0), offsets.BMonthEnd(0), offsets.BMonthBegin(0))
_UNITS = {1: "month", 3: "quarter", 12: "year"}


class Calendar(NamedTuple):
    """Monthly and coarser samples count periods by the calendar, finer ones by their rows."""

    first: Any  #: the Period or Timestamp of period 0; None for an undated sample
    months: int  #: months in a period; 0 where rows count as consecutive
    offset: Any  #: a pandas offset that makes later timestamps, or None

    @property
    def unit(self) -> str:
        return _UNITS.get(self.months, f"{self.months}-month period")

    def conform(self, dates: pd.Index) -> pd.Index:
        """`dates` in the type, frequency and time zone of the sample's."""
        first = self.first
        if isinstance(dates, pd.PeriodIndex):
            if isinstance(first, pd.Period) and dates.freq == first.freq:
                return dates
            if isinstance(first, pd.Period) or _months_in(dates.freq) != self.months:
                raise ValueError(
                    f"The row dated {dates[0]} is not at the frequency of the fitted sample, "
                    f"which starts at {show(first)}."
                )
            if self.months:
                return self._month_dates(self.periods(dates))
            dates = dates.to_timestamp()
        if isinstance(first, pd.Period):
            converted = dates.tz_localize(None).to_period(first.freq)
            self._check_distinct(converted.asi8, dates)
            return converted
        if dates.tz is None or first.tz is None:
            return dates.tz_localize(first.tz)
        return dates.tz_convert(first.tz)

    def periods(self, dates: pd.Index) -> Ints:
        """Each row's period: since `first` by the calendar, or else its rank among the rows."""
        if not self.months:
            return np.argsort(np.argsort(dates.asi8))
        start = _month_numbers(self.first)
        spans_its_period = _months_in(getattr(self.first, "freq", None)) == self.months
        if not spans_its_period and 12 % self.months == 0:
            start -= start % self.months  # any day of a quarter or year stands for it
        periods = (_month_numbers(dates) - start) // self.months
        self._check_distinct(periods, dates)
        return periods

    def frequency_mismatch(self, dates: pd.Index) -> str | None:
        """Signs that new rows, though they fit the calendar, were measured at another frequency."""
        if not self.months or isinstance(dates, pd.PeriodIndex):
            return None
        ends = pd.DatetimeIndex(dates).tz_localize(None)
        numbers, place = _month_numbers(ends), _month_numbers(ends) % self.months
        is_usual = (numbers - _month_numbers(self.first)) % self.months == 0
        is_edge = ((place == 0) & (ends.day <= 4)) | ((place == self.months - 1) & (ends.day >= 28))
        if not (is_usual | is_edge).all():
            odd = dates[np.argmin(is_usual | is_edge)]
            return f"{show(odd)} is another month of the {self.unit} than the sample's dates are"
        if (stride := int(np.gcd.reduce(np.diff(numbers)))) > self.months and stride in (3, 12):
            return f"the new rows are {stride} months apart"
        return None

    def following(self, last: Any, n_periods: int, count: int) -> pd.Index:
        """The next `count` dates of a sample of `n_periods` that ends at `last`."""
        if self.first is None:
            return pd.RangeIndex(n_periods, n_periods + count)
        if self.months:
            return self._month_dates(np.arange(n_periods, n_periods + count))
        if isinstance(last, pd.Period):
            return pd.period_range(last + 1, periods=count)
        return pd.date_range(last + self.offset, periods=count, freq=self.offset, unit=last.unit)

    def _month_dates(self, periods: Ints) -> pd.Index:
        first = self.first
        if isinstance(first, pd.Period):
            stride = self.months * first.freq.n // _months_in(first.freq)
            return pd.PeriodIndex.from_ordinals(first.ordinal + stride * periods, freq=first.freq)
        starts = _month_starts(_month_numbers(first) + self.months * periods)
        if self.offset is None:
            days = np.minimum(first.day, starts.days_in_month) - 1
            dates = starts + pd.to_timedelta(days, unit="D")
        else:
            dates = starts + self.offset
        dates += first.tz_localize(None) - first.tz_localize(None).normalize()
        return pd.DatetimeIndex(dates.tz_localize(first.tz).as_unit(first.unit), freq="infer")

    def _check_distinct(self, periods: Ints, dates: pd.Index) -> None:
        order = np.argsort(periods, kind="stable")
        repeats = np.flatnonzero(np.diff(periods[order]) == 0)
        if repeats.size:
            one, other = (show(date) for date in dates[order[repeats[0] : repeats[0] + 2]])
            raise ValueError(
                f"The rows dated {one} and {other} fall in the same "
                f"{self.unit if self.months else 'period'}, which is the sample's frequency. "
                "Keep one row per period, or drop the dates to count rows as consecutive."
            )


def infer_calendar(dates: pd.Index | None) -> Calendar:
    if dates is None:
        return Calendar(None, 0, None)
    dates = dates if dates.is_monotonic_increasing else dates.sort_values()
    if isinstance(dates, pd.PeriodIndex):
        months = _months_in(dates.freq)
        if months == 1 and (stride := int(np.gcd.reduce(np.diff(dates.asi8)))) in (3, 6, 12):
            months = stride  # quarters or years, each labelled by one of its months
        return Calendar(dates[0], months, None)
    if len(dates) == 1:
        return Calendar(dates[0], 0, offsets.Day())

    local = dates.tz_localize(None)
    gaps = np.diff(local.to_numpy()) / np.timedelta64(1, "D")
    if np.median(gaps) >= 28:
        numbers = _month_numbers(local)
        months = max(int(np.gcd.reduce(np.diff(numbers))), 1)
        days = local.day.to_numpy()
        if (days == days[0]).all() and days[0] <= 28:
            return Calendar(dates[0], months, None)
        starts, midnights = _month_starts(numbers), local.normalize()
        # The anchor that most dates keep: holidays move a few business month ends.
        shares = [np.mean(starts + anchor == midnights) for anchor in _MONTH_ANCHORS]
        if max(shares) > 0.8:
            return Calendar(dates[0], months, _MONTH_ANCHORS[int(np.argmax(shares))])
        if np.ptp(gaps) > 0 or (days == days[0]).all():  # otherwise every so many days
            return Calendar(dates[0], months, None)
    return Calendar(dates[0], 0, _row_offset(dates, float(np.median(gaps))))


def _row_offset(dates: pd.DatetimeIndex, typical_days: float) -> Any:
    freq = dates.freq or pd.DatetimeIndex(dates, freq="infer").freq
    if freq is not None:
        return freq
    if typical_days == 1 and dates.day_of_week.max() < 5:
        return offsets.BDay()
    if typical_days >= 1:
        return offsets.Day(round(typical_days))
    return to_offset(pd.Series(dates).diff().quantile(interpolation="lower"))


def _months_in(freq: Any) -> int:
    """Months in a Period of this frequency; 0 for weeks and shorter."""
    return next((months * freq.n for kind, months in _MONTHS_IN if isinstance(freq, kind)), 0)


def _month_numbers(dates: Any) -> Any:
    """Months since January 1970, of one date or of an index."""
    if isinstance(dates, pd.Period | pd.PeriodIndex):
        monthly = dates.asfreq("M", how="start")
        return monthly.ordinal if isinstance(dates, pd.Period) else monthly.asi8
    return dates.tz_localize(None).to_numpy().astype("datetime64[M]").astype(np.int64)


def _month_starts(numbers: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(numbers.astype("datetime64[M]").astype("datetime64[s]"))
