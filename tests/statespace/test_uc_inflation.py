import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tests.helpers import assert_close
from tests.statespace.exact import enumerate_paths
from tests.statespace.test_kim import PUBLISHED, held_at
from tvpest import UCInflation
from tvpest.datasets import load_us_macro, make_uc_inflation
from tvpest.exceptions import BoundaryWarning, ConvergenceWarning, IdentificationWarning
from tvpest.statespace._uc_inflation.fit.likelihood import UCOptimum
from tvpest.statespace._uc_inflation.fit.search import UCSearch, choose

CPI = load_us_macro()["infl"]
flat_is_fine = pytest.mark.filterwarnings("ignore:The likelihood is flat")


@pytest.fixture(scope="module")
def long_fit():
    data = make_uc_inflation(4, 3000, random_state=0)
    return data, UCInflation(n_init=2).fit(data.y)


@pytest.mark.parametrize(
    ("model", "height", "estimates"),
    [
        (1, -236.04, {"h0": 0.324, "h1": 0.326, "Q0": 0.175, "Q1": 0.891}),
        (2, -235.90, {"h0": 0.432, "h1": 0.491, "Q0": 0.196, "Q1": 1.157, "rho": -0.80}),
        (3, -235.75, {"h0": 0.499, "Q1": 0.440, "phi0": 0.879, "phi1": 0.100, "rho": -0.881}),
        (4, -232.32, {"h1": 0.788, "Q0": 0.133, "phi0": 0.850, "alpha1": 0.929, "rho": -0.905}),
    ],
)
def test_table_2_1(core_inflation, model, height, estimates):
    start = make_uc_inflation(model).params
    fit = UCInflation(model=model, start_params=start).fit(core_inflation(2016))
    assert fit.params_.index.tolist() == list(start)
    assert abs(fit.log_likelihood_ - height) < 0.01
    assert_close(fit.params_[list(estimates)], list(estimates.values()), 0.005)


@pytest.mark.slow
def test_default_search_on_the_published_sample(core_inflation):
    fits = [UCInflation(model=model).fit(core_inflation(2016)) for model in (1, 2, 3, 4)]
    heights = [fit.log_likelihood_ for fit in fits]
    assert (np.array(heights) >= [-236.1, -236.0, -235.8, -232.4]).all()
    assert heights == sorted(heights)
    for fit in fits[2:]:
        optima, notes = fit.optima_, " ".join(fit.summary().notes)
        assert optima["interior"][0]
        assert optima["log_likelihood"][1] > fit.log_likelihood_ + 1
        assert abs(optima["rho"][1]) == 1
        assert "passed over as it is on a boundary" in notes
        assert "do not settle its sign" in notes
        assert "another filtered trend" in notes


@flat_is_fine
@pytest.mark.parametrize("optimum", ["interior", "highest"])
def test_a_larger_model_never_fits_worse(optimum):
    fits = [UCInflation(model=m, n_init=3, optimum=optimum).fit(CPI[:120]) for m in (1, 2, 3, 4)]
    assert (np.diff([fit.log_likelihood_ for fit in fits]) > -1e-3).all()
    for fit in fits:
        heights = fit.optima_["log_likelihood"]
        assert heights[1:].is_monotonic_decreasing
        assert heights[0] == heights.max() or (optimum == "interior" and fit.optima_["interior"][0])
        assert_close(np.nansum(fit.log_density(CPI[:120])), fit.log_likelihood_)


@pytest.mark.slow
def test_recovers_the_truth(long_fit):
    data, model = long_fit
    assert ((model.params_ - pd.Series(data.params)) / model.std_errors_).abs().max() < 3.5
    for smoothed in (False, True):
        path = model.smooth() if smoothed else model.filter()
        bands = model.confidence_bands(0.9, smoothed=smoothed)
        for name in ("trend", "gap"):
            assert 0.85 < data.path[name].between(*bands[name].T.to_numpy()).mean() < 0.95
        assert path[data.path.columns].corrwith(data.path).min() > 0.5
        assert_close(path[["trend", "gap", "shift"]].sum(axis=1), data.y)


@pytest.mark.slow
def test_standard_errors_are_the_inverse_hessian(long_fit):
    data, model = long_fit
    y, names = data.y, model.params_.index

    def height(values):
        return held_at(dict(zip(names, values, strict=True)), y).log_likelihood_

    # Along a column of the covariance scaled to one standard error, the likelihood falls by ½.
    for name in ("p1_11", "Q1", "alpha3", "rho"):
        move = 0.02 * model.cov_params_[name] / model.std_errors_[name]
        drop = (
            2 * model.log_likelihood_ - height(model.params_ + move) - height(model.params_ - move)
        )
        assert_close(drop / 0.02**2, 1, 0.01)


def test_forecasts_are_carried_regime_by_regime():
    y = np.array([2.0, 5.5, np.nan, np.nan, np.nan])
    exact = pd.DataFrame(enumerate_paths(y, PUBLISHED)[1])[2:]
    model, expected = held_at(PUBLISHED, y[:2]), exact["trend"] + exact["gap"] + exact["shift"]
    assert_close(model.forecast(3)["mean"], expected)
    assert_close(model.forecast(3, target="average")["mean"], expected.expanding().mean())
    assert_close(model.filter(y[2:]), exact[model.filter().columns], 1e-7)


