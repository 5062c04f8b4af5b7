import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import least_squares
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tests.helpers import assert_close
from tvpest import ControlFunctionIV, LinearIV
from tvpest._data.design import Design
from tvpest.datasets import make_control_function
from tvpest.exceptions import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    WeakInstrumentWarning,
)
from tvpest.iv._control.fit import stages as _control_stages
from tvpest.iv._control.fit.stages import SecondStage, fit_weighted_first_stage
from tvpest.iv._control.model.volatility import Window

ROLES = {"endog": ["x"], "instruments": ["z"]}
TIME = np.arange(1000) / 1000


def fit(data, **settings):
    return ControlFunctionIV(**ROLES, **settings).fit(data.X, data.y)


def shocks_of(model, X, **options):
    """Rebuilt from the public path, for a model with neither instruments nor an intercept."""
    return X["x"] / model.smooth(**options)["volatility[x]"]


def two_regressors(n, seed, persistence=0.0):
    a, b, c, z, u = np.random.default_rng(seed).standard_normal((5, n))
    time = np.arange(n) / n
    u *= 0.5
    for t in range(n):
        u[t] += (0.6 + persistence * u[t - 1] * a[t - 1] * (t > 0)) * a[t] + 0.5 * b[t]
    first = (4 - 3.5 * time) * (0.96 * a + 0.28 * b) + 0.5 * c + 0.3 * z
    second = (2 + 1.5 * np.cos(7 * time)) * (0.28 * a + 0.96 * b)
    X = pd.DataFrame({"a": first, "c": c, "b": second, "z": z})
    return X, 1 + first - 2 * second + c + u


def test_case_1_is_least_squares_on_the_smoothed_shocks():
    data = make_control_function(random_state=0)
    X = data.X[["x"]]
    model = ControlFunctionIV(fit_intercept=False).fit(X, data.y)
    assert_close(model.params_, sm.OLS(data.y, X.assign(e=shocks_of(model, X))).fit().params)
    assert model.first_stage_tests_ == {}
    again = clone(model).set_params(bandwidth=model.bandwidth_).fit(X, data.y)
    assert_close(again.cov_params_, model.cov_params_)


def test_case_2_minimises_the_papers_criterion():
    data = make_control_function(2, control_persistence=0.3, random_state=0)
    X, x, y = data.X[["x"]], data.X["x"], data.y
    model = ControlFunctionIV(fit_intercept=False, case=2).fit(X, y)
    shocks = shocks_of(model, X)

    def loadings(slope, control, persistence):
        products = (y - slope * x) * shocks
        return control + persistence * products.shift().fillna(products.mean())

    found = least_squares(lambda p: y - p[0] * x - loadings(*p) * shocks, np.zeros(3), ftol=1e-14)
    assert_close(model.params_, found.x, 1e-5)
    assert_close(model.smooth()["control[x]"], loadings(*model.params_))
    assert model.endogeneity_test_.df == 2


@pytest.mark.parametrize("case", [1, 2])
def test_influence_is_near_the_derivative_in_a_rows_weight(case):
    n = 3000
    X, y = two_regressors(n, 0, persistence=0.3 * (case == 2))
    ones = np.ones((n, 1))
    regressors, Z = np.hstack([ones, X[["a", "c", "b"]]]), np.hstack([ones, X[["c", "z"]]])
    design = Design(y, regressors, Z, [1, 3], np.ones(n, bool))

    def stage(weights):
        window = Window(np.arange(n), 400, weights)
        return SecondStage(design, fit_weighted_first_stage(design, window), window, case)

    point, rows = stage(None).fit()[0], np.arange(25, n, 100)
    slopes = [(stage(1 + 0.05 * (np.arange(n) == row)).fit()[0] - point) / 0.05 for row in rows]
    errors = stage(None).influence(point)[rows] - slopes
    assert (np.linalg.norm(errors, axis=0) < 0.25 * np.linalg.norm(slopes, axis=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "n_periods", "volatility"),
    [
        (1, 200, None),
        (2, 200, None),
        (1, 1000, 2.6 + 2 * np.sin(20 * np.pi * TIME)),
        (1, 1000, np.repeat([0.5, 3, 1, 4, 0.7], 200)),
    ],
    ids=["design 1", "design 2", "cycles", "steps"],
)
def test_bias_and_coverage(design, n_periods, volatility):
    samples = (
        make_control_function(design, n_periods, volatility=volatility, random_state=seed)
        for seed in range(100)
    )
    fits = [fit(data, case=design) for data in samples]
    errors, margins = np.array([(m.params_["x"] - 1, m.std_errors_["x"]) for m in fits]).T
    assert abs(errors.mean()) < 0.4 * errors.std()
    assert 0.8 < margins.mean() / errors.std() < 1.25
    assert np.mean(abs(errors) < 1.96 * margins) >= 0.88


