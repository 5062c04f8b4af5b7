import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

from tests.helpers import assert_close, drifting
from tvpest import LinearIV, TVPRegression
from tvpest.datasets import load_nile, make_drift
from tvpest.exceptions import BoundaryWarning, IdentificationWarning

X_ALL, y = drifting(90)
X, Z95 = X_ALL[["x", "w"]], stats.norm.ppf(0.975)


class Peer(MLEModel):
    """Drifting coefficients in statsmodels, from standard deviations."""

    def __init__(self, y, X, moving):
        k, self.moving = X.shape[1], moving
        super().__init__(np.asarray(y), k_states=k, initialization="diffuse")
        self["design"] = X.T[None].copy()
        self["transition"] = self["selection"] = np.eye(k)

    def update(self, params, **options):
        self["obs_cov", 0, 0] = params[0] ** 2
        for j, deviation in zip(self.moving, params[1:], strict=True):
            self["state_cov", j, j] = deviation**2


def deviations(model):
    return np.sqrt(model.params_.filter(like="variance").to_numpy())


@pytest.mark.parametrize("factor", [1, 1e-6, 1e6])
def test_nile_in_any_units(factor):
    nile = load_nile()
    model = TVPRegression().fit(nile * factor)
    variances = model.params_.to_numpy() / factor**2
    assert variances == pytest.approx([15099, 1469], rel=2e-4)
    peer = UnobservedComponents(nile.to_numpy(), "llevel", use_exact_diffuse=True)
    fit = peer.smooth(variances, cov_type="oim")
    assert_close(model.filter()["intercept"] / factor, fit.filtered_state[0])
    assert_close(model.smooth()["intercept"] / factor, fit.smoothed_state[0])
    assert_close(model.log_likelihood_ + 99 * np.log(factor), fit.llf_obs[1:].sum())
    assert model.std_errors_.to_numpy() / factor**2 == pytest.approx(fit.bse, rel=0.02)
    forecast = model.forecast(5, level=0.8)[["lower", "upper"]] / factor
    assert_close(forecast, fit.get_forecast(5).conf_int(alpha=0.2))


def test_filter_smoother_and_bands_equal_statsmodels_across_gaps():
    gappy = y.mask(np.isin(np.arange(90), [1, 30, 31, 89]))
    model = TVPRegression().fit(X, gappy)
    peer = Peer(gappy, np.column_stack([np.ones(90), X]), [0, 1, 2]).smooth(deviations(model))
    for smoothed, first, mean, cov in [
        (False, 3, peer.filtered_state, peer.filtered_state_cov),
        (True, 0, peer.smoothed_state, peer.smoothed_state_cov),
    ]:
        path, bands = (
            model.smooth() if smoothed else model.filter(),
            model.confidence_bands(smoothed=smoothed),
        )
        assert_close(path[first:], mean.T[first:], 1e-7)
        margins = bands.xs("upper", axis=1, level=1) - path
        assert_close(margins[first:], Z95 * np.sqrt(cov.diagonal())[first:], 1e-6)
        assert np.isinf(margins[:first]).all(axis=None)
    assert_close(model.log_density(X, gappy)[4:30], peer.llf_obs[4:30], 1e-7)
    assert model.fitted_values_.isna().tolist() == [True] * 4 + [False] * 86


@pytest.mark.parametrize("moving", [[0, 1, 2], [1], [0, 2]])
def test_the_maximum_is_at_least_statsmodels(moving):
    names = [["intercept", "x", "w"][j] for j in moving]
    model = TVPRegression(time_varying=names).fit(X, y)
    peer = Peer(y, np.column_stack([np.ones(90), X]), moving)
    fit = peer.fit(np.full(len(moving) + 1, 0.3), disp=False, maxiter=200)
    assert peer.loglike(deviations(model)) > fit.llf - 1e-7
    assert_close(deviations(model), np.abs(fit.params), 2e-3)
    assert_close(model.smooth(), peer.smooth(deviations(model)).smoothed_state.T, 1e-7)
    assert (model.filter().drop(columns=names).nunique() == 1).all()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", [31, 225])