def test_a_forecast_interval_holds_its_share_of_the_density():
    model = held_at(PUBLISHED, [2.0, 5.5, 4.0, np.nan])
    lower, upper = model.forecast(1, level=0.9).iloc[0, 1:]
    for first, last, share in [(lower - 15, lower, 0.05), (lower, upper, 0.9)]:
        points, weights = np.polynomial.legendre.leggauss(25)
        density = [model.log_density([first + (last - first) * (x + 1) / 2])[0] for x in points]
        assert_close(np.exp(density) @ weights * (last - first) / 2, share, 0.004)


def test_intervals_for_an_average_have_the_closed_form_of_one_regime():
    q, h, phi, rho = 0.3, 0.7, 0.8, -0.5
    params = PUBLISHED | dict.fromkeys(["h1", "Q1", "alpha1", "alpha2", "alpha3"], 0)
    model = held_at(params | {"Q0": q, "h0": h, "phi0": phi, "phi1": phi, "rho": rho}, CPI)
    decay = (phi ** np.arange(7)).cumsum()
    on_trend, on_gap = q * np.arange(1, 7), h * decay[:6]
    variance = np.sum(on_trend**2 + on_gap**2 + 2 * rho * on_trend * on_gap)
    variance += ((decay[6] - 7) * model.filter()["trend_std"].iloc[-1]) ** 2
    mean, lower, upper = model.forecast(6, target="average").iloc[-1]
    assert_close([mean - lower, upper - mean], stats.norm.ppf(0.975) * variance**0.5 / 6, 0.01)


@flat_is_fine
def test_fixed_parameters_and_nested_tests():
    larger, smaller = (UCInflation(model=m, optimum="highest").fit(CPI) for m in (2, 1))
    held = UCInflation(model=2, fixed_params={"rho": 0}, optimum="highest").fit(CPI)
    assert_close(held.params_.drop("rho"), smaller.params_, 1e-3)
    assert (held.params_["rho"], held.std_errors_["rho"]) == (0, 0)
    assert_close(held.aic_, smaller.aic_)
    assert "with rho fixed" in str(held.summary())
    for restricted in (held, smaller):
        test = larger.likelihood_ratio_test(restricted)
        assert (test.df, test.null) == (1, "rho = 0")
        assert_close(test.statistic, 2 * (larger.log_likelihood_ - smaller.log_likelihood_), 1e-6)
    with pytest.warns(IdentificationWarning, match="p-value does not hold"):
        assert UCInflation(model=3, n_init=1).fit(CPI).likelihood_ratio_test(larger).statistic >= 0
    stuck = UCInflation(model=2, fixed_params={"rho": 0}, n_init=1, max_iter=1)
    with pytest.warns(ConvergenceWarning):
        stuck.fit(CPI)
    assert_close(larger.likelihood_ratio_test(stuck).statistic, test.statistic, 1e-6)
    with pytest.raises(ValueError, match="on the larger model"):
        smaller.likelihood_ratio_test(larger)
    with pytest.raises(ValueError, match="different data"):
        larger.likelihood_ratio_test(UCInflation(model=1).fit(CPI[:100]))

    sized = UCInflation(model=2, fixed_params={"Q0": 0.25}).fit(CPI)
    assert sized.params_["Q0"] == 0.25
    assert (
        UCInflation(model=1, fixed_params={"Q0": 0.25}).fit(CPI).log_likelihood_
        < sized.log_likelihood_
    )


@flat_is_fine
def test_a_chain_can_be_switched_off():
    off = {f"p{c}_{s}": value for c in (1, 2) for s, value in [("00", 1), ("11", 0)]}
    model = UCInflation(model=1, fixed_params=off | {"h1": 0, "Q1": 0}).fit(CPI)
    twin = UCInflation(model=1, fixed_params={"h1": 0, "Q1": 0}).fit(CPI)
    assert_close(model.log_likelihood_, twin.log_likelihood_, 1e-7)
    assert (model.smooth()["high_trend_volatility"][1:] == 0).all()
    assert_close(model.smooth()["trend"], twin.smooth()["trend"], 1e-4)


