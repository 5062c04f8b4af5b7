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
        (QUARTERS.strftime("%qQ%Y"), pd.Period("1974Q1")),
        (QUARTERS.strftime("%Y:%q"), pd.Period("1974Q1")),
        (
            QUARTERS.map(lambda q: f"{q.year}:{['I', 'II', 'III', 'IV'][q.quarter - 1]}"),
            pd.Period("1974Q1"),
        ),
        (QUARTERS.to_timestamp().strftime("%d/%m/%Y"), pd.Timestamp("1974-01-01")),
        (MONTHS.strftime("%Y:%m"), pd.Period("2023-01")),
        (MONTHS.strftime("%m/%Y"), pd.Period("2023-01")),
        (MONTHS.strftime("%B %Y"), pd.Period("2023-01")),
        (MONTHS.strftime("%m/01/%Y"), pd.Timestamp("2023-01-01")),
        (MONTHS.strftime("01/%m/%Y"), pd.Timestamp("2023-01-01")),
        (MONTHS.strftime("%d.%m.%Y"), pd.Timestamp("2023-01-31")),
        (MONTHS.strftime("%m/%d/%Y 4:30 PM"), pd.Timestamp("2023-01-31 16:30")),
        (MONTHS.strftime("01%b%Y"), pd.Timestamp("2023-01-01")),
        (MONTHS.strftime("%A, %B %d, %Y"), pd.Timestamp("2023-01-31")),
        (MONTHS.to_timestamp().tz_localize("Europe/Berlin").astype(str), pd.Timestamp("2023-01")),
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
        (MONTHS.strftime("%m/01/%y"), "century is missing"),
        (QUARTERS.strftime("%b-%y"), "century is missing"),
        (pd.date_range("1960-06-01", periods=60, freq="12MS").strftime("%m/%d/%Y"), "day first"),
        (MONTHS.strftime("%Y%m"), "more than one way"),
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
        ([*MONTHS[:59].astype(str), ""], "Row 59 of y has no date"),
        (["2017-13-01", *MONTHS[1:].strftime("%Y-%m-01")], "'2017-13-01'.*not a valid date"),
        (["13/01/2017", *MONTHS[1:].strftime("%m/%d/%Y")], "'13/01/2017'.*in one order"),
        (MONTHS.strftime("%m/01/%y")[::-1], "century is missing.*to_datetime"),
        (QUARTERS.delete(7).strftime("%b-%y"), "century is missing.*to_datetime"),
        (MONTHS[:12].strftime("%m/01/%Y")[::-1], "month first or day first.*to_datetime"),
    ],
)
def test_broken_dates(index, message):
    with pytest.raises(ValueError, match=message):
        fit(index)


@pytest.mark.parametrize("spelling", ["%m/01/%Y", "01/%m/%Y"])
def test_a_few_new_labels_are_read_as_those_of_the_fit_were(spelling):
    text, dated = pd.Series(VALUES, MONTHS.strftime(spelling)), pd.Series(VALUES, MONTHS)
    model = fit(text.index[:50]).update(text[53:55])
    assert model.forecast(1).index[0] == pd.Timestamp("2022-08-01")
    assert_close(model.forecast(1), fit(MONTHS[:50]).update(dated[53:55]).forecast(1))


def test_the_warning_about_digits_gives_a_call_that_works():
    digits = MONTHS.strftime("%Y%m").astype(int)
    with pytest.warns(DataWarning, match=r"pd.to_datetime\(index.astype\(str\), format='%Y%m'\)"):
        fit(digits)
    assert pd.to_datetime(digits.astype(str), format="%Y%m").to_period("M").equals(MONTHS)
