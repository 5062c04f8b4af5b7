import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from scipy import optimize, signal, special
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tests.helpers import TWO_ENDOGENOUS, assert_close, two_endogenous
from tvpest import GMM, GaMM, GaMMRegressor
from tvpest.datasets import make_euler_equation, make_gamm_regression, make_variance
from tvpest.exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    InvertibilityWarning,
    PerformanceWarning,
)
from tvpest.moments import EulerEquation, Variance

pytestmark = pytest.mark.filterwarnings("ignore:A gain is within", "ignore:.*conditions are many")
AVERSION = {"risk_aversion": 1.0}
DRIFT = make_euler_equation("ar1", 400, random_state=0).X


def residual(theta, X):
    return X[:, 6] - theta[0] - theta[1] * X[:, 0] - theta[2] * X[:, 1] - theta[3] * X[:, 2]


def euler(theta, X):
    return X[:, 0] ** -theta[0] * X[:, 1] - 1


def beyond_numba(theta, X):
    return special.exp10(-theta[0] * np.log10(X[:, 0])) * X[:, 1] - 1


def level(theta, X):
    return X[:, 0] - theta[0]


def rmse(model, data):
    return np.sqrt(np.mean((model.fit(data.X).filter() - data.path).to_numpy() ** 2))


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"method": "gmm", "time_varying": ["a"]},
        {"order": (2, 2), "ewma_lambda": 0.99, "time_varying": ["a", "w"]},
        {"structure": "diagonal", "time_varying": ["a", "b"], "ewma_lambda": 0.99, "method": "gmm"},
        {"random_walk": True, "method": "gmm", "time_varying": ["a"]},
        {"time_varying": []},
    ],
    ids=str,
)
def test_linear_residuals_equal_the_regressor(form):
    X, y = two_endogenous(drift=1.5)
    y[[50, 51]] = np.nan
    theirs = GaMMRegressor(**TWO_ENDOGENOUS, **form).fit(X, y)
    start = dict.fromkeys(["intercept", "a", "w", "b"], 0.0)
    ours = GaMM(residual, start, instruments=["w", "z1", "z2", "z3"], **form).fit(X.assign(y=y))
    assert ours.params_.index.equals(theirs.params_.index)
    assert_close(ours.params_, theirs.params_, 1e-4)
    assert_close(ours.std_errors_, theirs.std_errors_, 2e-4)
    assert_close(ours.filter(), theirs.filter()[ours.filter().columns], 1e-4)
    assert_close(ours.lyapunov_exponent_, theirs.lyapunov_exponent_, 5e-4)  # a mean of logs near 0
    if ours.j_test_:
        assert_close(ours.j_test_.pvalue, theirs.j_test_.pvalue, 1e-4)


def assert_same_recursion(ours, theirs, data):
    """Plain products allow no control term, so their dynamics are a different estimate."""
    assert_close(ours.params_.iloc[:-2], theirs.params_.iloc[:-2], 1e-5)
    assert (np.abs(ours.params_ - theirs.params_) < 2 * theirs.std_errors_).all()
    theirs._model.gain[:], theirs._model.persistence[:] = ours.params_.iloc[-2:]
    theirs._model = replace(theirs._model, most_load=np.inf)
    assert_close(ours.filter(), theirs.filter(data.X, data.y), 1e-5)


def test_plain_products_equal_the_regressor_given_its_weights():
    def products(theta, X):
        error = X[:, 2] - theta[0] - theta[1] * X[:, 0]
        return np.column_stack([error, error * X[:, 1]])

    data = make_gamm_regression(300, state_variance=0.25, random_state=0)
    Z = np.column_stack([np.ones(300), data.X["z"]])
    theirs = GaMMRegressor(instruments=["z"]).fit(data.X, data.y)
    ours = GaMM(products, {"intercept": 0.0, "x": 0.0}, weight_matrix=np.linalg.inv(Z.T @ Z))
    assert_same_recursion(ours.fit(data.X.assign(y=data.y)), theirs, data)


