"""What the models of one series share: their use of X, gaps, and the data that users bring."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from tests.helpers import assert_close
from tests.roster import ESTIMATORS, ignores_X, n_first
from tvpest import UCSV, AtkesonOhanian, UCInflation
from tvpest._data.rates import seasonality_warning
from tvpest.datasets import load_us_macro, make_uc_inflation
from tvpest.exceptions import DataWarning
from tvpest.model_selection import rolling_forecast

MACRO = load_us_macro()[1:101]
Y, X = MACRO["infl"], MACRO[["unemp", "m1"]]

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*The likelihood is flat"),
    pytest.mark.filterwarnings("ignore:.*The chains disagree"),
]


@pytest.fixture(params=list(filter(ignores_X, ESTIMATORS)), ids=lambda e: type(e).__name__)
def model(request):
    return clone(request.param)


def test_x_gives_only_length_and_dates(model):
    alone = clone(model).fit(Y[:90])
    model.fit(X[:90].mask(X[:90] > 7), Y[:90].to_numpy())
    pd.testing.assert_frame_equal(model.filter(), alone.filter())
    for fit in (model, alone):
        assert_close(fit.predict(X[92:]), alone.forecast(10)["mean"][2:])
        assert fit.score(X[90:], Y[90:]) == fit.score(Y[90:]) == alone.score(None, Y[90:])
        average = fit.forecast(8, X[92:], target="average")
        assert_close(average, alone.forecast(10, target="average")[2:])
    assert model.update(Y[90:]).n_obs_ == 100 - n_first(model)
    with pytest.raises(ValueError, match="'point', 'average'"):
        model.forecast(2, target="mean")
    options = {"start": 96, "horizons": 3, "refit_every": 4}
    with_X, without = (rolling_forecast(model, data, Y, **options)[:1] for data in (X, None))
    assert_close(with_X["forecast"], without["forecast"])


def test_missing_values(model):
    gaps = Y.index[[20, 21, 70]]
    absent = clone(model).fit(Y.drop(gaps))
    padded = Y.drop(gaps).reindex(Y.index.union(Y.index - 3).union(Y.index + 2))
    model.fit(padded)
    assert model.n_obs_ == absent.n_obs_ == 97 - n_first(model)
    assert_close(model.params_, absent.params_)
    assert_close(model.filter().drop(gaps)[3:-2], absent.filter())
    assert_close(model.forecast(3)["mean"], absent.forecast(5)["mean"][2:])
    for path in [model.filter(), model.smooth()] if hasattr(model, "smooth") else [model.filter()]:
        assert path.isna().any(axis=1).to_numpy().nonzero()[0].tolist() == [
            *range(2 + n_first(model))
        ]
    assert_close(model.predict(padded), model.fitted_values_.fillna(model.fitted_values_.mean()))


@pytest.mark.parametrize(
    ("prices", "advice"),
    [
        (MACRO["cpi"], r"fit 400 \* np.log\(y\).diff\(\), .* a year"),
        (np.log(MACRO["cpi"]).set_axis(pd.period_range("2000-01", periods=100, freq="M")), "1200"),
        (MACRO["cpi"][::-1], "put the rows oldest first and fit 400"),
        (100 + np.sin(np.arange(100) / 9), "per cent per period"),
    ],
)
def test_a_price_level_is_warned_of(model, prices, advice):
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        model.fit(prices)
    assert pd.Series(model.summary().warnings).str.contains(f"price level.*{advice}").any()


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (load_us_macro()["cpi"].pct_change(4), "year-on-year"),
        (Y + np.tile([4, 0, -3, -1], 25), "seasonal"),
    ],
)
def test_overlapping_years_and_seasons_are_warned_of(rate, message):
    with pytest.warns(DataWarning, match=message):
        UCInflation(model=1).fit(rate)


def test_overlapping_years_are_found_in_a_rate_that_is_mostly_trend():
    steps, noise = np.random.default_rng(0).standard_normal((2, 2000))
    rate = pd.Series(steps.cumsum() + 0.7 * noise)
    assert seasonality_warning(rate.to_numpy(), months=3) is None
    assert "year-on-year" in seasonality_warning(rate.rolling(4).mean().to_numpy(), months=3)


def test_rates_are_not_taken_for_prices():
    yearly = 100 * np.log(MACRO["cpi"]).diff(4)
    for rate in (yearly, 1 + Y / 400, MACRO["tbilrate"], MACRO["unemp"]):
        assert not AtkesonOhanian().fit(rate).summary().warnings


@pytest.mark.slow
@pytest.mark.parametrize("model", [UCInflation(), UCSV(vol_of_vol=1, random_state=0)])
def test_hyperinflation(model):
    """Three years in which inflation climbs to thousands of per cent, and then stops."""
    y = make_uc_inflation(1, 120, random_state=0).y + 5
    y[60:72] *= np.geomspace(2, 2000, 12)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*surprised nearly every particle")
        model.fit(y)
    for path in (model.filter(), model.smooth()):
        volatility = path["trend_volatility"] + path["gap_volatility"]
        assert volatility[66:72].min() > 30 * volatility[:50].mean()
        assert (path["trend"] - y)[100:].abs().mean() < 2
    mean, lower, upper = model.forecast(1).iloc[0]
    assert mean - 10 < lower < y[-4:].mean() < upper < mean + 10


def test_monthly_decimals_through_the_pandemic(read_reference):
    prices = read_reference("us_core_pce_monthly_v2026.csv", index_col=0).iloc[:, 0]
    y = 12 * np.log(prices["1995-01":]).diff()
    for model in (
        UCInflation(n_init=4),
        UCSV(vol_of_vol=0.2 / 3**0.5, n_draws=100, random_state=0),
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*surprised nearly every particle")
            path = model.fit(y).smooth()
        level = path["trend"] + path.get("shift", 0)
        assert 0.01 < level["2010-01":"2019-12"].mean() < 0.02
        assert level["2021-06":"2022-12"].mean() > 0.03
        assert model.forecast(1).index[0] == pd.Period("2026-06")
