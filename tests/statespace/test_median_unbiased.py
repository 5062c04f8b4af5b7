import numpy as np
import pytest

from tests.helpers import assert_close
from tvpest import TVPRegression, stability
from tvpest.datasets import make_drift
from tvpest.exceptions import BoundaryWarning, IdentificationWarning
from tvpest.statespace._tvp.fit.median_unbiased import STATISTICS, lookup_table


def unbiased(**options):
    return TVPRegression(method="median_unbiased", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "column"), [("nyblom", "L"), ("mean", "MW"), ("exp", "EW"), ("sup", "QLR")]
)
def test_our_table_is_stock_and_watson_s(read_reference, kind, column):
    published = read_reference("sw1998_table3_lookup.csv", index_col=0)[column]
    lambdas, table = lookup_table(kind, 500, 1)
    ratios = np.interp(published.index, lambdas, np.median(table, axis=0)) / published
    # Each of their medians has a simulation error of about 2.5%.
    assert np.abs(ratios - 1).max() < 0.08
    assert abs(ratios.mean() - 1) < 0.025


def test_their_growth_series(read_reference):
    growth = read_reference("sw1998_gdp_growth_quarterly.csv", index_col=0).iloc[:, 0]
    model = unbiased(ar_order=4).fit(growth)
    assert model.stability_test_.statistic == pytest.approx(0.204, abs=5e-4)
    assert model.params_["lambda"] == pytest.approx(4.0, abs=0.25)
    assert model.state_variance_["intercept"] ** 0.5 == pytest.approx(0.12, abs=0.01)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_it_inverts_the_public_test(statistic):
    data = make_drift(60, random_state=0)
    model = unbiased(statistic=statistic).fit(data.X, data.y)
    test = getattr(stability, statistic)(data.X, data.y)
    assert_close(model.stability_test_.statistic, test.statistic)
    lambdas, table = lookup_table(STATISTICS[statistic], 60, 2)
    points = [model.params_["lambda"], model.conf_int(0.5).loc["lambda", "lower"]]
    for point, share in zip(points, [0.5, 0.25], strict=True):
        quantile = np.interp(point, lambdas, np.quantile(table, 1 - share, axis=0))
        assert quantile == pytest.approx(test.statistic, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistic", "n", "moving"),
    [("nyblom", 100, ["intercept"]), ("sup_wald", 900, ["x"]), ("mean_wald", 200, None)],
)
def test_the_median_is_the_truth_and_intervals_cover(statistic, n, moving):
    model, found = unbiased(statistic=statistic, time_varying=moving), []
    sizes = {
        "intercept_lambda": 12 * (moving != ["x"]),
        "slope_lambda": 12 * (moving != ["intercept"]),
    }
    for seed in range(250):
        data = make_drift(n, **sizes, random_state=seed)
        lower, upper = model.fit(data.X, data.y).conf_int(0.8).loc["lambda"]
        found.append((model.params_["lambda"] < 12, lower < 12 < upper))
    assert np.mean(found, axis=0) == pytest.approx([0.5, 0.8], abs=0.09)


def test_a_step_is_lambda_over_t_times_the_long_run_deviation():
    data = make_drift(200, intercept_lambda=30, slope_lambda=0, ar=0.5, random_state=0)
    model = unbiased(ar_order=1).fit(data.y - data.X["x"])
    unit = model.noise_variance_ / (1 - model.params_["ar1"]) ** 2 / 199**2
    assert_close(model.state_variance_["intercept"], model.params_["lambda"] ** 2 * unit)
    intervals = model.conf_int()
    assert_close(intervals.loc["state_variance[intercept]"], intervals.loc["lambda"] ** 2 * unit)


def test_the_ends_of_the_table():
    with pytest.warns(BoundaryWarning, match="lambda is zero"):
        model = unbiased().fit(np.diff(np.random.default_rng(0).standard_normal(101)))
    assert model.state_variance_["intercept"] == 0
    with pytest.warns(BoundaryWarning, match="too large"):
        model = unbiased().fit(np.arange(100.0))
    assert model.conf_int().loc["lambda", "upper"] == np.inf
    assert "inf" in str(model.summary())
    with pytest.raises(ValueError, match="each follow 2 others"):
        unbiased(ar_order=2).fit(np.tile([1.0, 2.5, np.nan], 20) * np.arange(60))


def test_a_drift_that_passes_for_autocorrelation_draws_a_warning():
    data = make_drift(200, intercept_lambda=40, slope_lambda=40, random_state=0)
    with pytest.warns(IdentificationWarning, match="likely too low"):
        TVPRegression(method="median_unbiased", ar_order=1).fit(data.X, data.y)


def test_lambda_is_zero_where_nothing_can_drift():
    data = make_drift(random_state=0)
    with pytest.warns(IdentificationWarning):
        short = unbiased().fit(data.X[:4], data.y[:4])
    for model in (short, unbiased(time_varying=[]).fit(data.X, data.y)):
        assert model.params_["lambda"] == 0
        assert model.conf_int().loc["lambda"].isna().all()