def test_a_plain_product_with_one_instrument_equals_the_regressor():
    data = make_gamm_regression(state_variance=0.25, random_state=0)
    theirs = GaMMRegressor(instruments=["z"], fit_intercept=False).fit(data.X, data.y)
    ours = GaMM(lambda theta, X: X[:, 1] * (X[:, 2] - theta[0] * X[:, 0]), {"x": 0.0})
    assert_same_recursion(ours.fit(data.X.assign(y=data.y)), theirs, data)


def twin(X, discount, mean, gain, persistence, cross=None, decay=1.0):
    """Equations 8, 10, 20 and 26 for the Euler equation with Ω = I, where no floor binds."""
    growth, returns = X.to_numpy()[:, 0], X.to_numpy()[:, 1:]

    def conditions(t, aversion):
        priced = growth[t] ** -aversion * returns[t]
        slopes = np.column_stack([-discount * np.log(growth[t]) * priced, priced])
        return discount * priced - 1, slopes[:, : 1 + (cross is not None)]

    G, path = np.mean([conditions(t, mean)[1] for t in range(len(X))], axis=0), [mean]
    for t in range(len(X)):
        g, slopes = conditions(t, path[-1])
        steps = -np.linalg.solve(G.T @ G, G.T @ g)
        path.append(
            mean + persistence * (path[-1] - mean) + gain * steps[0] + (cross or 0) * steps[-1]
        )
        G = decay * G + (1 - decay) * slopes
    return np.array(path[:-1])


def least(residuals):
    return optimize.least_squares(
        lambda point: residuals(point).ravel(),
        [0.03, 0.9],
        bounds=(0, [0.2, 0.999]),
        x_scale=0.01,
        xtol=1e-12,
        ftol=1e-14,
    ).x


def test_path_and_minimum_follow_the_papers_equations():
    X = make_euler_equation("ar1", 400, n_assets=2, random_state=0).X
    model = GaMM(EulerEquation(1.0), weight_matrix=np.eye(2), ewma_lambda=0.995).fit(X)
    mean, *dynamics = model.params_
    assert_close(model.filter()["risk_aversion"], twin(X, 1.0, mean, *dynamics, decay=0.995), 1e-6)
    assert_close(mean, GMM(EulerEquation(1.0), weighting="identity").fit(X).params_.iloc[0], 1e-6)

    def path(point):
        return twin(X, 1.0, mean, *point, decay=0.995)[:, None]

    def errors(point):
        return X.iloc[:, 1:].to_numpy() * X[["growth"]].to_numpy() ** -path(point) - 1

    first = least(errors)
    slopes = np.log(X[["growth"]].to_numpy()) * (errors(first) + 1)
    left, anchor = slopes - slopes.mean(axis=0), path(first)
    assert_close(dynamics, least(lambda point: errors(point) + left * (path(point) - anchor)), 1e-4)


def test_a_driver_follows_equation_20_and_the_exponent_is_that_of_two_paths():
    X = make_euler_equation("ar1", 400, random_state=0).X
    X["bill"] = np.exp(0.1 + 0.02 * np.random.default_rng(0).standard_normal(400))
    model = GaMM(EulerEquation(), weight_matrix=np.eye(2), drivers=["discount"]).fit(X)
    assert model.params_["cross_gain[risk_aversion, discount]"] != 0
    assert_close(model.filter()["risk_aversion"], twin(X, *model.params_), 1e-6)

    discount, mean, gain, persistence, cross = model.params_
    priced = X.iloc[:, 1:].mul(X["growth"] ** -mean, axis=0)
    G = np.column_stack([-discount * priced.mul(np.log(X["growth"]), axis=0).mean(), priced.mean()])
    priced = X.iloc[:, 1:].mul(X["growth"] ** -model.filter()["risk_aversion"], axis=0)
    feedback = (
        discount * priced.mul(np.log(X["growth"]), axis=0) @ np.linalg.inv(G).T @ [gain, cross]
    )
    assert_close(model.lyapunov_exponent_, np.log(np.abs(persistence + feedback)).mean(), 1e-6)


