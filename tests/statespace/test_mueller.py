"""Müller and Petalas's path, against dense Gaussian algebra and simulated truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal, stats

from tests.helpers import TWO_ENDOGENOUS, assert_close, drifting, two_endogenous
from tvpest import GMM, KernelIV, LaggedRegressor, LinearIV, MuellerPetalasRegression, moments
from tvpest._inference import limits
from tvpest._inference.hindsight import Evidence, Walks, qll_test
from tvpest.datasets import load_us_macro
from tvpest.exceptions import BoundaryWarning, MisspecificationWarning, WeakInstrumentWarning

ROLES = {"endog": ["x"], "instruments": ["z"]}


def sample(seed, n=200, strength=1.0, ar=0.0, rise=1.0):
    z, u, e = np.random.default_rng([seed, 77]).standard_normal((3, n))
    x, beta = 1 + strength * z + u, 1 + rise * np.linspace(-0.5, 0.5, n)
    y = 1 + beta * x + 0.7 * u + signal.lfilter([1], [1, -ar], e)
    return pd.DataFrame({"x": x, "z": z}), pd.Series(y), beta


def dense_posterior(news, information, variances):
    """Of a random walk with a flat prior on its start: weights, mean and covariance by period."""
    (n, m), logs, means, seconds = news.shape, [], [], []
    J = linalg.block_diag(*information)
    for variance in variances:
        steps = np.kron(
            np.tril(np.ones((n, n))) * np.append(1, np.full(n - 1, variance**0.5)), np.eye(m)
        )
        precision = steps.T @ J @ steps + np.diag(np.arange(n * m) >= m)
        shift = steps.T @ news.ravel()
        logs.append(
            (shift @ np.linalg.solve(precision, shift) - np.linalg.slogdet(precision)[1]) / 2
        )
        means.append(steps @ np.linalg.solve(precision, shift))
        seconds.append(steps @ np.linalg.inv(precision) @ steps.T + np.outer(means[-1], means[-1]))
    weights = np.exp(logs - np.max(logs)) / np.exp(logs - np.max(logs)).sum()
    mean = weights @ means
    cov = np.tensordot(weights, seconds, 1) - np.outer(mean, mean)
    return weights, mean.reshape(n, m), np.einsum("titj->tij", cov.reshape(n, m, n, m))


def test_the_filters_equal_dense_algebra_when_the_information_moves():
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((25, 3, 3)) * (np.arange(25) % 7 != 3)[:, None, None]
    information, news = (
        roots @ roots.swapaxes(1, 2),
        np.einsum("tij,tj->ti", roots, rng.normal(size=(25, 3))),
    )
    walks = Walks(np.array([0, 0.01, 0.1]))
    weights, mean, cov = dense_posterior(news, information, walks.variances)
    found = walks.smooth(evidence := Evidence(news[:, None], information))
    assert_close(found.weights[0], weights, 1e-7)
    assert_close(found.mean()[:, 0], mean, 1e-7)
    assert_close(found.cov(), cov, 1e-7)
    early = dense_posterior(news[:12], information[:12], walks.variances)
    assert_close(walks.filter(evidence)[0].mean()[12, 0], early[1][-1], 1e-7)


@pytest.mark.parametrize("moving", [[0, 1], [1]])
def test_the_papers_path_and_bands(moving):
    X, y, _ = sample(1, n=60, rise=3)
    drifts, names = np.arange(0, 55, 5), [["intercept", "x"][j] for j in moving]
    model = MuellerPetalasRegression(**ROLES, time_varying=names, drifts=drifts, refine=False).fit(
        X, y
    )
    regressors, Z = (np.column_stack([np.ones(60), X[name]]) for name in ("x", "z"))
    coef = np.linalg.solve(Z.T @ regressors, Z.T @ y)
    assert_close(model.params_, coef)
    noise = 60 * model.cov_params_.to_numpy()
    seen = Z * (y.to_numpy() - regressors @ coef)[:, None] @ np.linalg.inv(regressors.T @ Z / 60)
    information = np.linalg.inv(noise)[np.ix_(moving, moving)]
    root = np.linalg.cholesky(information)
    news = (seen @ np.linalg.inv(noise))[:, moving] @ np.linalg.inv(root).T
    weights, mean, cov = dense_posterior(news, [np.eye(len(moving))] * 60, (drifts / 60) ** 2)
    back = np.linalg.inv(root)
    assert_close(model.drift_weights_, weights, 1e-6)
    assert_close(model.smooth()[names], coef[moving] + mean @ back, 1e-6)
    assert_close(model.filter().iloc[-1], model.smooth().iloc[-1], 1e-8)
    # The level of the path has the constant fit's variance.
    variance = (back.T @ (cov - np.eye(len(moving)) / 60) @ back)[:, -1, -1] + noise[1, 1] / 60
    width = np.ptp(model.confidence_bands(0.9, smoothed=True)["x"].to_numpy(), axis=1)
    ratios = width / (2 * stats.norm.ppf(0.95) * np.sqrt(variance))
    assert_close(np.quantile(ratios, [0, 0.2]), 1, 1e-6)  # and wider where the rows say less


def test_without_drift_it_is_two_stage_least_squares():
    X, y = two_endogenous()
    model = MuellerPetalasRegression(**TWO_ENDOGENOUS, drifts=[0]).fit(X, y)
    peer = LinearIV(**TWO_ENDOGENOUS, cov="robust").fit(X, y)
    assert_close(model.smooth(), peer.filter(), 1e-7)
    np.testing.assert_allclose(model.std_errors_, peer.std_errors_[model.params_.index], rtol=0.25)
    assert_close(
        model.confidence_bands(smoothed=True)["a"].iloc[7], model.conf_int().loc["a"], 1e-7
    )


def test_the_standard_error_of_a_mean_allows_for_autocorrelation():
    y = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(5000))
    error = MuellerPetalasRegression().fit(y).std_errors_.item()
    assert error == pytest.approx(5 / np.sqrt(5000), rel=0.15)


def test_qll_follows_elliott_and_muellers_steps():
    news = np.random.default_rng(2).standard_normal((400, 2)) + np.linspace(0, 0.5, 400)[:, None]
    news, root = news - news.mean(axis=0), 1 - 10 / 400
    filtered, decay = (
        signal.lfilter([1, -1], [1, -root], news, axis=0),
        root ** np.arange(400)[:, None],
    )
    left = filtered - decay * (decay.T @ filtered) / np.sum(decay**2)
    expected = root * np.sum(left**2) - np.sum(news**2)
    assert qll_test(news, ["a", "b"]).statistic == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("df", "values"),
    [(1, [-11.05, -8.36, -7.14]), (2, [-17.57, -14.32, -12.80]), (5, [-35.09, -30.60, -28.55])],
)
def test_qll_has_the_published_critical_values(df, values):
    found = [limits.qll_pvalue(value, df) for value in values]
    np.testing.assert_allclose(found, [0.01, 0.05, 0.1], rtol=0.15)


def test_refining_and_a_moving_first_stage_remove_a_bias():
    n, rng = 4000, np.random.default_rng(5)
    z, u, e = rng.standard_normal((3, n))
    beta, strength = np.linspace(0.5, 1.5, n), np.linspace(1.5, 0.5, n)
    X = pd.DataFrame({"x": 2 + strength * z + u, "z": z})
    y = 1 + beta * X["x"] + 0.5 * (u + e)

    def error(**settings):
        model = MuellerPetalasRegression(**ROLES, time_varying=["x"], **settings).fit(X, y)
        return abs(np.mean(model.smooth()["x"] - beta))

    assert error(refine=False) > 0.06
    assert max(error(), error(refine=False, first_stage="moving")) < 0.03


@pytest.mark.parametrize(("ar", "rise"), [(0.0, 1.5), (0.7, 0.0)])
def test_the_bands_cover(ar, rise):
    shares, widths = [], []
    for seed in range(60):
        X, y, beta = sample(seed, ar=ar, rise=rise)
        bands = MuellerPetalasRegression(**ROLES).fit(X, y).confidence_bands(smoothed=True)["x"]
        shares.append(np.mean((bands["lower"] < beta) & (beta < bands["upper"])))
        widths.append(np.median(bands["upper"] - bands["lower"]))
    assert np.mean(shares) > 0.9
    assert np.median(widths) < 1.3


def test_the_bands_widen_where_the_regressor_is_quiet():
    beta, shares = np.sin(np.arange(600) / 50), []
    for seed in range(10):
        z, noise = np.random.default_rng([seed, 80]).standard_normal((2, 600))
        X = pd.DataFrame({"x": z * np.repeat([3, 1], 300)})
        with warnings.catch_warnings(action="ignore", category=MisspecificationWarning):
            model = MuellerPetalasRegression().fit(X, beta * X["x"] + noise)
        bands = model.confidence_bands(smoothed=True)["x"]
        shares.append(((bands["lower"] < beta) & (beta < bands["upper"]))[300:].mean())
    assert np.mean(shares) > 0.88


@pytest.mark.parametrize("rebound", [False, True])
def test_errors_that_reverse_themselves_are_no_movement(rebound):
    for seed in range(5):
        x, errors = np.random.default_rng([seed, 81]).standard_normal((2, 200))
        errors[180:182] += np.array([-20, 18]) * rebound
        errors -= 0.9 * np.roll(errors, 1) * (not rebound)
        model = MuellerPetalasRegression().fit(pd.DataFrame({"x": x}), x + errors)
        assert model.drift_weights_.idxmax() <= 20


@pytest.mark.parametrize("cls", [MuellerPetalasRegression, KernelIV])
def test_errors_near_a_unit_root_draw_a_warning(cls):
    with pytest.warns(MisspecificationWarning, match="Add a lag of y"):
        cls().fit(load_us_macro()["unemp"])


def test_with_no_drift_the_weak_instrument_band_is_anderson_and_rubins_set():
    X, y, _ = sample(3, n=2000, strength=0.08, rise=0)
    with pytest.warns(WeakInstrumentWarning, match="bands allow for that"):
        model = MuellerPetalasRegression(**ROLES, drifts=[0]).fit(X, y)
    with pytest.warns(WeakInstrumentWarning):
        peer = LinearIV(**ROLES, cov="robust").fit(X, y)
    (expected,) = peer.confidence_set(test="ar").intervals
    found = model.confidence_bands(smoothed=True)["x"].iloc[0]
    np.testing.assert_allclose(found, expected, atol=0.15 * np.ptp(expected))


def test_it_warns_of_a_grid_that_is_too_short_and_of_moments_that_move():
    X, y, _ = sample(0, n=1000, rise=3)
    with pytest.warns(BoundaryWarning, match="largest of drifts, 2"):
        MuellerPetalasRegression(**ROLES, drifts=[0, 1, 2]).fit(X, y)
    x = X["z"] * np.repeat([1, 10], 500)
    y = x * np.sin(np.arange(1000) / 200) + X["x"] - X["z"]
    with pytest.warns(MisspecificationWarning, match="second moments .* KernelIV"):
        MuellerPetalasRegression().fit(x.to_frame("x"), y)


@pytest.mark.parametrize("drifts", [[], [-1], [1, 1], "5", [np.nan], [[1, 2]], {"a": 1}])
def test_bad_drifts_are_refused(drifts):
    with pytest.raises(ValueError, match="drifts must be"):
        MuellerPetalasRegression(drifts=drifts).fit(np.arange(30.0) % 7)


def test_updates_move_the_weights():
    X, y = drifting()
    model = MuellerPetalasRegression(endog=["x"], instruments=["z1", "z2"]).fit(X[:100], y[:100])
    before = model.drift_weights_
    after = model.update(X[100:], y[100:]).drift_weights_
    assert after.sum() == pytest.approx(1)
    assert np.abs(after - before).max() > 0.01


def test_gmm_smooths_a_regressions_conditions_as_the_regression_does():
    def products(theta, X):
        error = X[:, 2] - theta[0] - theta[1] * X[:, 0]
        return np.column_stack([error, error * X[:, 1]])

    X, y, _ = sample(4, rise=2)
    y[50] = np.nan
    model = GMM(products, {"intercept": 0, "x": 0}).fit(data := X.assign(y=y))
    peer = MuellerPetalasRegression(**ROLES).fit(X, y)
    assert_close(model.smooth(), peer.smooth(), 1e-5)
    assert_close(model.confidence_bands(smoothed=True), peer.confidence_bands(smoothed=True), 1e-5)
    earlier = GMM(products, {"intercept": 0, "x": 0}).fit(data[:150])
    assert_close(earlier.smooth(data[150:]), earlier.update(data[150:]).smooth()[150:])


def test_gmm_follows_a_variance_and_keeps_it_positive():
    variance = np.linspace(0.05, 3, 1500)
    y = np.sqrt(variance) * np.random.default_rng(1).standard_normal(1500)
    model = GMM(moments.Variance()).fit(y)
    bands = model.confidence_bands(smoothed=True)["variance"]
    assert np.sqrt(np.mean((model.smooth()["variance"] - variance) ** 2)) < 0.3
    assert np.mean((bands["lower"] <= variance) & (variance <= bands["upper"])) > 0.85
    assert bands["lower"].min() >= 0


def test_local_projections_use_every_row_and_forecast_from_the_origin():
    shock, noise = np.random.default_rng(6).standard_normal((2, 1500))
    size = np.linspace(0.5, 1.5, 1500)
    y = pd.Series(signal.lfilter([0, 1], [1, -0.7], size * shock) + 0.3 * noise)
    settings = {"y_lags": 0, "x_lags": 1, "strategy": "direct", "max_horizon": 3}
    inner = MuellerPetalasRegression(time_varying=["shock_lag1"])
    model = LaggedRegressor(inner, **settings).fit(pd.DataFrame({"shock": shock}), y)
    third = model.estimators_[3]
    assert third.n_obs_ == 1497
    assert np.sqrt(np.nanmean((third.smooth()["shock_lag1"] - 0.49 * size) ** 2)) < 0.1
    expected = third.intercept_ + third.coef_.item() * shock[-1]
    assert model.forecast(3)["mean"].iloc[-1] == pytest.approx(expected)
