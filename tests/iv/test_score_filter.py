import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

from tests import twins
from tests.helpers import TWO_ENDOGENOUS, assert_close, finite_differences, two_endogenous
from tvpest import IVScoreFilter
from tvpest._inference.optimize import minimize
from tvpest.datasets import load_us_macro, make_iv_score
from tvpest.exceptions import InvertibilityWarning
from tvpest.iv._score.fit.search import fit_constant

VARIANTS = pytest.mark.parametrize(
    "variant",
    [
        {"distribution": d, "update_rule": u}
        for d in ("normal", "t")
        for u in ("explicit", "implicit")
    ],
    ids=str,
)


def own_model(n, seed):
    """Rows from the model itself, with mean 2, control -1, gain 0.1 and persistence 0.9."""
    z, u, errors = np.random.default_rng(seed).standard_normal((3, n))
    x = (z + u) / np.sqrt(2)
    slope = 2 + signal.lfilter([0, 0.1], [1, -0.9], x * errors)
    return pd.DataFrame({"x": x, "z": z}), slope * x - u / np.sqrt(2) + errors


def path_mse(data, **settings):
    X = data.X if "instruments" in settings else data.X[["x"]]
    return np.mean((IVScoreFilter(**settings).fit(X, data.y).filter()["x"] - data.path["x"]) ** 2)


@VARIANTS
def test_path_and_likelihood_follow_from_the_reported_parameters(variant):
    X, y = two_endogenous(drift=1.5)
    y[[50, 51]] = np.nan
    model = IVScoreFilter(**TWO_ENDOGENOUS, time_varying=["intercept", "a"], **variant).fit(X, y)
    p, X, kept = model.params_, X.assign(intercept=1.0), y.notna()
    Z, moving = X[["intercept", "w", "z1", "z2", "z3"]].to_numpy(), ["intercept", "a"]
    u = X[["a", "b"]] - Z @ np.linalg.lstsq(Z[kept], X[["a", "b"]][kept], rcond=None)[0]
    net = y - X[["w", "b"]] @ p[["w", "b"]] - u @ p[["control[a]", "control[b]"]].to_numpy()
    gain, gamma = (p[[f"{k}[{m}]" for m in moving]].to_numpy() for k in ("gain", "persistence"))
    sigma, df, x = p["error_scale"], p.get("error_df", np.inf), X[moving].to_numpy()
    omega, alpha = p[moving].to_numpy() * (1 - gamma), gain * sigma**2 / (x[kept] ** 2).mean(axis=0)
    settings = omega, alpha, gamma, sigma, df, variant["update_rule"] == "implicit"

    start = twins.score_filter(net.to_numpy()[20:0:-1], x[20:0:-1], p[moving], *settings)[-1]
    path = twins.score_filter(net, x, start, *settings)[:-1]
    assert gain[1] > 0
    assert_close(model.initial_coef_[moving], start)
    assert_close(model.filter()[moving], path)
    densities = stats.t.logpdf(net - (x * path).sum(axis=1), df, scale=sigma)
    assert_close(model.log_density(X.drop(columns="intercept"), y), densities)
    assert_close(model.log_likelihood_, np.nansum(densities))
    assert_close(model.bic_ - model.aic_, len(p) * (np.log(398) - 2))


@VARIANTS
def test_gradient_equals_finite_differences(variant):
    X, y = two_endogenous(200, drift=1.5)
    y[[5, 80]] = np.nan
    likelihood = IVScoreFilter(**TWO_ENDOGENOUS, **variant).fit(X, y)._likelihood()
    point = fit_constant(likelihood).point
    point[likelihood.dynamics] = [0.05, 0.02, 0.9, 0.7]
    free = slice(None if variant["distribution"] == "t" else -1)

    def value(varied):
        return likelihood.value(np.append(varied, point[len(varied) :]))

    assert_close(likelihood(point).gradient[free], finite_differences(value, point[free]), 1e-5)


@VARIANTS
def test_scipy_finds_no_better_optimum(variant):
    data = make_iv_score(n_periods=300, random_state=0)
    model = IVScoreFilter(instruments=["z"], **variant).fit(data.X, data.y)
    likelihood = model._likelihood()
    start = fit_constant(likelihood).point
    start[likelihood.dynamics] = [0.05, 0.7]
    rival = optimize.minimize(
        likelihood.value, start, method="Nelder-Mead", bounds=optimize.Bounds(*likelihood.box)
    )
    assert likelihood.value(model._estimation.point) <= rival.fun + 1e-6


