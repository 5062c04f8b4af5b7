"""Iterated and direct forecasts, against other libraries, closed forms and plain simulations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal, stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.tsa.api import ARDL, AutoReg

from tests.helpers import assert_close
from tvpest import IVScoreFilter, LaggedRegressor, MarkovSwitchingRegression, TVPRegression
from tvpest._inference.lags import LagLinks
from tvpest.datasets import load_us_macro
from tvpest.exceptions import ConvergenceWarning
from tvpest.iv._score.fit.bootstrap import resample
from tvpest.regimes._switching.fit.maximum import draw_sample

MACRO = load_us_macro()[1:]
INFLATION, UNEMPLOYMENT = MACRO["infl"], MACRO[["unemp"]]
pytestmark = pytest.mark.filterwarnings("ignore::tvpest.exceptions.MisspecificationWarning")


def autoregression(n, seed, coefficient=0.7):
    shocks = np.random.default_rng(seed).standard_normal(n)
    return pd.Series(signal.lfilter([1], [1, -coefficient], shocks))


def assert_distribution(predictive, paths):
    """Within four standard errors of the plain simulation, which has fewer paths."""
    margin = 4 / np.sqrt(len(paths))
    assert (np.abs(predictive.mean() - paths.mean(axis=0)) < 1.5 * margin * paths.std(axis=0)).all()
    for q in (0.05, 0.5, 0.95):
        shares = (paths <= predictive.quantile(q).to_numpy()).mean(axis=0)
        assert np.abs(shares - q).max() < 1.3 * margin * np.sqrt(q * (1 - q))


@pytest.mark.parametrize("lags", [1, 4, [1, 4]])
def test_least_squares_is_autoreg(lags):
    ours = LaggedRegressor(y_lags=lags).fit(INFLATION).forecast(12)
    theirs = AutoReg(INFLATION, lags).fit().get_prediction(len(MACRO), len(MACRO) + 11)
    assert_close(ours["mean"], theirs.predicted_mean)
    assert_close(ours[["lower", "upper"]], theirs.conf_int())


@pytest.mark.parametrize("inner", [None, LinearRegression()])
def test_with_regressors_it_is_ardl(inner):
    X, y, later = UNEMPLOYMENT[:-8], INFLATION[:-8], UNEMPLOYMENT[-8:]
    ours = LaggedRegressor(inner, y_lags=2, x_lags=[0, 1, 2]).fit(X, y).forecast(8, later)
    theirs = ARDL(y, 2, X, 2).fit().get_prediction(len(y), len(y) + 7, exog_oos=later)
    assert_close(ours["mean"], theirs.predicted_mean)
    if inner is None:
        assert_close(ours[["lower", "upper"]], theirs.conf_int())


@pytest.mark.parametrize("target", ["point", "average"])
def test_the_closed_form_is_that_of_its_paths(target):
    inner = TVPRegression(time_varying=["intercept"], ar_order=1)
    predictive = (
        LaggedRegressor(inner, y_lags=[2, 3]).fit(INFLATION).forecast_distribution(7, target=target)
    )
    assert_distribution(predictive, predictive.sample(40_000, random_state=1))


def test_missing_last_outcomes_are_simulated_too():
    model = LaggedRegressor(y_lags=2).fit(INFLATION[:-2])
    expected = model.forecast(6)[2:]
    ragged = LaggedRegressor(y_lags=2).fit(INFLATION.mask(INFLATION.index > "2009Q1"))
    assert_close(ragged.forecast(4), expected)
    paths = model.forecast_distribution(6).sample(40_000, random_state=1)[:, 2:]
    assert_distribution(
        ragged.forecast_distribution(4, target="average"), paths.cumsum(axis=1) / range(1, 5)
    )
    for target in ("point", "average"):
        direct = LaggedRegressor(strategy="direct", max_horizon=6, target=target)
        expected = direct.fit(INFLATION[:-2]).forecast(6)["mean"][2:]
        assert_close(
            direct.fit(INFLATION.mask(INFLATION.index > "2009Q1")).forecast(4)["mean"], expected
        )


def test_drifting_coefficients_are_fed_back_with_the_outcomes():
    y = INFLATION[:"1980Q1"]
    model = LaggedRegressor(TVPRegression(time_varying=["y_lag1"], drift=25)).fit(y)
    band = model.confidence_bands()["y_lag1"].iloc[-1]
    state = (
        model.estimator_._state.walks.covariance()[0, 0]
        * model.estimator_._model.units.coef[1] ** 2
    )
    assert 0 < state**0.5 < np.ptp(band) / 2
    rng, n = np.random.default_rng(1), 40_000
    slope, paths = rng.normal(model.coef_[0], state**0.5, n), [np.full(n, y.iloc[-1])]
    for _ in range(6):
        paths.append(rng.normal(model.intercept_ + slope * paths[-1], model.noise_variance_**0.5))
        slope = rng.normal(slope, model.state_variance_["y_lag1"] ** 0.5)
    predictive, paths = model.forecast_distribution(6), np.column_stack(paths[1:])
    assert_distribution(predictive, paths)
    plug_in = y.iloc[-1]
    for _ in range(6):
        plug_in = model.intercept_ + model.coef_[0] * plug_in
    assert predictive.mean().iloc[-1] > 1.2 * plug_in
    with pytest.warns(ConvergenceWarning, match="explosive"):
        model.forecast(40)


@pytest.fixture(scope="module")
def switching():
    rng, y, regime = np.random.default_rng(0), [0.0], 0
    for _ in range(400):
        regime = regime if rng.random() < 0.9 else 1 - regime
        y.append(rng.normal([-1, 2][regime] + [0.8, -0.3][regime] * y[-1], [0.5, 1][regime]))
    inner = MarkovSwitchingRegression(time_varying=["intercept", "y_lag1"], random_state=0)
    return LaggedRegressor(inner).fit(pd.Series(y)), y[-1]


def test_regimes_are_fed_back_with_the_outcomes(switching):
    (model, last), rng, n = switching, np.random.default_rng(1), 40_000
    regimes = (rng.random(n) < model.filter()["regime_1"].iloc[-1]).astype(int)
    paths, moves = [np.full(n, last)], np.asarray(model.transition_matrix_)
    sigma = model.params_[["sigma[0]", "sigma[1]"]].to_numpy()
    for _ in range(5):
        regimes = (rng.random(n) < moves[regimes, 1]).astype(int)
        centre = model.regime_intercept_[regimes] + model.regime_coef_[regimes, 0] * paths[-1]
        paths.append(rng.normal(centre, sigma[regimes]))
    assert_distribution(model.forecast_distribution(5), np.column_stack(paths[1:]))


def test_a_nonlinear_pipeline_is_evaluated_on_every_path():
    rng, y = np.random.default_rng(0), [0.0]
    for _ in range(300):
        y.append(2 * np.cos(y[-1]) + rng.standard_normal())
    inner = make_pipeline(FunctionTransformer(np.cos), TVPRegression(time_varying=[]))
    model, paths = LaggedRegressor(inner).fit(y), [np.full(40_000, y[-1])]
    for _ in range(4):
        centre = model.intercept_ + model.coef_[0] * np.cos(paths[-1])
        paths.append(rng.normal(centre, model.noise_variance_**0.5))
    assert_distribution(model.forecast_distribution(4), np.column_stack(paths[1:]))


def test_a_forests_intervals_are_as_wide_as_its_errors():
    y = autoregression(1400, 0)
    model = LaggedRegressor(RandomForestRegressor(20, random_state=0), y_lags=2).fit(y[:400])
    errors = y[400:] - model.predict_one_step(y[400:])
    assert model.residuals_.std() < 0.6 * errors.std()
    assert model.forecast_distribution(1).std().iloc[0] == pytest.approx(errors.std(), rel=0.1)


@pytest.mark.parametrize("target", ["point", "average"])
def test_a_direct_forecast_is_the_textbook_regression(target):
    model = LaggedRegressor(y_lags=2, x_lags=1, strategy="direct", max_horizon=4, target=target)
    found = model.fit(UNEMPLOYMENT, INFLATION).forecast(4, target=target).iloc[-1]
    known = sm.add_constant(UNEMPLOYMENT.assign(now=INFLATION, before=INFLATION.shift()))
    outcome = INFLATION.rolling(4 if target == "average" else 1).mean().shift(-4)
    fit = sm.OLS(outcome, known, missing="drop").fit()
    margin = stats.norm.ppf(0.975) * np.sqrt(fit.ssr / fit.nobs)
    assert_close(found, fit.predict(known[-1:]).iloc[0] + margin * np.array([0, -1, 1]))
    assert model.estimators_[4].cov == "hac"


@pytest.mark.parametrize("fitted_to", ["point", "average"])
def test_direct_paths_have_the_dependence_of_the_errors(fitted_to):
    y = autoregression(20_000, 0)
    direct = LaggedRegressor(strategy="direct", max_horizon=4, target=fitted_to).fit(y)
    for target in ("point", "average"):
        ours, theirs = (
            one.forecast_distribution(4, target=target)
            for one in (direct, LaggedRegressor().fit(y))
        )
        assert_close(ours.std(), theirs.std(), 0.02)
        assert_close(ours.log_density(1.0), theirs.log_density(1.0), 0.05)


def test_overlapping_errors_do_not_pass_for_drift():
    y, level = autoregression(1200, 0), TVPRegression(time_varying=["intercept"])
    model = LaggedRegressor(level, strategy="direct", max_horizon=4).fit(y)
    truth = np.sqrt(np.cumsum(0.49 ** np.arange(4)))
    assert_close(model.forecast_distribution(4).std(), truth, 0.06)
    assert model.estimators_[4].state_variance_["intercept"] < 0.01
    assert level.fit(y.shift(4).to_frame("lag"), y).state_variance_["intercept"] > 0.3


def test_the_bootstrap_makes_the_lags_again():
    rng = np.random.default_rng(0)
    x = 3 + 10 * autoregression(300, 1)
    shocks = (0.1 + 0.05 * np.sin(np.arange(300) / 30)) * x + rng.standard_normal(300)
    y = pd.Series(signal.lfilter([1], [1, -0.5], shocks)).mask(x.index == 100)
    model = LaggedRegressor(IVScoreFilter(endog=["x"]), instrument_lags={"x": 2})
    inner = model.fit(x.to_frame("x"), y).estimator_
    likelihood, point, units = inner._likelihood(), inner._estimation.point, inner._model.units
    drawn = resample(likelihood, point, np.random.SeedSequence(0), inner._lags())
    design = drawn.design
    rows = np.flatnonzero(design.observed[2:] & design.observed[1:-1] & design.observed[:-2]) + 2
    X, Z, outcomes = design.X * units.X, design.Z * units.Z, design.y * units.y
    assert not np.allclose(design.y, likelihood.design.y, atol=0.1)
    assert_close(X[rows, 2], outcomes[rows - 1])
    assert_close(Z[rows, 1:], np.column_stack([outcomes[rows - 1], X[rows - 1, 1], X[rows - 2, 1]]))
    # The fit's own first stage and filter leave its own errors, up to their signs.
    same = type(drawn)(design, likelihood.first_stage, likelihood.spec)
    assert_close(np.abs(same.lagged.controls), np.abs(likelihood.lagged.controls), 1e-6)
    late = (one.run(point).errors[one.counted][-20:] for one in (same, likelihood))
    assert_close(*map(np.abs, late), 1e-2)
    assert model.confidence_bands(n_boot=5).notna().all(axis=None)


def test_the_test_of_regimes_makes_the_lags_again(switching):
    inner = switching[0].estimator_
    design, lags = inner._fitted_design().trimmed(), LagLinks(inner._roles.lag_links())
    drawn = draw_sample(inner._model, design, lags, np.random.SeedSequence(0))
    assert_close(drawn.X[1:, 1], drawn.y[:-1])
    again = MarkovSwitchingRegression(time_varying=["intercept", 0], random_state=0)
    assert_close(again.fit(drawn.X[:, 1:], drawn.y).regime_coef_, inner.regime_coef_, 0.15)
    assert switching[0].n_regimes_test(4).pvalue == 0.2
