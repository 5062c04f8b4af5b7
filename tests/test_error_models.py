"""Autoregressive errors, GARCH, Student-t noise and a moving first stage, in drifting models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch import arch_model
from arch.data import nasdaq, sp500
from scipy import signal, stats

from benchmarks.false_movement_designs import autoregression, draw, garch
from tests import twins
from tests.helpers import assert_close, finite_differences, two_endogenous
from tvpest import GaMM, GaMMRegressor, IVScoreFilter, LinearIV, TVPRegression
from tvpest._data.design import Design
from tvpest._inference.first_stage import MovingFirstStage
from tvpest._inference.volatility import GarchFit
from tvpest.datasets import make_drift
from tvpest.exceptions import MisspecificationWarning, WeakInstrumentWarning
from tvpest.gmm._gamm.fit.criteria import EfficientGMM, Prediction
from tvpest.gmm._gamm.model.linear import LinearSample
from tvpest.iv._score.fit.bootstrap import resample

ROLES = {"endog": ["x"], "instruments": ["z"]}
BOTH = {"ar_order": 1, "volatility": "garch"}
DRIFTING = [IVScoreFilter, GaMMRegressor, TVPRegression]
X, Y, _ = draw(4, 1, "cycle", 300)
Y[[40, 41, 200]] = np.nan
COLUMNS, Z = (np.column_stack([np.ones(300), X[name]]) for name in "xz")
FITTED = Z @ np.linalg.lstsq(Z[Y.notna()], COLUMNS[Y.notna()], rcond=None)[0]
U = X["x"].to_numpy() - FITTED[:, 1]


def reported(model, moving="x"):
    p = model.params_
    return {
        "mean": p[["intercept", "x"]].to_numpy(),
        "gain": np.array([0, p[f"gain[{moving}]"]]),
        "persistence": p[f"persistence[{moving}]"],
        "ar": p["ar1"],
        "lagged_control": p["control_lag1[x]"],
        **p[["volatility_gain", "volatility_persistence"]],
    }


@pytest.mark.parametrize("distribution", ["normal", "t"])
@pytest.mark.parametrize("rule", ["explicit", "implicit"])
def test_the_score_filter_equals_its_twin(distribution, rule):
    model = IVScoreFilter(**ROLES, **BOTH, distribution=distribution, update_rule=rule).fit(X, Y)
    p, found, df = reported(model), model.filter(), model.params_.get("error_df", np.inf)
    p |= {"control": model.params_["control[x]"], "scale": model.params_["error_scale"], "df": df}
    p["gain"] /= np.mean(X["x"][Y.notna()] ** 2)
    first = (found["sigma"].iloc[0] / p["scale"]) ** 2
    path, scales, errors = twins.differenced_filter(
        Y.to_numpy(), COLUMNS, U, model.initial_coef_, first, p, implicit=rule == "implicit"
    )
    assert min(p["gain"][1], p["volatility_gain"], p["ar"]) > 0.01
    assert_close(found, np.column_stack([path, scales]))
    assert_close(model.log_density(X, Y), stats.t.logpdf(errors, df, scale=scales))
    assert_close(model.log_likelihood_, np.nansum(model.log_density(X, Y)))


@pytest.mark.parametrize("rule", ["explicit", "implicit"])
def test_gamm_equals_its_twin(rule):
    model = GaMMRegressor(**ROLES, **BOTH, time_varying=["x"], update_rule=rule).fit(X, Y)
    p, found, units = reported(model, "all"), model.filter(), model._model.units
    p |= {"control": model._model.control[0] * units.coef[1], "scale": model._model.scale * units.y}
    usable = (Y + Y.shift()).notna().to_numpy()
    z, x, fitted = (part - p["ar"] * np.roll(part, 1, axis=0) for part in (Z, COLUMNS, FITTED))
    projection = z @ np.linalg.lstsq(z[usable], x[usable, 1], rcond=None)[0]
    direction = np.outer(projection / np.mean(projection[usable] ** 2), [0, 1])
    first = (found["sigma"].iloc[0] / p["scale"]) ** 2
    path, scales, _ = twins.differenced_filter(
        Y.to_numpy(), COLUMNS, U, p["mean"], first, p, (direction, fitted), rule == "implicit"
    )
    assert p["gain"][1] > 0
    assert_close(found, np.column_stack([path, scales]))


@pytest.mark.parametrize("settings", [{}, {"distribution": "t", "update_rule": "implicit"}])
def test_the_score_filters_gradient_with_every_option(settings):
    options = {"ar_order": 2, "volatility": "garch", "first_stage": "moving"} | settings
    likelihood = IVScoreFilter(**ROLES, **options).fit(X, Y)._likelihood()
    point = np.array([0.3, 0.8, 0.5, -0.2, 0.1, 0.5, 0.2, 0.05, 0.3, 0.9, 0.7, 0.1, 0.8, -1, 0.2])
    point[-1] *= bool(settings)
    free = slice(None if settings else -1)
    expected = finite_differences(
        lambda p: likelihood.value(np.append(p, point[len(p) :])), point[free]
    )
    assert_close(likelihood(point).gradient[free], expected, 1e-5)


def test_gamms_gradients_under_the_implicit_rule_and_weights():
    rows, y = two_endogenous(drift=1.5)
    roles = {"endog": ["a", "b"], "instruments": ["z1", "z2", "z3"]}
    fitted = GaMMRegressor(**roles, structure="diagonal", order=(1, 2)).fit(rows, y)
    model, layout = fitted._model, fitted._estimation.layout
    design, variances = model.units.divide(fitted._fitted_design()), np.linspace(0.5, 2, len(y))
    sample = LinearSample(design, model.first_stage, model.moving, model.steering, variances, True)
    dynamics = layout.start(0.1, 0.8) + np.linspace(0.001, 0.01, layout.size)
    anchor = sample.run(model.mean, layout.unpack(dynamics / 2))
    start = np.append(model.mean, dynamics)
    for criterion, point in [
        (Prediction(sample, layout), dynamics),
        (Prediction(sample, layout, anchor), dynamics),
        (EfficientGMM(sample, layout, start, 2, sample.root), start),
    ]:
        expected = finite_differences(lambda p, c=criterion: c(p).value, point)
        assert_close(criterion(point).gradient, expected, 1e-5)


def test_a_bootstrap_sample_has_the_fits_own_errors_up_to_their_signs():
    model = IVScoreFilter(**BOTH, time_varying=[]).fit(X[["x"]], Y)
    likelihood, point = model._likelihood(), model._estimation.point
    drawn = resample(likelihood, point, np.random.SeedSequence(0))
    before, after = (one.run(point).errors[one.counted] for one in (likelihood, drawn))
    assert_close(np.abs(after), np.abs(before))
    assert 0.4 < np.mean(before * after > 0) < 0.6


@pytest.fixture(scope="module")
def adaptive():
    rng = np.random.default_rng(0)
    x, slope = rng.normal(1, 1, 200), autoregression(0.3 * rng.standard_normal(200), 0.9)
    errors = autoregression(garch(0.8 * rng.standard_t(5, 200), 0.4, 0.55), 0.6)
    y = pd.Series(1 + (2 + slope) * x + errors)
    y[[30, 31]] = np.nan
    options = {"time_varying": ["x"], "mean_reverting": True, "distribution": "t"}
    model = TVPRegression(**options, **BOTH).fit(pd.DataFrame({"x": x}), y)
    p = model.params_
    left = (y - p["intercept"] - p["x"] * x).to_numpy()
    walk = p[["state_variance[x]"]].to_numpy(), p[["persistence[x]"]].to_numpy()
    noise = p[["noise_variance", "ar1", "volatility_gain", "volatility_persistence", "error_df"]]
    assert (noise > 0).all()
    return model, x, left, twins.adaptive_kalman(left, x[:, None], *walk, *noise)


def test_the_kalman_filter_equals_its_twin(adaptive):
    model, _, _, (path, predicted, _) = adaptive
    assert_close(model.filter()["x"], model.params_["x"] + path[:, 0])
    assert_close(model.filter()["sigma"], np.sqrt(predicted))


def test_the_smoother_is_the_conditional_mean_given_the_effective_variances(adaptive):
    (model, x, left, (_, _, effective)), lags = adaptive, np.subtract.outer(range(200), range(200))
    p, seen = model.params_, ~np.isnan(left)
    slopes = (
        p["state_variance[x]"] / (1 - p["persistence[x]"] ** 2) * p["persistence[x]"] ** abs(lags)
    )
    shocks = effective + np.eye(200)[0] * p["noise_variance"] * p["ar1"] ** 2 / (1 - p["ar1"] ** 2)
    carried = np.tril(p["ar1"] ** abs(lags))
    cov = (np.outer(x, x) * slopes + carried * shocks @ carried.T)[np.ix_(seen, seen)]
    weights = np.linalg.solve(cov, (slopes * x)[:, seen].T).T
    assert_close(model.smooth()["x"], p["x"] + weights @ left[seen], 1e-7)

    # The band adds the error of the means, which are generalised least squares.
    columns = np.column_stack([x, np.ones(200)])[seen]
    exposure = [1, 0] - weights @ columns
    variance = slopes.diagonal() - np.sum(weights * (slopes * x)[:, seen], axis=1)
    variance += np.sum(exposure @ model.cov_params_.iloc[:2, :2].to_numpy() * exposure, axis=1)
    lower, upper = model.confidence_bands(0.9, smoothed=True)["x"].to_numpy().T
    assert_close((upper - lower) / 2, stats.norm.ppf(0.95) * np.sqrt(variance), 1e-7)


def test_a_mean_reverting_level_is_statsmodels():
    rng = np.random.default_rng(1)
    y = 3 + autoregression(rng.standard_normal(600), 0.9) + 2 * rng.standard_normal(600)
    model = TVPRegression(mean_reverting=True).fit(y)
    p = model.params_
    peer = sm.tsa.UnobservedComponents(
        y - model.params_["intercept"], irregular=True, autoregressive=1
    )
    ours = p[["noise_variance", "state_variance[intercept]", "persistence[intercept]"]].to_numpy()
    same = peer.smooth(ours)
    assert_close(model.log_likelihood_, same.llf)
    assert_close(model.filter()["intercept"], p["intercept"] + same.filtered_state[0])
    assert_close(model.forecast_distribution(9).std(), same.get_forecast(9).se_mean, 1e-7)
    assert (np.abs(peer.fit(disp=False).params - ours) < 0.4 * model.std_errors_.iloc[1:]).all()


def test_a_given_drift():
    data = make_drift(intercept_lambda=8, slope_lambda=8, random_state=0)
    unbiased = TVPRegression(method="median_unbiased").fit(data.X, data.y)
    given = TVPRegression(drift=unbiased.params_["lambda"]).fit(data.X, data.y)
    assert unbiased.params_["lambda"] > 0
    assert_close(given.filter(), unbiased.filter(), 1e-5)
    assert_close(given.state_variance_, unbiased.state_variance_, 1e-6)
    still, plain = TVPRegression(drift=0).fit(data.X, data.y), LinearIV().fit(data.X, data.y)
    assert_close(still.smooth(), np.tile(plain.params_, (len(data.y), 1)))


def test_garch_is_archs():
    errors = garch(np.random.default_rng(0).standard_normal(5000), 0.1, 0.85)
    found = GarchFit(errors, np.ones(5000, dtype=bool))
    peer = arch_model(errors, mean="Zero").fit(disp="off")
    alpha, beta = peer.params[["alpha[1]", "beta[1]"]]
    assert_close(found.garch[:2], [alpha, alpha + beta], 2e-3)
    assert np.linalg.norm(found.influence()[:, 0]) == pytest.approx(
        peer.std_err["alpha[1]"], rel=0.1
    )


def test_a_moving_first_stage_is_a_kalman_filter_at_its_likeliest_drift():
    rows = draw(7, 0)[0]
    columns, instruments = (np.column_stack([np.ones(250), rows[name]]) for name in "xz")
    design = Design(np.zeros(250), columns, instruments, [1], np.ones(250, dtype=bool))
    found = MovingFirstStage.fit(design)
    assert found.drift[0, 0] == 0
    centred, size = rows[["z"]] - rows["z"].mean(), 250 * np.sqrt(found.drift[0, 1])
    fits = {
        k: TVPRegression(time_varying=["z"], drift=k * size).fit(centred, rows["x"])
        for k in (0.5, 1, 2)
    }
    assert max(fits, key=lambda k: fits[k].log_likelihood_) == 1
    predictions = found.instrument(design)[0].Z[:, 1]
    assert_close(predictions[100:], fits[1].fitted_values_[100:], 2e-3)  # once starts are forgotten


@pytest.mark.parametrize("cls", [IVScoreFilter, TVPRegression])
def test_a_moving_first_stage_does_not_follow_its_own_persistent_errors(cls):
    z, shocks, noise = np.random.default_rng(0).standard_normal((3, 1000))
    u, model = autoregression(shocks, 0.9), cls(**ROLES, time_varying=[], first_stage="moving")
    rows = pd.DataFrame({"x": z + u, "z": z})
    assert model.fit(rows, rows["x"] + 0.8 * u + noise).params_["x"] == pytest.approx(1, abs=0.2)
    with pytest.warns(WeakInstrumentWarning):
        model.fit(rows.assign(x=u), 1.8 * u + noise)


def test_the_long_run_scale_stays_near_those_of_the_sample():
    for seed in range(12):
        model = IVScoreFilter(**ROLES, **BOTH).fit(*draw(4, seed, "break")[:2])
        assert model.params_["error_scale"] > 0.5 * np.exp(np.log(model.filter()["sigma"]).mean())


@pytest.mark.parametrize("cls", DRIFTING)
def test_forecasts_follow_the_volatility_of_the_control_term(cls):
    z, u, noise = np.random.default_rng(0).standard_normal((3, 800))
    sizes = np.repeat([4, 1], 400)
    rows = pd.DataFrame({"x": 4 * z + sizes * u, "z": z})
    y = rows["x"] + sizes * (0.8 * u + 0.6 * noise)
    model = cls(**ROLES, time_varying=[], volatility="garch").fit(rows, y)
    assert model.forecast_distribution(1, rows[:1]).std().iloc[0] == pytest.approx(1, abs=0.3)


def test_a_large_instrument_does_not_throw_gamm():
    model = GaMMRegressor(**ROLES, time_varying=["x"]).fit(*draw(1, 0, "cycle")[:2])
    row = pd.DataFrame({"x": [0.0, 0.0], "z": [100.0, 0.0]})
    assert abs(np.diff(model.filter(row, [50.0, 0.0])["x"])[0]) < 1  # the error ÷ z is 0.5


@pytest.mark.parametrize(
    ("row", "settings", "message"), [(1, {}, "row 1, "), (199, {"ar_order": 1}, "ends in")]
)
def test_outliers_that_student_t_noise_cannot_take_up(row, settings, message):
    x, noise = np.random.default_rng(0).standard_normal((2, 200))
    with pytest.warns(MisspecificationWarning, match=message):
        TVPRegression(distribution="t", time_varying=["intercept"], **settings).fit(
            x[:, None], x + noise + 40 * (np.arange(200) == row)
        )


def test_a_given_drift_is_not_reported_as_an_estimate():
    model = TVPRegression(drift=5).fit(X, Y)
    assert model.std_errors_.filter(like="state_variance").isna().all()
    assert "lambda fixed at 5" in str(model.summary())
    with pytest.raises(ValueError, match="Too few rows"):
        TVPRegression(drift=0, ar_order=1).fit(Y.where(np.arange(300) % 2 == 0))


@pytest.mark.parametrize("cls", DRIFTING)
def test_the_errors_parameters_are_recovered(cls):
    rng = np.random.default_rng(2)
    z, u, shocks = rng.standard_normal((3, 4000))
    x, errors = z + u, autoregression(garch(shocks, 0.1, 0.85), 0.6)
    model = cls(**ROLES, **BOTH, time_varying=[]).fit(
        pd.DataFrame({"x": x, "z": z}), x + 0.8 * u + errors
    )
    truth = {
        "x": 1,
        "ar1": 0.6,
        "control_lag1[x]": -0.48,
        "volatility_gain": 0.1,
        "volatility_persistence": 0.95,
    }
    truth = pd.Series(truth).filter(model.params_.index)
    assert ((model.params_ - truth) / model.std_errors_)[truth.index].abs().lt(3).all()
    assert (model.std_errors_[truth.index] < 0.03).all()


@pytest.mark.parametrize("cls", DRIFTING)
def test_forecasts_of_autoregressive_errors_have_a_closed_form(cls):
    y = pd.Series(
        2 + signal.lfilter([1], [1, -0.5, -0.2], np.random.default_rng(3).normal(size=300))
    )
    y.iloc[-1] = np.nan
    model = cls(ar_order=2, time_varying=[]).fit(y)
    mean, *ar = model.params_[["intercept", "ar1", "ar2"]]
    scale = cls(ar_order=2, time_varying=[]).fit(y[:-1]).forecast_distribution(1).std().iloc[0]
    peer = (
        sm.tsa.ARIMA(y - mean, order=(2, 0, 0), trend="n").smooth([*ar, scale**2]).get_forecast(6)
    )
    predictive = model.forecast_distribution(6)
    assert_close(predictive.mean(), mean + peer.predicted_mean, 1e-7)
    assert_close(predictive.std(), peer.se_mean, 1e-7)


@pytest.mark.parametrize("cls", DRIFTING)
def test_a_forecasts_variance_returns_to_its_long_run_level(cls):
    y = garch(np.random.default_rng(4).standard_normal(1500), 0.1, 0.85)
    y[-3:] = [4, -5, 4]
    model = cls(volatility="garch", time_varying=[]).fit(y)
    variances = model.forecast_distribution(12).std().to_numpy() ** 2
    decay = model.params_["volatility_persistence"] ** np.arange(12)
    long_run = model.filter(np.full(2000, np.nan))["sigma"].iloc[-1] ** 2
    assert variances[0] > 3 * long_run
    np.testing.assert_allclose(variances, long_run + decay * (variances[0] - long_run), rtol=0.02)


def test_student_t_noise_ignores_a_pair_of_outliers():
    rng = np.random.default_rng(5)
    x, level = rng.standard_normal((204, 1)), np.cumsum(0.05 * rng.standard_normal(204))
    y = level + x[:, 0] + 0.6 * rng.standard_normal(204)
    model = TVPRegression(distribution="t").fit(x[:200], y[:200] + np.pad([-40, 38], (198, 0)))
    assert np.abs(model.predict(x[200:]) - level[200:] - x[200:, 0]).max() < 1


def market_model(theta, X):
    return X[:, 1] - theta[0] - theta[1] * X[:, 0]


@pytest.mark.parametrize(
    "model",
    [
        IVScoreFilter(),
        GaMMRegressor(time_varying=["mkt"]),
        GaMM(
            market_model, {"intercept": 0.0, "mkt": 1.0}, instruments=["mkt"], time_varying=["mkt"]
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_crisis_does_not_throw_the_nasdaqs_beta(model):
    market, index = (
        100 * source.load()["Adj Close"].pct_change().dropna() for source in (sp500, nasdaq)
    )
    data = (
        [pd.DataFrame({"mkt": market, "y": index})]
        if isinstance(model, GaMM)
        else [market.to_frame("mkt"), index]
    )
    model.fit(*(part[:"2007"] for part in data))
    assert model.filter(*(part["2008":"2010"] for part in data))["mkt"].between(0.5, 1.5).all()


@pytest.mark.parametrize("cls", [IVScoreFilter, GaMMRegressor])
def test_a_huge_regressor_moves_its_coefficient_no_further_than_its_own_row_asks(cls):
    model = cls(time_varying=["x"], fit_intercept=False).fit(X[["x"]], Y)
    mean, _, persistence = model.params_.iloc[:3]
    before, after = model.filter(pd.DataFrame({"x": [500.0, 1]}), [1500.0, 1])["x"]
    assert_close(after, mean + persistence * (before - mean) + (3 - before))


@pytest.mark.parametrize("products", [False, True])
def test_a_lag_as_the_instrument_gives_gamm_no_gain(products):
    def moments(theta, X):
        error = X[:, 2] - theta[0] - theta[1] * X[:, 0]
        return np.column_stack((error, error * X[:, 1]))

    rows, y, _ = draw(8, 0, n=30_000)
    if products:
        model = GaMM(moments, {"intercept": 0.0, "x": 0.0}).fit(rows.assign(y=y))
    else:
        model = GaMMRegressor(**ROLES).fit(rows, y)
    assert not model.params_["gain[all]"] > 2 * model.std_errors_["gain[all]"]
    assert model.params_["gain[all]"] < 0.008  # the uncorrected criterion has 0.017


def test_a_random_walks_start_costs_the_j_test_no_degree_of_freedom():
    y = np.random.default_rng(0).standard_normal(400)
    model = GaMMRegressor(random_walk=True, method="gmm").fit(y + 0.2 * np.cumsum(y) - 0.2 * y)
    assert model.j_test_.df == 1
    assert not model.summary().warnings


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (IVScoreFilter(ar_order=25), "the limit is 24"),
        (GaMMRegressor(volatility="arch"), "volatility must be one of"),
        (GaMMRegressor(update_rule="exact"), "update_rule must be one of"),
        (TVPRegression(first_stage=True), "first_stage must be one of"),
        (TVPRegression(drift=-1), "drift must be None, or a lambda"),
        (TVPRegression(drift=5, method="median_unbiased"), "neither drift nor"),
        (IVScoreFilter(ar_order=2), "ar_order=2 needs 5 complete ones"),
    ],
)
def test_bad_arguments(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X[["x"]], Y.mask(Y.index % 3 == 0))
