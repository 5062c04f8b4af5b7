"""Slips that are easy to make with a download, and what the user is told."""

import io

import numpy as np
import pandas as pd
import pytest

from tvpest import AtkesonOhanian, LinearIV, TVPRegression, stability
from tvpest.datasets import load_us_macro
from tvpest.exceptions import DataWarning
from tvpest.model_selection import rolling_forecast

MACRO = load_us_macro().to_timestamp()[1:]
INFLATION = MACRO["infl"]


def one_row(date, value=2.0):
    return pd.Series([value], pd.to_datetime([date]))


@pytest.mark.parametrize(
    "use",
    [
        AtkesonOhanian().fit,
        stability.nyblom,
        lambda y: LinearIV().fit(MACRO[["unemp"]][::-1].shift(), y.fillna(0)),
        lambda y: rolling_forecast(AtkesonOhanian(), None, y, start="2008"),
    ],
)
def test_differences_and_lags_taken_newest_first(use):
    with pytest.warns(DataWarning, match="wrong sign.*sort_index"):
        use(400 * np.log(MACRO["cpi"][::-1]).diff())


def test_differences_taken_oldest_first_may_be_reversed():
    model = AtkesonOhanian().fit(MACRO["unemp"].diff()[::-1])
    assert "put in time order" in str(model.summary())


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ((MACRO.index - pd.Timestamp("1899-12-30")).days, "day numbers.*origin="),
        (MACRO.index.strftime("trimestre du %m, %Y"), "no known spelling"),
    ],
)
def test_dates_that_are_not_read(labels, message):
    with pytest.warns(DataWarning, match=message):
        AtkesonOhanian().fit(INFLATION.set_axis(labels))


def test_files_joined_on_differently_written_dates():
    labels = [*MACRO.index[:150].strftime("%Y-%m-%d"), *MACRO.index[150:].strftime("%m/%d/%Y")]
    with pytest.raises(ValueError, match=r"and 51 more.*before you join"):
        AtkesonOhanian().fit(INFLATION.set_axis(labels))


@pytest.mark.parametrize(
    ("text", "message"),
    [("date,y\n", "no rows"), ("date,y\n2000Q1,1.9%\n2000Q2,2.1%\n", "sign of its unit")],
)
def test_files_with_no_numbers(text, message):
    with pytest.raises(ValueError, match=message):
        AtkesonOhanian().fit(pd.read_csv(io.StringIO(text), index_col=0)["y"])


@pytest.mark.parametrize("date", ["2009-10-01", "2009-12-31"])
def test_a_new_quarter_may_be_dated_at_either_end(date):
    summary = AtkesonOhanian().fit(INFLATION).update(one_row(date)).summary()
    assert f"1 more by update, to {date}" in summary.facts["Sample"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (one_row("2009-11-01"), "per quarter, and 2009-11-01 is another month"),
        (one_row("2009-12-01"), "another month"),
        (one_row("2009-10-01", np.nan), "Every new y is missing"),
    ],
)
def test_doubtful_updates(row, message):
    with pytest.warns(DataWarning, match=message):
        AtkesonOhanian().fit(INFLATION).update(row)


def test_quarters_given_to_a_monthly_model():
    monthly = INFLATION.set_axis(pd.date_range(end="2009-09-01", periods=len(MACRO), freq="MS"))
    with pytest.warns(DataWarning, match="per month, and the new rows are 3 months apart"):
        AtkesonOhanian().fit(monthly).update(pd.concat(map(one_row, ["2009-10", "2010-01"])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda model: model.update(one_row("2009-10").to_frame("a").assign(b=1)),
            r"frame\[name\]",
        ),
        (lambda model: model.update(pd.concat([INFLATION, one_row("2009-10")])), "only the rows"),
        (lambda model: model.predict(8), r"forecast\(steps\)"),
        (lambda model: model.forecast(8, 0.9), "level=0.9"),
    ],
)
@pytest.mark.parametrize("cls", [AtkesonOhanian, TVPRegression])
def test_misplaced_arguments(cls, call, message):
    with pytest.raises(ValueError, match=message):
        call(cls().fit(INFLATION))


def test_start_is_read_as_the_labels_are():
    day_first = INFLATION.set_axis(MACRO.index.strftime("%d/%m/%Y"))
    found = rolling_forecast(AtkesonOhanian(), None, day_first, start="01/07/2008")
    assert found["origin"][0] == pd.Timestamp("2008-07-01")
    with pytest.warns(DataWarning, match="ambiguous, and is read as 2008-01-07"):
        rolling_forecast(AtkesonOhanian(), None, INFLATION, start="01/07/2008")


def test_start_with_a_time_of_day_is_read_as_the_labels_are():
    hours = pd.date_range("2020-05-29", periods=len(MACRO), freq="h")
    day_first = INFLATION.set_axis(hours.strftime("%d/%m/%Y %H:%M"))
    found = rolling_forecast(AtkesonOhanian(), None, day_first, start="05/06/2020 23:00")
    assert found["origin"][0] == pd.Timestamp("2020-06-05 23:00")