@pytest.mark.parametrize("factor", [1.0, 1e-6])
def test_variance_equals_arch(factor):
    y = make_variance(mean=0.1, random_state=0).X["y"]
    ours = GaMM(Variance(), hac_lags=0).fit(y * factor)
    peer = arch_model(y).fit(disp="off", backcast=y.var(ddof=0), tol=1e-13)
    mean, variance, gain, persistence = ours.params_ / [factor, factor**2, 1, 1]
    assert_close([mean, variance * (1 - persistence), gain, persistence - gain], peer.params, 1e-5)
    assert_close(ours.filter()["variance"] / factor**2, peer.conditional_volatility**2, 1e-4)
    np.testing.assert_allclose(
        ours.std_errors_.iloc[[0, 2]] / [factor, 1], peer.std_err.iloc[[0, 2]], 1e-2
    )
    ahead = ours.filter(pd.Series(np.nan, range(2000, 2005)))["variance"] / factor**2
    assert_close(ahead, peer.forecast(horizon=5).variance.iloc[-1], 1e-4)


def test_variance_equals_arch_near_a_unit_root():
    y = make_variance(gain=0.15, persistence=0.995, random_state=0).X["y"]
    ours = GaMM(Variance(), hac_lags=0).fit(y)
    peer = arch_model(y, rescale=False).fit(disp="off", backcast=y.var(ddof=0), tol=1e-13)
    assert_close(ours.params_.iloc[3], peer.params.iloc[2:].sum(), 1e-5)
    assert_close(ours.std_errors_.iloc[3] ** 2 / peer.param_cov.to_numpy()[2:, 2:].sum(), 1, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["prediction", "gmm"])
def test_leverage_is_recovered_and_covered(method):
    ratios = []
    for seed in range(20):
        data = make_variance(leverage=-0.1, random_state=seed)
        model = GaMM(Variance(), drivers=["mean"], method=method).fit(data.X)
        ratios.append((model.params_ - data.params) / model.std_errors_)
    assert np.abs(np.mean(ratios, axis=0)).max() < 0.8
    assert (np.abs(np.std(ratios, axis=0) - 1) < 0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["prediction", "gmm"])
def test_intervals_cover_in_a_nonlinear_model(method):
    def counts(theta, X):
        return X[:, 0] - theta[0] ** 2

    ratios = []
    for seed in range(60):
        errors = np.random.default_rng(seed).standard_normal(3000)
        root = 4 + signal.lfilter([0, 0.1], [1, -0.9], errors / 8)
        model = GaMM(counts, {"root": 1.0}, method=method).fit(root**2 + errors)
        ratios.append((model.params_ - [4, 0.1, 0.9]) / model.std_errors_)
    assert np.abs(np.mean(ratios, axis=0)).max() < 0.5
    assert (np.abs(np.std(ratios, axis=0) - 1) < 0.3).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tvpest.exceptions.IdentificationWarning")
@pytest.mark.parametrize(("design", "most"), [("break", 1.4), ("ar1", 1.3)])
def test_section_4_2(design, most):
    samples = [make_euler_equation(design, random_state=seed) for seed in range(15)]
    moving = np.median([rmse(GaMM(EulerEquation(1.0), ewma_lambda=0.99), s) for s in samples])
    constant = np.median([rmse(GMM(EulerEquation(1.0)), s) for s in samples])
    assert moving < most < constant


def test_a_path_is_found_where_the_constant_equation_has_no_root():
    def lowest(X):
        return min(euler([aversion], X.to_numpy()).mean() for aversion in np.arange(10, 18, 0.1))

    samples = (make_euler_equation("break", random_state=seed) for seed in range(150))
    errors = []
    for data in (data for data in samples if lowest(data.X) > 0):
        with pytest.warns(IdentificationWarning, match="no constant values"):
            errors += [
                rmse(GaMM(EulerEquation(1.0), {"risk_aversion": start}, ewma_lambda=0.99), data)
                for start in (0, 12)
            ]
    assert_close(errors[::2], errors[1::2], 1e-3)
    assert np.median(errors) < 2


