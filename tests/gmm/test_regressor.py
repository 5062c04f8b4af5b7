import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IVGMM
from scipy import optimize, signal
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.holtwinters import SimpleExpSmoothing

from tests import twins
from tests.helpers import (
    TWO_ENDOGENOUS,
    assert_close,
    finite_differences,
    peer_arguments,
    two_endogenous,
)
from tvpest import GaMMRegressor
from tvpest.datasets import make_gamm_regression
from tvpest.exceptions import IdentificationWarning
from tvpest.gmm._gamm.fit.criteria import EfficientGMM, Prediction
from tvpest.gmm._gamm.model.layout import Layout
from tvpest.gmm._gamm.model.linear import LinearSample

FORMS = pytest.mark.parametrize(
    "form",
    [
        {},
        {"order": (0, 2)},
        {"order": (3, 2), "ewma_lambda": 0.99},
        {"order": (2, 1), "structure": "diagonal", "time_varying": ["a", "w"]},
        {"random_walk": True, "order": (1, 2)},
        {"random_walk": True, "structure": "diagonal"},
        {"random_walk": True, "method": "gmm", "time_varying": ["a"]},
    ],
    ids=str,
)
pytestmark = pytest.mark.filterwarnings("ignore:A gain is within", "ignore:.*conditions are many")


def sample():
    X, y = two_endogenous(drift=1.5)
    y[[50, 51]] = np.nan
    return X, y


def twin_path(model, X, y, params):
    X, names = X.assign(intercept=1.0), ["intercept", "a", "w", "b"]
    moving = [names.index(name) for name in model.time_varying or names]
    p, q = model.order
    A = params.filter(like="gain").to_numpy().reshape(q, -1)
    B = params.filter(like="persistence").to_numpy().reshape(-1, A.shape[1])
    return twins.gamm_filter(
        y.to_numpy(),
        X[names].to_numpy(),
        X.drop(columns=["a", "b"]).to_numpy(),
        params[names].to_numpy(),
        A,
        [1] * p if model.random_walk else B,
        moving,
        model.ewma_lambda,
    )


def own_model(n, seed):
    """Rows from the model itself, with means 0 and 2, gain 0.1 and persistence 0.9."""
    z, u, noise = np.random.default_rng(seed).standard_normal((3, n))
    x, errors = z + 0.5 * u, 0.6 * u + 0.8 * noise
    intercept, slope = signal.lfilter([0, 0.1], [1, -0.9], [errors, z * errors])
    return pd.DataFrame({"x": x, "z": z}), intercept + (2 + slope) * x + errors


@FORMS
def test_path_follows_from_the_reported_parameters(form):
    X, y = sample()
    model = GaMMRegressor(**TWO_ENDOGENOUS, **form).fit(X, y)
    assert model.filter()["a"].std() > 0.05
    assert model.lyapunov_exponent_ < 0
    assert_close(model.filter(), twin_path(model, X, y, model.params_))


@FORMS
def test_gradients_equal_finite_differences(form):
    model = GaMMRegressor(**TWO_ENDOGENOUS, **form).fit(*sample())
    design = model._model.units.divide(model._fitted_design()).zero_filled()
    equation, layout = model._model, model._estimation.layout
    moments = LinearSample(design, equation.first_stage, equation.moving, equation.steering)
    dynamics = layout.start(0.03, 0.8) + np.linspace(0.001, 0.01, layout.size)
    start = np.append(equation.mean, dynamics)
    for criterion, point in [
        (Prediction(moments, layout), dynamics),
        (EfficientGMM(moments, layout, start, 2), start),
    ]:
        expected = finite_differences(lambda p, c=criterion: c(p).value, point)
        assert_close(criterion(point).gradient, expected, 1e-5)


def test_prediction_minimises_the_weighted_moments():
    X, y = sample()
    model = GaMMRegressor(**TWO_ENDOGENOUS).fit(X, y)
    regressors = X.assign(intercept=1.0)[model.filter().columns]
    Z = X.drop(columns=["a", "b"]).assign(intercept=1.0)[y.notna()].to_numpy()

    endog = X[["a", "b"]][y.notna()].to_numpy()
    u, weights = (
        endog - Z @ np.linalg.lstsq(Z, endog, rcond=None)[0],
        np.sum(Z @ np.linalg.inv(Z.T @ Z) * Z, 1),
    )
    constant = (y - regressors @ model.params_.iloc[:-2]).dropna().to_numpy()
    control = u @ np.linalg.solve(u.T * weights @ u, u.T * weights @ constant)

    def criterion(dynamics):
        params = model.params_.copy()
        params.iloc[-2:] = dynamics
        errors = y - (twin_path(model, X, y, params) * regressors).sum(axis=1)
        g = Z * (errors.dropna().to_numpy() - control)[:, None]
        return np.sum(g @ np.linalg.inv(Z.T @ Z) * g)

    rival = optimize.minimize(criterion, [0.02, 0.8], method="Nelder-Mead", options={"xatol": 1e-5})
    assert_close(model.params_.iloc[-2:], rival.x, 1e-4)


