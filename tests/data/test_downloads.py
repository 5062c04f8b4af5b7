"""Files as their publishers give them, read with the pandas call that a user would write."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from tests.helpers import assert_close
from tests.roster import PUBLIC, READERS, quick, slow_unless
from tvpest import GMM, DynamicFactor, GaMM, LaggedRegressor, LinearIV, moments
from tvpest.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
every_class = pytest.mark.parametrize("cls", [slow_unless(cls in READERS, cls) for cls in PUBLIC])

#: A file's options for read_csv, the format of its dates, and the column to model.
FILES = {
    "fred_PCEPILFE.csv": ({}, "%Y-%m-%d", "PCEPILFE"),
    "fred_DEXUSEU.csv": ({"nrows": 400}, "%Y-%m-%d", "DEXUSEU"),
    "fred_md_2021-04.csv": ({"skiprows": [1]}, "%m/%d/%Y", "CMRMTSPLx"),
    "ecb_sdw_gdp_deflator.csv": ({"skiprows": 4}, None, "Unnamed: 1"),
    "ecb_sdw_hicp.csv": ({"skiprows": [0, 2, 3, 4]}, "%Y%b", "ICP.M.U2.N.TRIM05.3.ANR"),
}


def parsed(frame, spelling):
    """What a careful user would make of it."""
    frame = frame[frame.index.notna()].apply(pd.to_numeric, errors="coerce")
    dates = pd.to_datetime(frame.index, format=spelling) if spelling else None
    return frame.set_axis(pd.PeriodIndex(frame.index, freq="Q") if dates is None else dates)


def fit(cls, series):
    """A first-order autoregression, where the estimator takes regressors."""
    if cls in (GMM, GaMM):
        return cls(moments.Variance()).fit(series)
    if cls is LaggedRegressor:  # which makes the lag itself
        return cls().fit(series)
    frame = pd.DataFrame({"y": series, "lag": series.shift()})
    if cls is DynamicFactor:
        return cls().fit(frame)
    return clone(quick(cls)).fit(frame[["lag"]], frame["y"])


@every_class
@pytest.mark.parametrize("name", FILES)
def test_a_download_gives_the_answer_of_the_parsed_frame(read_reference, name, cls):
    options, spelling, column = FILES[name]
    raw = read_reference(f"raw/{name}", index_col=0, **options)
    changes = pd.to_numeric(raw[column], errors="coerce").diff()[-150:]
    tidy = parsed(changes.to_frame(), spelling)[column]
    found, expected = fit(cls, changes), fit(cls, tidy)
    assert_close(found.params_, expected.params_)
    assert_close(found.filter(), expected.filter())
    assert found.summary().facts["Sample"][:4] == str(tidy.index.min().year)


def test_dots_for_holidays(read_reference):
    rate = read_reference("raw/fred_DEXUSEU.csv", index_col=0)["DEXUSEU"]
    model = LinearIV().fit(rate)
    assert model.n_obs_ == (rate != ".").sum() < len(rate)
    assert_close(model.intercept_, rate[rate != "."].astype(float).mean())
    assert model.forecast(1).index[0] == pd.Timestamp("2018-05-07")


@pytest.mark.parametrize("name", ["fred_md_2021-04.csv", "ecb_sdw_hicp.csv"])
def test_a_whole_panel_with_ragged_edges(read_reference, name):
    options, spelling, _ = FILES[name]
    raw = read_reference(f"raw/{name}", index_col=0, **options)
    found, tidy = DynamicFactor().fit(raw), parsed(raw, spelling).sort_index()
    assert_close(found.forecast(2), DynamicFactor().fit(tidy).forecast(2), 1e-7)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fred_md_2021-04.csv", {}, "'Transform:'.*Drop"),
        ("ecb_sdw_hicp.csv", {}, "is not a number.*skiprows="),
        ("ecb_sdw_gdp_deflator.csv", {"skiprows": 1}, "is not a number.*skiprows="),
        ("6_Portfolios_2x3.CSV", {"skiprows": 15}, "is not a number.*skiprows="),
    ],
)
def test_headers_left_in_are_named(read_reference, name, options, message):
    with pytest.raises(ValueError, match=message):
        DynamicFactor().fit(read_reference(f"raw/{name}", index_col=0, **options))


@every_class
def test_months_as_six_digits(read_reference, cls):
    table = read_reference("raw/6_Portfolios_2x3.CSV", index_col=0, skiprows=15, nrows=150)
    returns = table["SMALL LoBM"]
    with pytest.warns(DataWarning, match="format='%Y%m'"):
        found = fit(cls, returns)
    dated = returns.set_axis(pd.to_datetime(returns.index.astype(str), format="%Y%m"))
    np.testing.assert_array_equal(found.params_, fit(cls, dated).params_)