def test_two_regressors_are_recovered_whatever_their_order_and_units():
    X, y = two_regressors(4000, 0, persistence=0.2)
    model = ControlFunctionIV(endog=["a", "b"], instruments=["z"], case=2).fit(X, y)
    truth = [1, 1, 1, -2, 0.6, 0.5, 0.2, 0]
    assert (abs(model.params_ - truth) < 3 * model.std_errors_).all()
    assert model.std_errors_.max() < 0.06
    assert abs(model.smooth()["correlation[a, b]"].mean() - 2 * 0.96 * 0.28) < 0.03
    other = clone(model).fit((X * [1e6, 1, -1e-6, 1]).iloc[:, ::-1], y)
    assert_close(other.params_[["a", "b"]] * [1e6, -1e-6], model.params_[["a", "b"]], 1e-6)


def test_a_strong_instrument_and_constant_variance_give_2sls():
    data = make_control_function(1, 2000, first_stage=1.0, volatility=1.0, random_state=0)
    ours, theirs = fit(data), LinearIV(**ROLES).fit(data.X, data.y)
    assert abs(ours.params_["x"] - theirs.params_["x"]) < 0.2 * theirs.std_errors_["x"]
    assert_close(ours.std_errors_["x"] / theirs.std_errors_["x"], 1, 0.03)
    assert ours.first_stage_tests_ == theirs.first_stage_tests_


def test_flat_volatility_is_not_identified():
    for seed in range(10):
        data = make_control_function(volatility=1.0, random_state=seed)
        with pytest.warns(WeakInstrumentWarning, match="volatility changes too little"):
            model = fit(data)
    assert "not identified" in model.summary().warnings[0]
    with pytest.warns(IdentificationWarning, match="there is no instrument"):
        ControlFunctionIV().fit(data.X[["x"]], data.y)


def test_a_persistent_regressor_does_not_pass_for_a_volatile_one():
    for seed in range(10):
        shocks, noise = np.random.default_rng(seed).standard_normal((2, 1000))
        x = lfilter([1], [1, -0.9], shocks)
        with pytest.warns(IdentificationWarning):
            ControlFunctionIV().fit(x[:, None], x + shocks + noise)


@pytest.mark.parametrize("outliers", [[25], [-12, 10]])
def test_outliers_do_not_pass_for_volatility(outliers):
    for seed in range(5):
        x, noise = np.random.default_rng(seed).standard_normal((2, 500))
        x[400 : 400 + len(outliers)] = outliers
        with pytest.warns(IdentificationWarning, match="noise or outliers"):
            ControlFunctionIV().fit(x[:, None], 2 * x + noise)


def test_a_drifting_mean_is_warned_of_until_a_trend_explains_it():
    data = make_control_function(1, 1000, random_state=0)
    data.X["x"] += 4 * TIME
    data.y += 4 * TIME
    with pytest.warns(IdentificationWarning, match="one side of zero"):
        fit(data)
    data.X["trend"] = TIME
    assert abs(fit(data).params_["x"] - 1) < 0.05


@pytest.mark.parametrize("bandwidth", [0.006, 0.1])
def test_a_bandwidths_bias_is_estimated(bandwidth):
    data = make_control_function(
        1, 3000, volatility=np.repeat(1.5 + np.sin(10 * np.pi * TIME), 3), random_state=0
    )
    with pytest.warns(IdentificationWarning, match="two standard errors"):
        model = fit(data, bandwidth=bandwidth)
    share = float(model.summary().facts["Bandwidth's bias"].split()[1])
    assert abs((model.params_["x"] - 1) / model.std_errors_["x"] - share) < 2 < abs(share)


def test_a_constant_cannot_be_endogenous():
    data = make_control_function(random_state=0)
    with pytest.raises(ValueError, match="'one' is constant"):
        ControlFunctionIV(fit_intercept=False).fit(data.X.assign(one=1.0), data.y)


def test_one_flat_regressor_among_two_is_not_identified():
    X, y = two_regressors(1000, 0)
    with pytest.warns(IdentificationWarning, match="a combination of"):
        ControlFunctionIV(endog=["a", "c"]).fit(X[["a", "c"]], y)


