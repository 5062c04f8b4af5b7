"""What both score-driven regressors must do."""

import warnings

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy import stats

from tests.helpers import TWO_ENDOGENOUS, assert_close, drifting, peer_arguments, two_endogenous
from tvpest import GaMMRegressor, IVScoreFilter
from tvpest.datasets import load_us_macro
from tvpest.exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    TvpestWarning,
    WeakInstrumentWarning,
)

pytestmark = pytest.mark.parametrize("cls", [GaMMRegressor, IVScoreFilter])


@pytest.mark.parametrize("lags", [0, 5])
def test_constant_coefficients_are_two_stage_least_squares(cls, lags):
    # The control function's standard errors equal those of 2SLS only if exactly identified.
    X, y = two_endogenous()
    for dropped in ([], ["z2"]):
        *arguments, Z = peer_arguments(X, y)
        Z = Z.drop(columns=dropped)
        peer = IV2SLS(*arguments, Z).fit(cov_type="kernel", bandwidth=lags)
        model = cls(endog=["a", "b"], instruments=Z.columns, time_varying=[], hac_lags=lags)
        model.fit(X.drop(columns=dropped), y)
        names = peer.params.index
        assert_close(model.filter()[names], np.tile(peer.params, (400, 1)))
        tolerance = 1e-6 if dropped or cls is GaMMRegressor else 0.02
        np.testing.assert_allclose(model.std_errors_[names], peer.std_errors, rtol=tolerance)


def test_an_estimated_gain_of_zero_is_two_stage_least_squares(cls):
    macro = load_us_macro()
    lags = pd.DataFrame({f"lag{i}": macro["infl"].shift(i) for i in range(1, 5)})
    X = macro[["unemp", "tbilrate"]].shift().join([macro["infl"], lags]).dropna()
    y = macro["tbilrate"][X.index]
    with pytest.warns(BoundaryWarning, match="No time variation found"):
        model = cls(endog=["infl"], instruments=lags.columns).fit(X, y)
    exogenous = X[["unemp", "tbilrate"]].assign(intercept=1.0)
    peer = IV2SLS(y.rename("y"), exogenous, X["infl"], X[lags.columns]).fit()
    assert_close(model.fitted_values_, peer.fitted_values.iloc[:, 0])
    assert model.std_errors_.isna().tolist() == (model.params_ == 0).tolist()
    assert "No time variation found" in str(model.summary())


def test_first_stage_f(cls):
    X, y = two_endogenous()
    exogenous, Z = X[["w"]].assign(intercept=1.0), X[["z1", "z2", "z3"]]

    def f_statistic(outcome, n_restrictions):
        short, long = (IV2SLS(outcome, x, None, None).fit() for x in (exogenous, exogenous.join(Z)))
        return (short.resid_ss - long.resid_ss) / n_restrictions / (long.resid_ss / 395)

    model = cls(endog=["a"], instruments=Z.columns).fit(X.drop(columns="b"), y)
    assert_close(model.first_stage_tests_["a"].statistic, f_statistic(X["a"], 3))
    # Sanderson and Windmeijer's test is of what 2SLS on the other regressor leaves.
    test = cls(**TWO_ENDOGENOUS).fit(X, y).first_stage_tests_["a"]
    assert_close(test.statistic, f_statistic(IV2SLS(X["a"], exogenous, X["b"], Z).fit().resids, 2))
    np.testing.assert_allclose(test.pvalue, stats.f.sf(test.statistic, 2, 395))


def test_fulton_fish_market(cls, read_reference):
    fish = read_reference("fulton_fish_daily.csv", index_col="date")
    X, y = fish[["log_price", "stormy"]], fish["log_quantity"]
    assert_close(cls(instruments=["stormy"]).fit(X, y).filter()["log_price"].mean(), -1.1, 0.04)
    assert_close(cls().fit(X[["log_price"]], y).filter()["log_price"].mean(), -0.55, 0.04)


@pytest.mark.slow
def test_forecast_intervals_cover_new_outcomes(cls):
    rng = np.random.default_rng(0)
    z, u, noise, drift = rng.standard_normal((4, 5000))
    slope = pd.Series(drift).ewm(alpha=0.05).mean() * 10
    X = pd.DataFrame({"x": 2 + z + u, "z": z})
    y = slope * X["x"] + u + noise
    model, hits = cls(instruments=["z"], time_varying=["x"]).fit(X[:2000], y[:2000]), []
    for first in range(2000, 5000, 10):
        rows = slice(first, first + 10)
        forecast = model.forecast(10, X[rows], level=0.8)
        hits.append(y[rows].between(forecast["lower"], forecast["upper"]).to_numpy())
        model.update(X[rows], y[rows])
    # 300 origins give a standard error of 0.023.
    assert np.abs(np.mean(hits, axis=0)[[0, 4, 9]] - 0.8).max() < 0.08