def test_the_path_stays_within_its_bounds():
    chance = special.expit(6 * np.sin(np.arange(600) / 50))
    y = np.random.default_rng(0).random(600) < chance
    model = GaMM(level, {"chance": 0.5}, bounds={"chance": (0.1, 0.8)}, ewma_lambda=0.99)
    with pytest.warns(BoundaryWarning, match="'chance' is held back"):
        model.fit(y)
    path = model.update(np.repeat([-1e6, 1e6], 5)).filter()["chance"]
    assert 0.1 <= path.min() < 0.11
    assert 0.79 < path.max() <= 0.8
    assert np.corrcoef(path[:600], chance)[0, 1] > 0.9
    returns = make_variance(leverage=-0.13, random_state=0).X["y"]
    model = GaMM(Variance(), drivers=["mean"]).fit(returns)
    model._model.dynamics.cross[:] *= 20
    assert 0 < model.filter(returns)["variance"].min() < 1e-3


def test_an_outlier_that_throws_the_filter_is_reported():
    model = GaMM(level, {"mean": 0.0}).fit(np.sin(np.arange(200) / 9))
    with pytest.warns(InvertibilityWarning, match="'mean' goes over 20 times"):
        model.update([0.0, 999.0, 0.0])


def test_a_filter_that_diverges_is_refused_and_scores_worst():
    model, rows = GaMM(euler, AVERSION).fit(DRIFT), DRIFT[:50].to_numpy() * 1.0
    rows[5, 1] = 1e4
    rows = pd.DataFrame(rows, range(400, 450), DRIFT.columns)
    assert np.abs(model.filter(rows)).max(axis=None) < 100  # the step is cut
    model._model = replace(model._model, most_load=None)  # as it is stored in format 1
    with pytest.warns(InvertibilityWarning, match="diverges"):
        assert model.score(rows) == -1e100
    with pytest.raises(ValueError, match="diverges"):
        model.update(rows)
    assert model.n_obs_ == 400


@pytest.mark.slow
def test_everyday_numpy_is_compiled():
    power = 2

    def deviation(theta, X):
        return X[:, 0] - theta[0]

    def with_list(theta, X):
        return np.column_stack([deviation(theta, X), deviation(theta, X) ** power - theta[1]])

    def with_array(theta: np.ndarray, X, power=2):
        level = np.c_[X[:, 0] - theta[0], X[:, 0]][:, 0]
        return np.array([level, level**power - theta[1]]).T

    y, settings = make_variance(300, random_state=0).X, {"time_varying": ["v"]}
    expected = GaMM(with_list, {"m": 0, "v": 1}, jit=False, **settings).fit(y[:100])
    for function in (with_list, with_array):
        model = GaMM(function, {"m": 0, "v": 1}, **settings).fit(y[:100])
        assert model.compiled_
        assert_close(model.filter(y), expected.filter(y), 1e-6)


@pytest.mark.slow
def test_compiled_python_and_built_in_agree():
    compiled = GaMM(euler, AVERSION, ewma_lambda=0.99).fit(DRIFT[:150])
    assert compiled.compiled_
    assert "Python" not in str(compiled.summary())
    with pytest.warns(PerformanceWarning, match="run in Python.*numba says.*'exp10'"):
        wrapped = GaMM(beyond_numba, AVERSION, ewma_lambda=0.99).fit(DRIFT[:150])
    assert not wrapped.compiled_
    assert "run in Python" in str(wrapped.summary())
    built_in = GaMM(EulerEquation(1.0), ewma_lambda=0.99).fit(DRIFT[:150])
    for other in (wrapped, built_in):
        assert_close(other.filter(DRIFT), compiled.filter(DRIFT), 1e-5)
        assert_close(other.std_errors_, compiled.std_errors_, 1e-3)


def test_other_callables_and_jit_false_run_in_python():
    with pytest.warns(PerformanceWarning, match="not a plain function"):
        wrapped = GaMM(partial(euler), AVERSION).fit(DRIFT[:60])
    for moments in (euler, EulerEquation(1.0)):
        model = GaMM(moments, AVERSION, jit=False).fit(DRIFT[:60])
        assert not model.compiled_
        assert_close(model.filter(), wrapped.filter(), 1e-5)


@pytest.mark.slow
def test_drivers_are_the_same_in_python():
    y = make_variance(100, leverage=-0.1, random_state=0).X
    fast, slow = (GaMM(Variance(), drivers=["mean"], jit=jit).fit(y) for jit in (True, False))
    assert_close(slow.filter(), fast.filter(), 1e-5)