@pytest.mark.slow
def test_intervals_cover_the_true_parameters():
    truth = [0, 2, -1, 0.1, 0.9, 1]
    models = [IVScoreFilter(instruments=["z"]).fit(*own_model(2000, seed)) for seed in range(150)]
    intervals = np.array([model.conf_int(0.9) for model in models])
    coverage = np.mean((intervals[..., 0] < truth) & (truth < intervals[..., 1]), axis=0)
    assert np.abs(coverage - 0.9).max() < 0.075  # three standard errors
    rejections = np.mean([model.autocorrelation_test_.pvalue < 0.1 for model in models])
    assert abs(rejections - 0.1) < 0.075
    assert max(model.endogeneity_test_.pvalue for model in models) < 1e-6


def test_the_instrument_removes_the_bias_and_the_implicit_rule_tracks_better():
    samples = [make_iv_score(random_state=seed) for seed in range(15)]
    plain, explicit, implicit = (
        np.median([path_mse(data, **settings) for data in samples])
        for settings in ({}, {"instruments": "z"}, {"instruments": "z", "update_rule": "implicit"})
    )
    assert implicit < explicit < 0.45
    assert 10 < plain < 13


def test_student_t_resists_outliers():
    samples = [make_iv_score(6, random_state=seed) for seed in range(15)]
    normal, student = (
        np.median([path_mse(data, instruments="z", distribution=d) for data in samples])
        for d in ("normal", "t")
    )
    assert student < 0.8 * normal


def test_the_start_cannot_chase_the_first_row():
    X, y = own_model(300, 0)
    X.loc[0], y[0] = [1.0, 0.7], 12.0
    model = IVScoreFilter(instruments=["z"]).fit(X, y)
    assert abs(model.initial_coef_["x"] - 2) < 1
    assert model.residuals_[0] > 9


def test_autocorrelated_errors_are_detected():
    X, y = own_model(500, 0)
    y += signal.lfilter([1], [1, -0.7], np.random.default_rng(1).standard_normal(500))
    assert IVScoreFilter(instruments=["z"]).fit(X, y).autocorrelation_test_.pvalue < 1e-4


def test_invertibility_is_imposed():
    # On a smooth series, a filter predicts the better the more it overshoots.
    with pytest.warns(InvertibilityWarning):
        model = IVScoreFilter().fit(np.cos(np.arange(100) / 10))
    assert -1e-3 < model.lyapunov_exponent_ < 0
    assert "invertibility" in str(model.summary())


def test_an_optimum_that_overshoots_in_one_stretch_is_passed_over():
    # Inflation around 1980 gives the likelihood higher peaks, at gains that jump with the sample.
    macro = load_us_macro()
    lags = pd.DataFrame({f"lag{i}": macro["infl"].shift(i) for i in range(1, 5)})
    X = lags.assign(infl=macro["infl"], unemp=macro["unemp"].shift())
    model = IVScoreFilter(endog=["infl"], instruments=lags.columns)
    for n in range(123, 204, 16):
        model.fit(X[:n], macro["tbilrate"][:n])
        x, (gain, persistence) = X["infl"][5:n], model.params_.filter(regex="gain|persistence")
        assert (persistence - gain * x**2 / np.mean(x**2)).abs().rolling(8).apply(np.prod).max() < 1
    likelihood = model._likelihood()
    start = model._estimation.point.copy()
    start[likelihood.dynamics] = [0.4, 0.85]
    rival = minimize(likelihood, start, likelihood.box, 200)
    assert rival.value < likelihood.value(model._estimation.point)
    assert likelihood.is_fragile(rival.point)


def test_default_time_varying():
    X, y = two_endogenous(drift=1.5)
    for model, expected in [
        (IVScoreFilter(**TWO_ENDOGENOUS).fit(X, y), ["gain[a]", "gain[b]"]),
        (IVScoreFilter().fit(X[["a", "w"]], y), ["gain[a]", "gain[w]"]),
        (IVScoreFilter().fit(y), ["gain[intercept]"]),
    ]:
        assert model.params_.filter(like="gain").index.tolist() == expected
    assert model.endogeneity_test_ is None


@pytest.mark.parametrize("name", ["distribution", "update_rule"])
def test_unknown_choices(name):
    with pytest.raises(ValueError, match=f"{name} must be one of"):
        IVScoreFilter(**{name: "other"}).fit(*own_model(50, 0))
