"""Which calendar some dates keep, and how it goes on."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.tseries import offsets

from tests.helpers import assert_close
from tvpest import LinearIV, TVPRegression
from tvpest.exceptions import DataWarning
from tvpest.model_selection import rolling_forecast

pytestmark = pytest.mark.filterwarnings("error::tvpest.exceptions.DataWarning")
WALK = np.random.default_rng(0).standard_normal(400).cumsum()
MONTH, WEEKDAY, FEW = st.integers(1, 12), st.integers(0, 6), st.integers(1, 3)
FISCAL = {
    "weekday": WEEKDAY,
    "startingMonth": MONTH,
    "variation": st.sampled_from(["last", "nearest"]),
}
MASKS = ["Mon Tue Wed Thu Fri Sat", "Sun Mon Tue Wed Thu", "Mon Wed Fri", "Tue Fri"]


def kinds(names, **arguments):
    return [st.builds(getattr(offsets, name), **arguments) for name in names.split()]


OFFSETS = [
    *kinds("Milli Second Minute Hour Day BDay", n=st.sampled_from([1, 2, 3, 7, 15])),
    *kinds("MonthEnd MonthBegin BMonthEnd BMonthBegin CBMonthEnd CBMonthBegin", n=FEW),
    *kinds("QuarterEnd QuarterBegin BQuarterEnd BQuarterBegin", n=FEW, startingMonth=MONTH),
    *kinds("YearEnd YearBegin BYearEnd BYearBegin", month=MONTH),
    *kinds("SemiMonthEnd SemiMonthBegin", day_of_month=st.integers(10, 20)),
    *kinds("Week", n=st.sampled_from([1, 2, 4, 13]), weekday=WEEKDAY),
    *kinds("WeekOfMonth", n=FEW, week=st.integers(0, 3), weekday=WEEKDAY),
    *kinds("LastWeekOfMonth", weekday=WEEKDAY),
    *kinds("CDay CustomBusinessHour", weekmask=st.sampled_from(MASKS)),
    *kinds("BusinessHour Easter"),
    *kinds("FY5253", **FISCAL),
    *kinds("FY5253Quarter", qtr_with_extra_week=st.integers(1, 4), **FISCAL),
]


def series(dates):
    return pd.Series(WALK[: len(dates)], dates)


def fit(dates):
    return TVPRegression(drift=30).fit(series(dates))


def bare(dates):
    return pd.DatetimeIndex(dates.tolist())


@pytest.mark.parametrize("kind", range(len(OFFSETS)))
@settings(max_examples=max(settings().max_examples // 10, 6))
@given(st.data())
def test_forecasts_continue_every_offset_or_warn(kind, data):
    offset, day = data.draw(OFFSETS[kind]), data.draw(st.integers(0, 9000))
    dates = pd.date_range(pd.Timestamp(1950, 1, 1) + pd.Timedelta(days=day), None, 136, offset)
    assert fit(dates[:130]).forecast(6).index.tolist() == dates[130:].tolist()
    kept = dates[:130].delete(list(data.draw(st.sets(st.integers(1, 128), max_size=8))))
    is_daily = (dates == dates.normalize()).all()
    form = data.draw(st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%B %d, %Y"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(kept.strftime(form if is_daily else "%Y-%m-%d %H:%M:%S.%f"))
        following = model.forecast(6).index
    if isinstance(offset, offsets.Easter):
        assert "only a guess" in str(caught[-1].message)
    else:
        assert following.tolist() == dates[130:].tolist()
        assert not [item for item in caught if item.category is DataWarning]


def retail_months(pattern, at_start=False):
    years = pd.date_range("2005", periods=12, freq=offsets.FY5253(1, False, 5, 1, "nearest"))
    weeks = np.cumsum([0, *pattern * 4])[:-1]
    return bare(pd.Index([y + pd.Timedelta(days=7 * w + at_start) for y in years for w in weeks]))


OWN_PERIODS = {
    "4-4-5": retail_months([4, 4, 5]),
    "4-5-4, by their starts": retail_months([4, 5, 4], at_start=True),
    "four-weekly": pd.date_range("2000", periods=90, freq="4W-SAT"),
    "fiscal quarters": pd.date_range("1990", periods=90, freq="REQ-N-DEC-SAT-4"),
    "semi-monthly": pd.date_range("2000", periods=90, freq="SME"),
}


@pytest.mark.parametrize("dates", OWN_PERIODS.values(), ids=OWN_PERIODS)
def test_an_absent_row_is_a_missing_period(dates):
    model = TVPRegression(drift=30).fit(series(dates)[:-14].drop(dates[30]))
    undated = TVPRegression(drift=30).fit(series(dates)[:-14].mask(dates[:-14] == dates[30]).values)
    assert model.forecast(14).index.tolist() == dates[-14:].tolist()
    assert "1 absent" in str(model.summary())
    stored = pickle.loads(pickle.dumps(model)).update(series(dates)[-12:-10])
    undated.update([np.nan, np.nan, *series(dates)[-12:-10]])
    assert_close(stored.forecast(2), undated.forecast(2))


def test_meetings_are_consecutive_rows():
    weeks = np.random.default_rng(0).integers(6, 9, 160).cumsum()
    dates = pd.Timestamp("2000-01-05") + pd.to_timedelta(7 * weeks, "D")
    model = TVPRegression(ar_order=1, drift=5).fit(series(dates))
    assert_close(model.params_, TVPRegression(ar_order=1, drift=5).fit(WALK[:160]).params_)
    assert "irregular dates; rows count as consecutive" in str(model.summary())
    with pytest.warns(DataWarning, match="only a guess"):
        assert (model.forecast(2).index > dates[-1]).all()
    assert rolling_forecast(TVPRegression(), None, series(dates), start=157)["actual"].count() == 2


def test_results_that_come_out_on_any_day_of_their_quarters():
    days = pd.to_timedelta(np.random.default_rng(0).integers(20, 45, 60), "D")
    model = fit(pd.date_range("2000", periods=60, freq="QS") + days)
    assert "one row per quarter\n" in str(model.summary())


@pytest.mark.parametrize("freq", ["YE-JUN", "YS-APR", "QE-JAN", "QS-FEB", "BQE-NOV", "W-WED", "ME"])
def test_a_stamps_own_period_is_the_same_row(freq):
    rows = series(pd.date_range("1960", periods=44, freq=freq))
    periods = {"YS-APR": "Y-MAR", "QS-FEB": "Q-JAN", "BQE-NOV": "Q-NOV"}.get(freq)
    converted = fit(rows.index[:40]).update(rows.to_period(periods)[40:41])
    pd.testing.assert_frame_equal(
        converted.update(rows.to_period(periods)[42:]).forecast(2),
        fit(rows.index[:40]).update(rows[40:41]).update(rows[42:]).forecast(2),
    )


@pytest.mark.parametrize(("freq", "ahead"), [("W", 53), ("D", 3), ("B", 20), ("4W", 3), ("h", 200)])
@pytest.mark.parametrize("as_periods", [False, True])
def test_a_later_date_has_its_horizon(freq, ahead, as_periods):
    dates = pd.date_range("2015", periods=60 + ahead, freq=freq)
    dates = dates.to_period("h" if freq == "h" else "D") if as_periods else bare(dates)
    model, wanted = fit(dates[:60]), pd.DataFrame(index=dates[[60, -1]])
    pd.testing.assert_frame_equal(
        model.forecast(2, wanted.assign(y=0.0)),
        model.forecast(ahead).iloc[[0, -1]],
        check_freq=False,
    )


def test_holidays_leave_no_gap():
    dates = pd.bdate_range("2020-01-06", periods=100).delete([20, 69, 70])  # a Friday and a Monday
    model = fit(dates[:68]).update(series(dates)[68:])
    undated = TVPRegression(drift=30).fit(WALK[:68]).update(WALK[68:97])
    assert_close(model.forecast(2), undated.forecast(2))


@pytest.mark.parametrize(
    ("freq", "other", "count"), [("W", "D", 1), ("W", "D", 9), ("B", "h", 5), ("B", "W-FRI", 4)]
)
def test_rows_of_another_frequency_warn(freq, other, count):
    dates = pd.date_range("2015", periods=60, freq=freq)
    new = pd.date_range(dates[-1] + pd.Timedelta(days=1), periods=count, freq=other)
    with pytest.warns(DataWarning, match="Are these rows at its frequency"):
        fit(dates).update(series(new))


@pytest.mark.parametrize("freq", ["D", "B", "W-FRI"])
@pytest.mark.parametrize("end", ["2023-04-20", "2023-04-28", "2023-10-20"])
def test_a_zone_whose_clocks_skip_midnight(freq, end):
    days = pd.date_range(end=end, periods=60, freq=freq)
    following = fit(days.tz_localize("Africa/Cairo", nonexistent="shift_forward")).forecast(9).index
    expected = pd.date_range(days[-1], periods=10, freq=freq)[1:]
    assert following.equals(expected.tz_localize("Africa/Cairo", nonexistent="shift_forward"))


@pytest.mark.parametrize("freq", ["D", "6h", "h"])
def test_times_that_are_regular_in_utc(freq):
    dates = pd.date_range(end="2023-11-08", periods=400, freq=freq, tz="UTC")
    dates = dates.tz_convert("America/New_York")
    assert fit(bare(dates[:-8].delete(5))).forecast(8).index.tolist() == dates[-8:].tolist()


@pytest.mark.parametrize("spelling", ["%Y:0%q", "%Y-0%q"])
def test_quarters_with_two_digits(spelling):
    rows = series(pd.period_range("1957Q1", periods=42, freq="Q").strftime(spelling))
    assert fit(rows.index[:40]).update(rows[40:]).forecast(1).index[0] == pd.Period("1967Q3")


def saved(dates, spelling):
    return io.StringIO(series(dates.strftime(spelling)).to_csv())


@pytest.mark.filterwarnings("ignore:Could not infer format")
@pytest.mark.parametrize(
    ("dates", "spelling", "message"),
    [
        (pd.date_range("2015-12-01", periods=400), "%d-%m-%Y", "neither forward nor backward"),
        (pd.date_range("2015-01-01", periods=60, freq="MS"), "%d/%m/%Y", "dayfirst"),
        (pd.date_range("2015-01-01", periods=60, freq="QS"), "%d/%m/%Y", "dayfirst"),
        (pd.date_range("2015-01-01", periods=60, freq="BMS"), "%d/%m/%Y", "dayfirst"),
        (pd.date_range("2015-01-01", periods=60, freq="WOM-1FRI"), "%d/%m/%Y", "dayfirst"),
    ],
)
def test_files_with_the_day_first(dates, spelling, message):
    careless = pd.read_csv(saved(dates, spelling), index_col=0, parse_dates=True).sort_index()
    with pytest.warns(DataWarning) as caught:
        LinearIV().fit(careless.shift(), careless["0"])
    assert message in str(caught[0].message)
    frame = pd.read_csv(saved(dates, spelling), index_col=0)
    frame.index = pd.to_datetime(frame.index, format=spelling)
    assert_close(TVPRegression(drift=30).fit(frame.sort_index()).params_, fit(dates).params_)


@pytest.mark.parametrize("freq", ["YS", "QS", "MS", "W"])
@pytest.mark.parametrize(("year", "sort"), [(2059, True), (2059, False), (1895, True)])
def test_a_mistyped_year_is_named(freq, year, sort):
    dates = pd.date_range(end="1996-06", periods=50, freq=freq).tolist()
    row = [date.year for date in dates].index(1995)
    dates[row] = dates[row].replace(year=year)
    with pytest.warns(DataWarning) as caught:
        fit(pd.Index(sorted(dates) if sort else dates))
    assert f"{dates[row]:%Y-%m-%d} lies far" in str(caught[0].message)


def test_a_mistyped_year_in_an_update_is_named():
    with pytest.warns(DataWarning, match="2059Q1 skips 256 periods"):
        fit(pd.period_range(end="1994Q4", periods=40, freq="Q")).update(
            series(pd.PeriodIndex(["2059Q1"], freq="Q"))
        )


def test_a_spreadsheets_empty_rows_under_dates_that_are_numbers():
    text = series([round(1871 + i // 12 + (i % 12 + 1) / 100, 2) for i in range(60)]).to_csv()
    rows = pd.read_csv(io.StringIO(text + ",\n" * 11), index_col=0)["0"]
    with pytest.warns(DataWarning, match="looks like years"):
        model = TVPRegression().fit(rows)
    assert_close(model.forecast(1), TVPRegression().fit(WALK[:60]).forecast(1))


@pytest.mark.parametrize("freq", ["MS", "W"])
@pytest.mark.parametrize("years", [(2059, 2093), (1893, 2059)])
def test_two_mistyped_years_do_not_hide_each_other(freq, years):
    dates = pd.date_range(end="1996-06", periods=100, freq=freq).tolist()
    dates[20], dates[50] = dates[20].replace(year=years[0]), dates[50].replace(year=years[1])
    with pytest.warns(DataWarning) as caught:
        fit(pd.Index(sorted(dates)))
    assert f"{dates[20]:%Y-%m-%d}, and 1 more, lies far" in str(caught[0].message)


@pytest.mark.parametrize("freq", ["YS", "QS", "W"])
@pytest.mark.parametrize("sort", [False, True])
def test_two_digit_years_that_fell_in_the_next_century(freq, sort):
    dates = pd.date_range("1964", "1995", freq=freq)[:400]
    parsed = pd.to_datetime(dates.strftime("%d/%m/%y"), format="%d/%m/%y")
    with pytest.warns(DataWarning) as caught:
        fit(parsed.sort_values() if sort else parsed)
    assert f"century earlier, the last {(dates.year < 1969).sum()} " in str(caught[0].message)


def test_a_whole_century_may_lack_its_wars():
    years = pd.period_range("1900", "1999", freq="Y")
    assert "11 absent" in str(fit(years.delete([*range(14, 19), *range(40, 46)])).summary())


@pytest.mark.parametrize("freq", ["B", "W"])
def test_a_long_gap_that_would_pass_for_a_holiday_warns(freq):
    dates = pd.date_range("2015", periods=300, freq=freq)
    with pytest.warns(DataWarning, match=f"between {dates[99]:%Y-%m-%d} and {dates[160]:%Y-%m-%d}"):
        fit(dates.delete(range(100, 160)))
    filled = series(dates).drop(dates[100:160]).asfreq(freq)
    assert len(TVPRegression(drift=30).fit(filled).filter()) == 300
    fit(dates.delete(range(100, 105)))


@pytest.mark.parametrize(("early", "late"), [("MS", "B"), ("W", "D"), ("MS", "W")])
def test_a_series_that_changes_its_frequency_warns(early, late):
    old = pd.date_range(end="1999-12-31", periods=40, freq=early)
    with pytest.warns(DataWarning, match=f"From {old[0]:%Y-%m-%d} the rows are"):
        fit(old.append(pd.date_range("2000-01-03", periods=200, freq=late)))


@pytest.mark.parametrize(("freq", "stride"), [("M", 2), ("M", 4), ("Q", 2), ("Q-JAN", 4), ("Y", 5)])
def test_periods_that_each_stand_for_several(freq, stride):
    dates = pd.period_range("1800", periods=44 * stride, freq=freq)[1::stride]
    model = TVPRegression(ar_order=1, drift=5).fit(series(dates)[:40]).update(series(dates)[40:41])
    undated = TVPRegression(ar_order=1, drift=5).fit(WALK[:40]).update(WALK[40:41])
    assert model.forecast(3).index.tolist() == dates[41:].tolist()
    assert_close(model.forecast(3), undated.forecast(3))


@pytest.mark.parametrize(
    "call",
    [
        lambda model, rows: model.predict(rows.to_frame("y")),
        lambda model, rows: model.forecast(5, rows.to_frame("y")),
        lambda model, rows: model.filter(rows),
        lambda model, rows: model.update(rows),
        lambda model, rows: model.update(rows, revise=True),
    ],
)
def test_days_after_a_weekly_sample_warn_once_in_any_call(call):
    weeks = pd.date_range("2015", periods=60, freq="W")
    days = weeks[-1] + pd.to_timedelta(range(1, 6), "D")
    with pytest.warns(DataWarning, match="Are these rows at its frequency") as caught:
        call(fit(weeks), series(days))
    assert len(caught) == 1
