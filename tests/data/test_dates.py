"""Row labels, seen through the simplest estimator."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_close, drifting
from tvpest import GaMMRegressor
from tvpest.exceptions import DataWarning

VALUES = drifting(60)[1].to_numpy()
MONTHS = pd.period_range("2018-01", periods=60, freq="M")
QUARTERS = pd.period_range("1959Q1", periods=60, freq="Q")


def fit(index):
    return GaMMRegressor().fit(pd.Series(VALUES[: len(index)], index))


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (QUARTERS.strftime("%YQ%q"), pd.Period("1974Q1")),
        (QUARTERS.strftime("Q%q %Y"), pd.Period("1974Q1")),
        (MONTHS.strftime("%Y-%m"), pd.Period("2023-01")),
        (MONTHS.strftime("%Y%b"), pd.Period("2023-01")),
        (MONTHS.strftime("%YM%m"), pd.Period("2023-01")),
        (MONTHS.strftime("%Y-%m-15"), pd.Timestamp("2023-01-15")),
        (pd.Index(MONTHS.to_timestamp().date), pd.Timestamp("2023-01-01")),
    ],
)
def test_labels_that_are_plainly_dates(labels, following):
    model = GaMMRegressor().fit(pd.Series(VALUES, labels)[::-1])
    assert model.forecast(1).index[0] == following
    assert model.filter().index.tolist() == labels[::-1].tolist()
    assert_close(model.params_, fit(QUARTERS).params_)


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    "freq", ["MS", "ME", "BME", "QS", "QE", "QS-FEB", "YE", "W", "B", "D", "h"]
)
def test_forecasts_continue_the_calendar(freq, zone):
    dates = pd.date_range("1971-01-04", periods=64, freq=freq, tz=zone)
    assert (
        fit(pd.DatetimeIndex(dates[:60].tolist())).forecast(4).index.tolist() == dates[60:].tolist()
    )


@pytest.mark.parametrize(("freq", "is_missing"), [("ME", True), ("YS", True), ("W", False)])
def test_absent_periods_are_missing_down_to_months(freq, is_missing):
    series = pd.Series(VALUES, pd.date_range("1960-01-01", periods=60, freq=freq))
    kept = np.arange(60) != 30
    undated = np.where(kept, VALUES, np.nan) if is_missing else VALUES[kept]
    assert_close(GaMMRegressor().fit(series[kept]).params_, GaMMRegressor().fit(undated).params_)


def test_periods_and_timestamps_mix():
    model, later = fit(QUARTERS[:50]), pd.Series(VALUES, QUARTERS)[52:]
    assert_close(model.filter(later.to_timestamp(how="end")), model.filter(later))
    with pytest.raises(ValueError, match="not at the frequency"):
        model.filter(pd.Series(VALUES, MONTHS))
    with pytest.raises(ValueError, match="same quarter"):
        model.filter(pd.Series(VALUES, MONTHS.to_timestamp()))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.RangeIndex(1950, 2010), "looks like years"),
        (pd.RangeIndex(60)[::-1], "decreases"),
        (MONTHS.strftime("%m/01/%Y"), "more than one way"),
        (pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter]), "MultiIndex"),
    ],
)
def test_labels_that_may_be_meant_as_dates_warn(index, message):
    with pytest.warns(DataWarning, match=f"{message}.*PeriodIndex"):
        assert fit(index).forecast(1).index.tolist() == [60]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (["Transform:", *MONTHS[1:].astype(str)], "'Transform:'"),
        (["2017-02-30", *MONTHS[1:].strftime("%Y-%m-01")], "'2017-02-30'.*not a valid date"),
        (MONTHS.insert(3, pd.NaT)[:60], "Row 3 of y has no date"),
    ],
)
def test_broken_dates(index, message):
    with pytest.raises(ValueError, match=message):
        fit(index)