def test_the_search_tries_each_coefficient_on_an_outlier(seed):
    """In these samples the maximum is far from the line of equal drifts."""
    rng = np.random.default_rng(seed)
    skewed, outcome = rng.lognormal(size=(60, 2)), rng.standard_t(2, 60)
    peer = Peer(outcome, np.column_stack([np.ones(60), skewed]), [0, 1, 2])
    best = max(peer.fit(0.1 + start, disp=False).llf for start in np.eye(4))
    assert peer.loglike(deviations(TVPRegression().fit(skewed, outcome))) > best - 1e-3


def test_autoregressive_errors_and_a_fixed_coefficient_equal_dense_gls():
    data, n = make_drift(70, intercept_lambda=40, slope_lambda=0, ar=0.5, random_state=1), 70
    seen = ~np.isin(np.arange(n), [3, 40])
    model = TVPRegression(time_varying=["intercept"], ar_order=2).fit(data.X, data.y.where(seen))
    design, outcomes = np.column_stack([np.ones(n), data.X])[seen], data.y.to_numpy()[seen]

    def dense(noise, drift, *ar):
        walk = drift * np.minimum.outer(np.arange(n), np.arange(n))
        errors = linalg.toeplitz(arma_acovf([1, *np.negative(ar)], [1], n, noise))
        inverse = np.linalg.inv((walk + errors)[np.ix_(seen, seen)])
        cov = np.linalg.inv(design.T @ inverse @ design)
        coef = cov @ design.T @ inverse @ outcomes
        left, gain = outcomes - design @ coef, walk[:, seen] @ inverse
        reach = [1, 0] - gain @ design
        variance = (walk - gain @ walk[seen] + reach @ cov @ reach.T).diagonal()
        fit = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(cov)[1] - left @ inverse @ left
        return fit, coef[1], cov[1, 1] ** 0.5, coef[0] + gain @ left, variance

    estimates = model.params_.to_numpy()[1:]
    best, slope, error, level, variance = dense(*estimates)
    assert estimates[1] > 0
    assert all(
        dense(*estimates + step)[0] < best for step in 1e-3 * np.vstack([np.eye(4), -np.eye(4)])
    )
    assert_close([model.params_["x"], model.std_errors_["x"]], [slope, error], 1e-7)
    assert_close(model.smooth()["intercept"], level, 1e-7)
    upper = model.confidence_bands(smoothed=True)["intercept"]["upper"]
    assert_close(upper, level + Z95 * np.sqrt(variance), 1e-7)


def test_forecasts_with_autoregressive_errors_equal_statsmodels():
    series = make_drift(150, intercept_lambda=60, slope_lambda=0, ar=0.6, random_state=0)
    series = series.y - series.X["x"]
    model = TVPRegression(ar_order=2).fit(series)
    peer = UnobservedComponents(series, "rwalk", autoregressive=2, use_exact_diffuse=True)
    fit = peer.smooth(model.params_.iloc[[1, 0, 2, 3]].to_numpy())
    assert_close(model.fitted_values_[1:], fit.fittedvalues[1:], 1e-7)
    assert_close(model.forecast(6)[["lower", "upper"]], fit.get_forecast(6).conf_int(), 1e-7)


def test_with_nothing_moving_it_is_two_stage_least_squares():
    roles = {"endog": ["x"], "instruments": ["z1", "z2"]}
    model = TVPRegression(time_varying=[], **roles).fit(X_ALL, y)
    peer = LinearIV(cov="unadjusted", **roles).fit(X_ALL, y)
    assert_close(model.params_[:3], peer.params_)
    assert model.std_errors_[:3].to_numpy() == pytest.approx(peer.std_errors_, rel=0.03)
    assert model.confidence_bands().shape == (90, 0)