def test_weak_instruments_warn(cls):
    X, y = drifting()
    with pytest.warns(WeakInstrumentWarning, match="'x' are weak"):
        cls(endog=["x"], instruments=["z"]).fit(X[["x"]].assign(z=np.cos(np.arange(160))), y)


def test_samples_with_nothing_to_move_on_are_held_constant(cls):
    X, y = drifting()
    with pytest.warns(IdentificationWarning, match="fit y exactly"):
        assert_close(cls().fit(X, 3 + 2 * X["w"]).coef_, [0, 2, 0, 0])
    with pytest.warns(IdentificationWarning, match="5 complete rows are too few"):
        assert (cls().fit(X[["x"]][:5], y[:5]).filter().nunique() == 1).all()


@pytest.mark.parametrize("shift", [1e3, 1e6])
def test_the_level_of_y_goes_into_the_intercept(cls, shift):
    X, y = drifting()
    plain, shifted = (cls(endog="x", instruments=["z1", "z2"]).fit(X, y + c) for c in (0, shift))
    assert_close(shifted.filter() - [shift, 0, 0], plain.filter(), 1e-4)
    assert_close(shifted.std_errors_, plain.std_errors_, 1e-3)


@pytest.mark.parametrize("n", [120, 300])
def test_a_trend_in_calendar_years_is_as_good_as_a_centred_one(cls, n):
    X, y = drifting(n)
    variant = {"method": "gmm"} if cls is GaMMRegressor else {"distribution": "t"}
    for settings in ({}, variant):
        model = cls(endog="x", instruments="z1", time_varying="x", hac_lags=3, **settings)
        found = []
        for first in (0, 2000):
            years = first + np.arange(n) / 12
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*conditions are many")
                model.fit(X[["x", "z1"]].assign(t=years, t2=years**2), y)
            found.append([model.params_["x"], model.std_errors_["x"]])
        assert_close(*found, 1e-3)


def test_the_start_does_not_widen_the_intervals_of_a_trending_series(cls):
    y = np.cumsum(1 + np.random.default_rng(0).standard_normal(500))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TvpestWarning)
        forecast = cls().fit(y).forecast(1).iloc[0]
    assert 1.96 < forecast["upper"] - forecast["mean"] < 1.96 * 1.6  # a random walk's is √2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"endog": ["x"]}, "Too few instruments: 0 for the 1"),
        ({"instruments": ["z1"]}, "Too few instruments: 1 for the 3"),
        ({"endog": ["x"], "instruments": ["x"]}, "both endog and instruments"),
        ({"endog": [], "instruments": ["z1"]}, "no endogenous regressor"),
        ({"endog": [9], "instruments": [1]}, "position 9"),
        (
            {"endog": "x", "instruments": "z1", "time_varying": "z1"},
            "instrument has no coefficient",
        ),
        ({"time_varying": ["x", 0]}, "'x' twice"),
        ({"time_varying": True}, "labels or positions"),
        ({"time_varying": ["intercept"], "fit_intercept": False}, "fit_intercept is False"),
        ({"fit_intercept": "no"}, "True or False"),
        ({"hac_lags": -1}, "hac_lags"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_settings(cls, settings, message):
    with pytest.raises(ValueError, match=message):
        cls(**settings).fit(*drifting())


def test_requests_that_cannot_be_met(cls):
    X, y = drifting()
    model = cls(time_varying=["x"]).fit(X[:150], y[:150])
    for call, message in [
        (lambda: model.forecast(3), "pass X"),
        (lambda: model.forecast(3, X[150:]), "X has 10 rows"),
        (lambda: model.forecast(3, X[:3]), "dated after the sample"),
        (lambda: model.forecast(10**9), "the limit is 2 GiB"),
        (lambda: model.forecast(X[150:]), "as X="),
        (lambda: model.conf_int(95), "such as 0.95"),
        (lambda: model.filter(X), "y is required"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(TvpestWarning, match="units of the training data"):
        assert np.isfinite(model.filter(X * 1e6, y)).all(axis=None)
    with pytest.warns(TvpestWarning, match="Did you mean 0.95"):
        model.conf_int(0.05)