def test_a_changed_outer_variable_is_noticed():
    def shifted(theta, X):
        return X[:, 0] + shift - theta[0]

    y, means = np.sin(np.arange(100) / 9), []
    for shift in (0.0, 5.0):  # noqa: B007
        model = GaMM(shifted, {"mean": 0.0}).fit(y)
        assert model.compiled_
        means.append(model.filter().to_numpy())
    assert_close(means[1] - means[0], 5, 1e-5)


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    script = """
from numba.core import event
from tvpest import GMM, GaMM, datasets, moments
X = datasets.make_variance(200, random_state=0).X
with event.install_recorder("numba:run_pass") as recorder:
    GMM(moments.MA1()).fit(X), GaMM(moments.Variance(), ewma_lambda=0.99).fit(X)
print(len(recorder.buffer))
"""
    command = [sys.executable, "-W", "ignore", "-c", script]
    assert [subprocess.check_output(command, text=True) for _ in range(2)][1].strip() == "0"


def test_score_is_the_one_step_criterion_with_the_constant_fits_weights():
    X = make_euler_equation("ar1", random_state=0).X
    constant = GMM(euler, AVERSION).fit(X[:800]).residuals_
    for settings in ({}, {"ewma_lambda": 0.98, "method": "gmm", "weight_matrix": [[7.0]]}):
        model = GaMM(euler, AVERSION, **settings).fit(X[:800])
        errors = euler([model.filter(X[800:]).to_numpy().ravel()], X[800:].to_numpy())
        assert_close(model.score(X[800:]), -np.mean(errors**2) / np.mean(constant**2), 1e-6)
    grid = {"time_varying": [[], ["risk_aversion"]], "ewma_lambda": [0.99, 1.0]}
    search = GridSearchCV(GaMM(euler, AVERSION), grid, cv=TimeSeriesSplit(3)).fit(X)
    assert search.best_params_["time_varying"] == ["risk_aversion"]
    assert search.cv_results_["mean_test_score"][1] != search.cv_results_["mean_test_score"][3]


def test_few_rows_are_held_constant():
    with pytest.warns(IdentificationWarning, match="held constant"):
        assert GaMM(level, {"mean": 0.0}).fit([1.0, 2, 3, 4]).filter().std().iloc[0] == 0


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GaMM(lambda t, X: X[:, 0] - X[:, 1].mean() * t[0], [0]), "only that row"),
        (GaMM(lambda t, X: X[:, 0] - np.roll(X[:, 0], 1) * t[0], [0]), "only that row"),
        (GaMM(euler, AVERSION, time_varying=["gamma"]), "not among 'risk_aversion'"),
        (GaMM(euler, AVERSION, drivers=["risk_aversion"]), "drivers must be static"),
        (GaMM(EulerEquation(1.0), bounds={"risk_aversion": (2, 2)}), "neither move nor drive"),
        (GaMM(lambda t, X: X - t[0], [0, 0]), "do not identify 'theta_1'"),
        (GaMM(lambda t, X: X[:, [0, 0]] - t[0], [0]), "redundant"),
        (GaMM(Variance(), instruments=["return_0"]), "likelihood=False"),
        (GaMM(euler, AVERSION, ewma_lambda=0), "ewma_lambda"),
        (GaMM(euler, AVERSION, weight_matrix=np.eye(2)), "1 × 1"),
    ],
)
def test_bad_settings(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(DRIFT)


POWERS = np.array([1.0])


def powered(theta, X):
    return X[:, 0] - theta[0] * np.abs(theta[0]) ** (POWERS[0] - 1)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_global_that_has_changed_is_compiled_again(in_place, monkeypatch):
    """Both powers agree at the constant estimate of 1, so no check there can tell them apart."""
    y = np.sin(np.arange(200) / 15) / 2 + 0.1 * np.random.default_rng(0).standard_normal(200)
    y, model = y - y.mean() + 1, GaMM(powered, {"level": 1.0})
    monkeypatch.setitem(globals(), "POWERS", np.array([1.0]))
    model.fit(y)
    if in_place:
        POWERS[0] = 2
    else:
        monkeypatch.setitem(globals(), "POWERS", np.array([2.0]))
    assert_close(model.fit(y).filter(), model.set_params(jit=False).fit(y).filter(), 1e-6)