def test_profile_likelihood():
    y = make_uc_inflation(2, 300, random_state=0).y
    model = UCInflation(model=2, optimum="highest").fit(y)
    best = model.params_["rho"]
    profile = model.profile_likelihood(values=[0, best, 0.5])["log_likelihood"]
    assert profile.index.is_monotonic_increasing
    assert_close(
        profile[[best, 0]], [profile.max(), UCInflation(model=1).fit(y).log_likelihood_], 1e-6
    )
    assert_close(profile[best], model.log_likelihood_, 1e-6)
    assert_close(model.profile_likelihood("Q0", [0.4])["Q0"], 0.4)
    for arguments, message in [
        (["Q0"], "must list"),
        (["phi0"], "one of"),
        (["rho", [2]], "-1 to 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.profile_likelihood(*arguments)


@pytest.mark.slow
def test_warm_start_and_a_start_from_a_row_of_optima(long_fit):
    data, cold = long_fit
    model = UCInflation(start_params=cold.optima_.iloc[0], warm_start=True).fit(data.y[:2990])
    model.set_params(start_params=None).fit(data.y)
    assert len(model.optima_) == 1
    assert "did not look for rival optima" in model.summary().notes[-1]
    assert_close(model.params_, cold.params_, 1e-3)


@pytest.mark.parametrize("model", [1, 2])
def test_rounded_rates_keep_their_band(model):
    y = make_uc_inflation(1, 300, random_state=0).y / 8
    exact, rounded = (UCInflation(model=model).fit(rate) for rate in (y, y.round(1)))
    assert np.mean(y.round(1).diff() == 0) > 0.3
    assert not rounded.optima_["collapsed"][0]
    assert rounded.params_["h0"] > 0.039
    assert (rounded.filter()["trend"] - exact.filter()["trend"]).std() < 0.03


@flat_is_fine
def test_a_collapsed_peak_is_passed_over_or_warned_of():
    y = np.append(make_uc_inflation(1, 150, random_state=0).y, [2.0] * 25)
    start = {"h0": 1e-3, "Q0": 1e-3, "h1": 0.5, "Q1": 0.5}
    with pytest.warns(BoundaryWarning) as caught:
        spike = UCInflation(model=1, start_params=start).fit(y)
    assert "next to no shock" in str(caught[-1].message)
    search = UCSearch(n_init=2, max_iter=0, prefers_interior=False)
    sound, collapsed = (UCOptimum(None, h, 1, True, np.zeros(16), h > 0) for h in (-1.0, 1.0))
    assert choose([collapsed, sound], -np.inf, 8, search) is sound
    assert choose([collapsed, sound], 0.0, 8, search) is collapsed
    assert spike.optima_["collapsed"][0]


def test_the_rule_for_choosing_a_peak():
    edge, inside = (UCOptimum(None, h, 1, True, np.full(16, h == 0), False) for h in (0.0, -9.0))
    interior, highest = (UCSearch(None, 1, flag) for flag in (True, False))
    assert choose([edge, inside], -20, 16, interior) is inside
    assert choose([edge, inside], -20, 16, highest) is edge
    assert choose([edge, inside], -8, 16, interior) is edge  # the smaller model fits better
    assert choose([edge, inside], -20, 8, interior) is edge  # half of χ²(8)'s 95% point is 7.75


@flat_is_fine
def test_a_regime_that_never_occurs_cannot_swamp_the_forecast():
    rare = {"p1_00": 0.99, "p1_11": 0.5, "p2_00": 0.99, "p2_11": 0.5}
    y = make_uc_inflation(4, 100, params=rare, random_state=0).y
    start = PUBLISHED | {"alpha3": 1e6}
    model = UCInflation(fixed_params=rare, start_params=start).fit(y)
    assert y.min() < model.forecast(12)["mean"].iloc[-1] < y.max()


def test_warnings():
    noise = np.random.default_rng(0).standard_normal(100)
    with pytest.warns((BoundaryWarning, IdentificationWarning)) as caught:
        model = UCInflation(model=1, optimum="highest").fit(noise)
    assert "On the boundary" in str(caught[0].message)
    assert model.std_errors_.isna().any()
    with pytest.warns(IdentificationWarning, match="too short for 8 parameters, with 11"):
        UCInflation(model=1).fit(CPI[:13])
    with pytest.warns(IdentificationWarning, match="flat in 'p1_00', 'p1_11'"):
        UCInflation(model=1, fixed_params={"Q1": 0}).fit(CPI)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        UCInflation(model=1, max_iter=2).fit(CPI)


@flat_is_fine
def test_grid_search_over_models():
    y = make_uc_inflation(3, 400, params={"p3_00": 1, "p3_11": 0, "phi0": -0.7}, random_state=0).y
    model = UCInflation(n_init=1)
    search = GridSearchCV(model, {"model": [1, 3]}, cv=TimeSeriesSplit(2, test_size=50))
    assert search.fit(y).best_params_ == {"model": 3}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": 5}, "limit is 4"),
        ({"model": "4"}, "model must be an integer"),
        ({"optimum": "best"}, "'interior', 'highest'"),
        ({"fixed_params": {"Rho": 0}}, "has 'Rho'. The parameters are"),
        ({"fixed_params": ["rho"]}, "must be a dict"),
        ({"fixed_params": {"phi0": 1}}, "strictly between"),
        ({"fixed_params": {"p1_00": 1, "p1_11": 1}}, "no state to start in"),
        ({"fixed_params": {"h0": 0, "Q0": 0}}, "no shock"),
        ({"model": 1, "fixed_params": {"rho": 0.5}}, "needs model=2"),
        ({"start_params": {"Q0": -1}}, "zero or more"),
        ({"start_params": {"alpha1": np.nan}}, "finite"),
    ],
)
def test_bad_arguments(settings, message):
    with pytest.raises(ValueError, match=message):
        UCInflation(**settings).fit(CPI)