@pytest.mark.slow
def test_the_control_function_removes_the_bias_and_bands_cover():
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        z, u, noise, steps = rng.standard_normal((4, 300))
        slope, frame = 1 + 0.05 * steps.cumsum(), pd.DataFrame({"x": z + u, "z": z})
        outcome = slope * frame["x"] + 3 * u + 0.5 * noise
        model = TVPRegression(instruments=["z"], time_varying=["x"]).fit(frame, outcome)
        plain = TVPRegression(time_varying=["x"]).fit(frame[["x"]], outcome)
        bands = model.confidence_bands(0.9, smoothed=True)["x"]
        covered = np.mean((bands["lower"] < slope) & (slope < bands["upper"]))
        found.append([covered, *(np.mean(fit.smooth()["x"] - slope) for fit in (model, plain))])
    coverage, bias, plain_bias = np.mean(found, axis=0)
    assert 0.83 < coverage < 0.96
    assert abs(bias) < 0.08 < 1.3 < plain_bias


def test_one_slope_alone_has_the_general_filter_s_likelihood():
    frame, gappy = X[["x"]].mask(np.arange(90)[:, None] < 3, 0.0), y.mask(y > 5)
    model = TVPRegression(fit_intercept=False).fit(frame, gappy)
    assert_close(model.log_likelihood_, np.nansum(model.log_density(frame, gappy)))


def test_a_dummy_is_unknown_until_it_moves():
    frame = X.assign(late=np.arange(90) >= 50)
    model = TVPRegression().fit(frame, y)
    bands = model.confidence_bands()
    assert np.isinf(bands["late"]["upper"]).tolist() == [True] * 50 + [False] * 40
    assert np.isfinite(bands["x"][2:]).all(axis=None)
    assert np.flatnonzero(model.fitted_values_.isna()).tolist() == [0, 1, 2, 50]
    fitted, columns = model.fitted_values_, sm.add_constant(frame.astype(float))
    least_squares = sm.OLS(fitted, columns, missing="drop").fit().predict(columns)
    assert_close(model.predict(frame), fitted.fillna(least_squares))


def test_a_calendar_trend_keeps_its_digits():
    t = np.arange(90.0)
    fits = [
        TVPRegression(time_varying=["x"]).fit(X.assign(a=years, b=years**2), y)
        for years in (t / 4, 1970 + t / 4)
    ]
    assert_close(fits[0].smooth()["x"], fits[1].smooth()["x"], 1e-5)


def test_pile_ups():
    rng = np.random.default_rng(0)
    bouncing = np.diff(rng.standard_normal(201))
    with pytest.warns(BoundaryWarning, match="piled up at zero.*median_unbiased"):
        model = TVPRegression().fit(bouncing)
    assert model.state_variance_["intercept"] == 0
    assert model.std_errors_.isna().tolist() == [False, True]
    assert_close(model.noise_variance_, bouncing.var(ddof=1))

    smooth = np.convolve(rng.standard_normal(201), [1, 1], "valid").cumsum()
    with pytest.warns(BoundaryWarning, match="noise variance has piled up"):
        model = TVPRegression().fit(smooth)
    assert_close(model.params_, [0, np.mean(np.diff(smooth) ** 2)], 1e-7)
    assert_close(model.filter()["intercept"], smooth, 1e-7)


def test_an_exact_fit_holds_the_coefficients():
    with pytest.warns(IdentificationWarning, match="fit y exactly"):
        model = TVPRegression(ar_order=1).fit(X, X["x"] - X["w"])
    assert_close(model.coef_, [1, -1])


@pytest.mark.parametrize(
    "options", [{"method": "mle"}, {"statistic": "qlr"}, {"ar_order": 25}, {"max_iter": 0}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TVPRegression(**options).fit(y)


@pytest.mark.parametrize("method", ["ml", "median_unbiased"])
def test_variances_beyond_floating_point_are_refused(method):
    with pytest.raises(ValueError, match="divide y"):
        TVPRegression(method=method).fit(1e90 * np.random.default_rng(0).normal(size=60).cumsum())