def test_collinear_shocks_fall_back_on_least_squares():
    x = np.resize([1.0, -1.0], 50)
    y = 2 * x + np.random.default_rng(0).standard_normal(50)
    with pytest.warns(IdentificationWarning, match="this is least squares"):
        model = ControlFunctionIV().fit(x[:, None], y)
    assert_close(model.params_, [*np.polyfit(x, y, 1)[::-1], 0])
    assert model.std_errors_.isna().all()
    assert np.isfinite(model.score(x[:, None], y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tvpest.exceptions.WeakInstrumentWarning")
@pytest.mark.parametrize("case", [1, 2])
def test_endogeneity_test_has_its_size_and_power(case):
    def pvalue(seed, control):
        data = make_control_function(control=control, random_state=seed)
        return fit(data, case=case, bandwidth=0.2).endogeneity_test_.pvalue

    pvalues = np.array([pvalue(seed, 0.0) for seed in range(150)])
    assert np.mean(pvalues < 0.05) < 0.1
    assert 0.4 < pvalues.mean() < 0.6
    assert pvalue(0, 0.9) < 1e-3


def test_an_error_that_scales_with_the_regressor_brings_back_the_bias():
    data = make_control_function(1, 2000, random_state=0)
    data.y = data.X["x"] + (data.y - data.X["x"]) * data.path["volatility[x]"]
    assert abs(fit(data).params_["x"] - 1.9) < 0.1


@pytest.mark.slow
def test_bootstrap_agrees_with_the_sandwich():
    data = make_control_function(1, 600, random_state=0)
    plain, drawn = fit(data), fit(data, cov="bootstrap", n_boot=200)
    assert_close(drawn.params_, plain.params_)
    assert_close(drawn.std_errors_ / plain.std_errors_, 1, 0.1)
    few = [fit(data, cov="bootstrap", n_boot=4, n_jobs=n_jobs) for n_jobs in (1, 2)]
    assert_close(few[0].cov_params_, few[1].cov_params_)


def test_hac_allows_for_autocorrelated_errors():
    data = make_control_function(1, 2000, control=0.0, random_state=0)
    data.y = data.y + 5 * (data.y - data.X["x"]).shift().rolling(4).mean()
    plain, hac = fit(data), fit(data, cov="hac")
    assert hac.hac_lags_ > 4
    assert 1.7 < hac.std_errors_["intercept"] / plain.std_errors_["intercept"] < 2.5
    assert_close(fit(data, cov="hac", hac_lags=0).cov_params_, plain.cov_params_)


def test_filter_is_an_exponential_average_of_the_past():
    data = make_control_function(2, random_state=0)
    X, y = data.X[["x"]], data.y
    model = ControlFunctionIV(fit_intercept=False, case=2, bandwidth=0.2).fit(X[:160], y[:160])
    start = model.smooth()["volatility[x]"].iloc[0]
    squares = pd.Series([start**2, *X["x"] ** 2])
    volatility = np.sqrt(squares.ewm(com=3 / 8 * 32, adjust=False).mean()[1:].to_numpy())
    assert_close(model.filter(X, y)["volatility[x]"], volatility)
    slope, control, persistence = model.params_
    shocks, errors = X["x"] / volatility, y - slope * X["x"]
    expected = slope * X["x"] + (control + persistence * (errors * shocks).shift()) * shocks
    assert_close(model.predict_one_step(X[160:], y[160:]), expected[160:])


@pytest.mark.filterwarnings("ignore:The new row .* lacks")
def test_smooth_of_new_rows_reaches_back_into_the_sample():
    data = make_control_function(2, random_state=0)
    X, y = data.X, data.y.mask(data.y.index.isin([0, 100, 199]))
    model = ControlFunctionIV(**ROLES, case=2).fit(X[:190], y[:190])
    whole = model.smooth(X, y)
    assert np.isfinite(whole).all(axis=None)
    assert_close(model.smooth(X[190:], y[190:]), whole[190:])
    assert_close(copy.deepcopy(model).update(X[190:], y[190:]).smooth(), whole)
    assert_close(whole["volatility[x]"][100] ** 2, np.mean(whole["volatility[x]"][[99, 101]] ** 2))
    assert np.corrcoef(whole["volatility[x]"], data.path["volatility[x]"])[0, 1] > 0.95


def test_a_grid_search_rejects_a_bandwidth_that_flattens_the_cycles():
    data = make_control_function(
        1, 1000, volatility=1.5 + np.sin(10 * np.pi * TIME), random_state=0
    )
    search = GridSearchCV(
        ControlFunctionIV(**ROLES), {"bandwidth": [0.5, 0.04]}, cv=TimeSeriesSplit(3)
    )
    with pytest.warns(IdentificationWarning):
        search.fit(data.X, data.y)
    assert search.best_params_ == {"bandwidth": 0.04}


def test_a_window_too_narrow_is_widened():
    data = make_control_function(1, 1000, random_state=0)
    with (
        pytest.warns(DataWarning, match="raised to 3 periods"),
        pytest.warns(IdentificationWarning),
    ):
        assert fit(data, bandwidth=1e-4).bandwidth_ == 0.003


def test_case_2_warns_if_it_stops_short(monkeypatch):
    monkeypatch.setattr(_control_stages, "_MAX_ITER", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit(make_control_function(2, random_state=0), case=2).converged_


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"case": 3}, "case must be 1 or 2"),
        ({"bandwidth": 20}, "fraction of the sample"),
        ({"bandwidth": np.nan}, "fraction of the sample"),
        ({"bandwidth": "cv"}, "fraction of the sample"),
        ({"cov": "unadjusted"}, "cov must be one of"),
        ({"n_boot": 1}, "n_boot"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(make_control_function(random_state=0), **settings)
