"""A clean frame, saved as users save it and read back with pandas."""

import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone

from tests.helpers import assert_close, drifting
from tests.roster import ONE_OF_EACH, READERS, arguments, frame_for
from tvpest import DynamicFactor, GaMMRegressor, LinearIV
from tvpest.model_selection import rolling_forecast

pytestmark = pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
every_estimator = pytest.mark.parametrize("model", ONE_OF_EACH, ids=lambda e: type(e).__name__)
ONE_PER_READER = [model for model in ONE_OF_EACH if type(model) in READERS]
GAP = 30


def clean(model):
    """One quarter in the middle is missing."""
    frame = frame_for(model, 80).rename_axis("date")
    frame.iloc[GAP] = np.nan
    return frame


@cache
def reference(model):
    return clone(model).fit(*arguments(model, clean(model)))


def read(text, **options):
    return pd.read_csv(io.StringIO(text), index_col=0, **options)


def spelled(frame, spelling, how="start"):
    return frame.set_axis(frame.index.to_timestamp(how=how).strftime(spelling))


def zoned(frame, zone):
    return frame.to_timestamp().tz_localize(zone)


def with_empty_rows(frame):
    lines = spelled(frame, "%m/%d/%Y").to_csv().splitlines()
    empty = "," * frame.shape[1]
    return "\n".join([lines[0], empty, *lines[1:50], empty, *lines[50:], empty, empty])


SAVED = {
    "quarters": lambda f: read(f.to_csv()),
    "iso": lambda f: read(spelled(f, "%Y-%m-%d").to_csv()),
    "month first": lambda f: read(spelled(f, "%m/%d/%Y").to_csv()),
    "day first, period ends": lambda f: read(spelled(f, "%d.%m.%Y", "end").to_csv()),
    "month names, newest first": lambda f: read(spelled(f, "%d-%b-%Y")[::-1].to_csv()),
    "parsed period ends": lambda f: f.to_timestamp(how="end"),
    "a time zone": lambda f: zoned(f, "Asia/Tokyo"),
    "offsets that change": lambda f: read(zoned(f, "America/Chicago").to_csv()),
    "an absent period": lambda f: read(f.dropna().to_csv()),
    "dots": lambda f: read(f.to_csv(na_rep=".")),
    "decimal commas": lambda f: read(f.to_csv(sep=";", decimal=","), sep=";", decimal=","),
    "empty rows": lambda f: read(with_empty_rows(f)),
    "empty rows, parsed": lambda f: read(with_empty_rows(f), parse_dates=True),
    "nullable": lambda f: read(f.to_csv(na_rep="."), dtype_backend="numpy_nullable"),
    "arrow": lambda f: read(with_empty_rows(f), dtype_backend="pyarrow"),
    "polars": lambda f: pl.read_csv(io.StringIO(f.to_csv(na_rep="."))).drop("date"),
}
#: An estimator can tell these from the clean frame, by the order, number or labels of the rows.
REARRANGED = ["month names, newest first", "an absent period", "empty rows", "polars"]


@pytest.mark.parametrize(
    ("model", "way"),
    [
        pytest.param(model, way, id=f"{way}-{type(model).__name__}")
        for way in SAVED
        for model in (ONE_OF_EACH if way in REARRANGED else ONE_PER_READER)
    ],
)
def test_the_clean_answer(model, way):
    fitted = clone(model).fit(*arguments(model, SAVED[way](clean(model))))
    expected = reference(model)
    assert fitted.n_obs_ == expected.n_obs_
    assert_close(fitted.params_, expected.params_, 1e-6)
    path = fitted.filter()[:: -1 if "newest" in way else 1]
    assert_close(path.tail(40), expected.filter().tail(40), 1e-6)
    if way != "polars":
        following = fitted._sample.following(1)[0]
        assert (following.year, following.quarter) == (1990, 1)


@every_estimator
def test_ragged_edges_change_no_estimate(model):
    frame = clean(model)
    ragged = frame.reindex(pd.period_range("1969Q2", "1990Q2", freq="Q"))
    if not isinstance(model, DynamicFactor):  # which uses whatever a row has
        ragged.iloc[[0, -1], :-1] = 1.0
    fitted = clone(model).fit(*arguments(model, ragged))
    assert_close(fitted.params_, reference(model).params_, 1e-6)


@pytest.mark.parametrize("model", ONE_PER_READER, ids=lambda e: type(e).__name__)
@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda f: read(f.to_csv(sep=";", decimal=","), sep=";"), "row 1970Q1.*decimal="),
        (lambda f: read(f.to_csv(na_rep="ND")), "row 1977Q3: 'ND'.*na_values="),
        (lambda f: read(spelled(f, "%m/%d/%y")[::-1].to_csv()), "century.*to_datetime"),
        (lambda f: read(f.to_csv() + "Source: a bank"), "'Source: a bank'.*Drop"),
        (lambda f: pd.concat([f, f[-1:]]), "Duplicate date 1989Q4.*drop"),
    ],
)
def test_an_error_names_the_cause_and_the_remedy(model, save, message):
    with pytest.raises(ValueError, match=message):
        clone(model).fit(*arguments(model, save(clean(model))))


def test_dates_left_in_a_column():
    X, y = drifting()
    text = X.to_timestamp().to_csv(index_label="date")
    with pytest.raises(ValueError, match=r"column 'date'.*index_col"):
        LinearIV().fit(pd.read_csv(io.StringIO(text)), y.to_numpy())
    with pytest.raises(TypeError, match=r"column 'date'.*to_pandas"):
        LinearIV().fit(pl.read_csv(io.StringIO(text), try_parse_dates=True), y.to_numpy())


def test_arrays_keep_a_row_for_each_empty_one():
    frame = pd.concat(drifting(80), axis=1)
    messy = read(with_empty_rows(frame))
    X, y, dated = messy.drop(columns="y"), messy["y"], messy.index.notna()
    model = GaMMRegressor().fit(X, y)
    factors = DynamicFactor().fit(X)
    for method, given in [
        (model.predict, [X]),
        (model.predict_one_step, [X, y]),
        (model.log_density, [X, y]),
        (factors.transform, [X]),
        (factors.predict_one_step, [X]),
        (factors.log_density, [X]),
    ]:
        assert np.isnan(method(*given)[~dated]).all()
        assert_close(method(*given)[dated], method(*(part[dated] for part in given)))


def test_a_rolling_forecast_skips_a_last_empty_row_that_has_lags():
    y = drifting(60)[1]
    messy = read(y.to_csv() + ",\n")["y"]
    found, expected = (
        rolling_forecast(LinearIV(), series.shift().to_frame("lag"), series, start="1983Q4")
        for series in (messy, y)
    )
    pd.testing.assert_frame_equal(found, expected)