@pytest.mark.parametrize("lags", [0, 4])
def test_gmm_with_constant_coefficients_is_efficient_gmm(lags):
    X, y = two_endogenous()
    model = GaMMRegressor(**TWO_ENDOGENOUS, time_varying=[], method="gmm", hac_lags=lags).fit(X, y)
    peer = IVGMM(*peer_arguments(X, y), weight_type="kernel", bandwidth=lags)
    peer = peer.fit(cov_type="kernel", bandwidth=lags)
    assert_close(model.params_[peer.params.index], peer.params, 1e-6)
    assert_close(model.std_errors_[peer.params.index], peer.std_errors, 1e-6)
    assert_close(model.j_test_.statistic, peer.j_stat.stat, 1e-6)
    assert_close(model.j_test_.pvalue, peer.j_stat.pval, 1e-6)


def test_a_moving_mean_is_an_arma_model():
    y = 5 + signal.lfilter([1, -0.5], [1, -0.9], np.random.default_rng(0).standard_normal(3000))
    model, peer = GaMMRegressor().fit(y), ARIMA(y, order=(1, 0, 1)).fit()
    mean, ar, ma, _ = peer.params
    assert_close(model.params_, [mean, ar + ma, ar], 0.003)
    np.testing.assert_allclose(model.std_errors_.iloc[[0, 2]], peer.bse[:2], rtol=0.1)
    assert_close(model.forecast(20)[["lower", "upper"]], peer.get_forecast(20).conf_int(), 0.01)


def test_a_random_walk_mean_is_exponential_smoothing():
    drift, noise = np.random.default_rng(0).standard_normal((2, 300))
    y = 0.3 * drift.cumsum() + noise
    peer = SimpleExpSmoothing(y, initialization_method="known", initial_level=y.mean()).fit()
    assert_close(GaMMRegressor(random_walk=True).fit(y).fitted_values_, peer.fittedvalues, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["prediction", "gmm"])
def test_intervals_cover_the_true_parameters(method):
    truth, model = [0, 2, 0.1, 0.9], GaMMRegressor(instruments=["z"], method=method)
    hits, rejections = [], []
    for seed in range(150):
        interval = model.fit(*own_model(4000, seed)).conf_int(0.9)
        hits.append((interval["lower"] < truth) & (truth < interval["upper"]))
        rejections.append(model.j_test_ and model.j_test_.pvalue < 0.1)
    assert np.abs(np.mean(hits, axis=0) - 0.9).max() < 0.075  # three standard errors
    if method == "gmm":
        assert model.j_test_.df == 6
        assert abs(np.mean(rejections) - 0.1) < 0.075
    else:
        assert model.j_test_ is None


def test_j_test_detects_an_invalid_instrument():
    X, y = two_endogenous(2000, drift=1.0)
    model = GaMMRegressor(**TWO_ENDOGENOUS, time_varying=["a"], method="gmm")
    assert model.fit(X, y + X["z2"]).j_test_.pvalue < 1e-3


@pytest.mark.slow
def test_appendix_b_slope_is_unbiased_and_beats_a_constant():
    def errors(**settings):
        for seed in range(40):
            data = make_gamm_regression(random_state=seed)
            model = GaMMRegressor(instruments=["z"], **settings).fit(data.X, data.y)
            yield model.filter()["x"] - data.path["x"]

    moving, constant = np.array(list(errors())), np.array(list(errors(time_varying=[])))
    assert abs(moving.mean()) < 0.07
    assert np.mean(moving**2) < 0.8 * np.mean(constant**2)


def test_local_moments_help_when_the_regressor_changes_scale():
    x, drift, noise = np.random.default_rng(0).standard_normal((3, 2000))
    scale = np.where(np.arange(2000) // 500 % 2, 1.5, 0.75)
    slope = signal.lfilter([0.1], [1, -0.99], drift)
    X, y = (x * scale)[:, None], (slope * x + noise) * scale
    local, static = (
        np.mean(
            (GaMMRegressor(ewma_lambda=d, time_varying=[0]).fit(X, y).filter()["x0"] - slope) ** 2
        )
        for d in (0.98, 1.0)
    )
    assert local < static


def test_gmm_warns_when_the_gain_may_be_zero():
    X, y = own_model(300, 0)
    with pytest.warns(IdentificationWarning, match="J test and intervals are unreliable"):
        GaMMRegressor(instruments=["z"], method="gmm", structure="diagonal").fit(X[:100], y[:100])


def test_gmm_warns_of_many_conditions():
    with pytest.warns(IdentificationWarning, match="45 moment conditions are many for 398 rows"):
        GaMMRegressor(**TWO_ENDOGENOUS, method="gmm").fit(*sample())


@given(st.lists(st.floats(-0.99, 0.99), min_size=2, max_size=5))
def test_every_allowed_persistence_is_stationary(partial):
    layout = Layout(len(partial), 1, 1, False, False)
    persistence = layout.unpack(np.array([0.1, *partial]))[1][:, 0]
    assert np.abs(np.roots([1, *-persistence])).max(initial=0) < 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": 1}, "order must be"),
        ({"order": (1, 0)}, "order must be"),
        ({"order": (1000, 1)}, "the limit is 12"),
        ({"order": (2, 1), "random_walk": True}, "random walk"),
        ({"ewma_lambda": 0}, "ewma_lambda"),
        ({"ewma_lambda": np.nan}, "ewma_lambda"),
        ({"structure": "full"}, "structure"),
        ({"method": "ml"}, "method"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        GaMMRegressor(**settings).fit(*sample())
