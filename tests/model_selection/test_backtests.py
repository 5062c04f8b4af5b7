"""Rolling distributions and paths, their scores, and the signs of a leak."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.helpers import assert_close
from tvpest import (
    GMM,
    AtkesonOhanian,
    DynamicFactor,
    LaggedRegressor,
    LinearIV,
    TVPRegression,
    moments,
)
from tvpest.datasets import load_us_macro
from tvpest.exceptions import DataWarning, FailedWindowWarning, LookAheadWarning
from tvpest.model_selection import (
    diebold_mariano,
    fluctuation_test,
    forecast_errors,
    rolling_filter,
    rolling_forecast,
)
from tvpest.plotting import plot_fluctuation, plot_pit, plot_score_difference

MACRO = load_us_macro()[1:]
X, y = MACRO[["unemp"]], MACRO["infl"]
DIRECT = {"x_lags": 1, "strategy": "direct", "max_horizon": 4}
LEVEL = TVPRegression(time_varying=["intercept"])
WHOLE = {"horizons": [1, 3], "quantiles": [0.05, 0.5], "density": True}
pytestmark = pytest.mark.filterwarnings("ignore::tvpest.exceptions.MisspecificationWarning")


@pytest.mark.parametrize("target", ["point", "average"])
@pytest.mark.parametrize(
    ("model", "rows", "tolerance"),
    [
        (LEVEL, None, 1e-9),
        (LEVEL, X, 1e-9),
        (LaggedRegressor(y_lags=2), None, 1e-9),
        (LaggedRegressor(LEVEL, **DIRECT), X, 0.08),
        (LaggedRegressor(TVPRegression(drift=5, volatility="garch")), None, 0.08),
    ],
)
def test_each_column_is_the_distributions_own(model, rows, tolerance, target):
    found = rolling_forecast(
        model, rows, y, start="2005Q1", step=9, target=target, conditional=True, **WHOLE
    )
    assert found["origin"].unique().astype(str).tolist()[:2] == ["2005Q1", "2007Q2"]
    fitted = clone(model).fit(None if rows is None else rows[:"2007Q2"], y[:"2007Q2"])
    later = None if rows is None else rows["2007Q3":][:3]
    predictive, actual = fitted.forecast_distribution(3, later, target=target), y["2007Q3":][:3]
    actual = actual.expanding().mean() if target == "average" else actual
    expected = {"forecast": predictive.mean(), "actual": actual}
    expected |= {f"q{q}": predictive.quantile(q) for q in (0.05, 0.5)}
    expected |= {"log_score": predictive.log_density(actual), "crps": predictive.crps(actual)}
    expected = pd.DataFrame(expected | {"pit": predictive.cdf(actual)})
    assert found.columns[2:].tolist() == expected.columns.tolist()
    assert_close(found.iloc[2:4, 2:], expected.iloc[[0, 2]], tolerance)


@pytest.mark.parametrize("model", [LEVEL, LaggedRegressor(y_lags=2), LaggedRegressor(**DIRECT)])
def test_a_gap_makes_each_forecast_one_from_an_earlier_origin(model):
    settings = {"quantiles": [0.1], "density": True, "refit_every": 2}
    late = rolling_forecast(model, None, y, start=190, gap=2, horizons=[2], **settings)
    early = rolling_forecast(model, None, y, start=188, horizons=[4], **settings)
    assert_close(late.iloc[:, 2:], early.iloc[:-2, 2:])
    points = rolling_forecast(model, None, y, start=190, gap=2, horizons=[2], refit_every=2)
    assert_close(points["forecast"], late["forecast"])


def test_another_librarys_regressor_has_a_distribution_from_its_errors():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 900))
    found = rolling_forecast(
        LinearRegression(),
        x[:, None],
        x + np.exp(noise / 2),
        start=500,
        refit_every=400,
        density=True,
    )
    assert stats.kstest(found["pit"], "uniform").pvalue > 0.01


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("refit_every", [1, 3])
@pytest.mark.parametrize("settings", [{"x_lags": [3]}, DIRECT, {**DIRECT, "target": "average"}])
def test_no_row_after_an_origin_changes_its_forecasts(settings, refit_every):
    search = GridSearchCV(
        LaggedRegressor(TVPRegression(drift=5), **settings),
        {"y_lags": [1, 2]},
        cv=TimeSeriesSplit(2, test_size=10),
    )
    later = np.arange(106) > 101
    before, after = (
        rolling_forecast(search, *data, start=100, refit_every=refit_every, **WHOLE)
        for data in [(X[:106], y[:106]), (X[:106].add(later, axis=0), y[:106] + 5 * later)]
    )
    before, after = (result[["forecast", "q0.05", "q0.5"]] for result in (before, after))
    assert_close(after[:4], before[:4], 0)
    assert not np.isclose(after[4:], before[4:]).any()
    assert len(before) == 12


@pytest.mark.parametrize("settings", [{"x_lags": [4]}, DIRECT])
@pytest.mark.parametrize("inner", [Ridge(), make_pipeline(StandardScaler(), LEVEL)])
def test_no_outcome_in_the_gap_changes_a_forecast(inner, settings):
    model, later = LaggedRegressor(inner, **settings), np.arange(106) > 101
    options = {"start": 100, "gap": 1, "refit_every": 2, "target": "average", **WHOLE}
    before, after = (
        rolling_forecast(model, *data, **options)[["forecast", "q0.05", "q0.5"]]
        for data in [(X[:106], y[:106]), (X[:106].add(later, axis=0), y[:106] + 5 * later)]
    )
    assert_close(after[:6], before[:6], 0)  # the origins 100 to 102
    assert not np.isclose(after[6:], before[6:]).any()


SEASONS = pd.get_dummies(y.index.quarter, drop_first=True).set_axis(y.index).add_prefix("q")
KNOWN = X.assign(now=y)


@pytest.mark.parametrize(
    ("model", "rows", "outcomes", "settings", "message"),
    [
        (LinearIV(), KNOWN, y.shift(-4), {}, "shifted 4 periods forward.*raise gap by 3"),
        (LinearIV(), KNOWN[:-4], y.shift(-4)[:-4], {}, "shifted 4 periods forward"),
        (LinearIV(), X, y.rolling(4).mean().shift(-4), {"gap": 1}, "raise gap by 2"),
        (LinearIV(), KNOWN, y.shift(-4), {"gap": 3}, None),
        (LinearIV(), KNOWN, y.shift(-1), {}, None),
        (LinearIV(), KNOWN.shift(4), y, {"horizons": [4]}, None),
        (LinearIV(), KNOWN.shift(4)[4:], y[4:], {"horizons": [4]}, None),
        (LinearIV(), KNOWN.shift(3), y, {"horizons": [4]}, "'now' in X is a lag of y"),
        (LinearIV(), X.assign(old=y.shift(4)), y, {"horizons": [4]}, "values of 'unemp'"),
        (LinearIV(), SEASONS.assign(trend=range(len(y))), y, {"horizons": [4]}, None),
        (LaggedRegressor(), X, y, {}, "values of 'unemp'"),
        (LaggedRegressor(), X, y, {"conditional": True}, None),
        (LaggedRegressor(), SEASONS, y, {"horizons": [4]}, None),
        (LaggedRegressor(x_lags=[2]), X, y, {"horizons": [2]}, None),
        (LaggedRegressor(x_lags=[2]), X, y, {"horizons": [3]}, "values of 'unemp'"),
        (LaggedRegressor(**DIRECT), X["unemp"], y, {"horizons": [4]}, None),
        (LaggedRegressor(**DIRECT), X, y.shift(-4), {"horizons": [4]}, "raise gap by 4"),
        (LaggedRegressor(x_lags=[5]), X, y.shift(-4), {"gap": 4}, None),
        (LaggedRegressor(), None, y.shift(-4), {}, "shifted 4 periods forward"),
        (AtkesonOhanian(), X, y.shift(-4), {"horizons": [4]}, "shifted 4 periods forward"),
        (AtkesonOhanian(), KNOWN.shift(4)[4:], y[4:], {}, None),
        (LaggedRegressor(**DIRECT), X, y[:-1].reindex(y.index), {}, None),
        (LinearIV(), X.shift(-1), y.shift(-4), {}, "shifted 3 periods forward"),
        (LinearIV(), X, y.where(y.index.quarter == 4), {}, None),
    ],
)
def test_the_warning_comes_where_later_values_are_used(model, rows, outcomes, settings, message):
    def run():
        return rolling_forecast(model, rows, outcomes, start=150, step=30, **settings)

    if message is None:
        assert run()["forecast"].notna().all()
    else:
        with pytest.warns(LookAheadWarning, match=message):
            run()


@pytest.fixture(scope="module")
def rivals():
    settings = {"start": "1990Q1", "refit_every": 99, **WHOLE}
    models = {"level": LEVEL, "mean": AtkesonOhanian()}
    return {name: rolling_forecast(model, None, y, **settings) for name, model in models.items()}


def test_scores_in_the_table_and_the_test(rivals):
    first, second = (result.query("horizon == 3").dropna() for result in rivals.values())
    table = forecast_errors(rivals | {"points": rivals["level"].iloc[:, :4]})
    expected = first[["log_score", "crps"]].assign(hit=first["actual"] <= first["q0.05"]).mean()
    assert_close(table.loc[(3, "level"), ["log_score", "crps", "q0.05"]], expected)
    assert table.loc[(3, "points"), ["crps", "q0.05"]].isna().all()
    for loss, sign in [("crps", 1), ("log_score", -1)]:
        found = diebold_mariano(*rivals.values(), horizon=3, loss=loss)
        losses = (100 + sign * result[loss].to_numpy() for result in (first, second))
        assert_close(
            found.statistic, diebold_mariano(*losses, horizon=3, loss="absolute").statistic
        )
    with pytest.raises(ValueError, match="density=True"):
        diebold_mariano(first, second.iloc[:, :4], loss="crps")


def test_the_fluctuation_test_equals_murphydiagram():
    """Its statistics are from the R package, and the critical values from Giacomini and Rossi."""
    rows = y[1:]
    last, mean = (rows - rows.shift())[4:], (rows - rows.shift().rolling(4).mean())[4:]
    test = fluctuation_test(last, mean)
    assert len(test.sequence) == 139
    found = [test.sequence.iloc[0], test.sequence.iloc[-1], test.statistic]
    assert_close(found, [0.7327331, 1.1447114, 1.7341705], 1e-7)
    assert test.critical_value() == pytest.approx(3.012, abs=0.04)
    assert fluctuation_test(last, mean, window=0.5).critical_value() == pytest.approx(
        2.779, abs=0.04
    )
    assert fluctuation_test(last, last).pvalue == 1


def test_the_fluctuation_test_finds_what_the_average_hides():
    errors = np.random.default_rng(0).standard_normal((200, 2, 200))
    assert 0.01 < np.mean([fluctuation_test(*pair).pvalue < 0.05 for pair in errors]) < 0.09
    errors *= np.repeat([[1, 1.7], [1.7, 1]], 100, axis=1)
    assert np.mean([fluctuation_test(*pair).pvalue < 0.05 for pair in errors[:50]]) > 0.8
    assert np.mean([diebold_mariano(*pair).pvalue < 0.05 for pair in errors[:50]]) < 0.15


def test_the_fluctuation_test_allows_for_overlap_and_no_more():
    shocks = np.random.default_rng(0).standard_normal((400, 2, 204))
    errors = signal.lfilter(np.ones(4), [1], shocks)[..., 4:]
    assert 0.01 < np.mean([fluctuation_test(*e, horizon=4).pvalue < 0.05 for e in errors]) < 0.08
    errors[:, 1] *= 2
    assert np.mean([fluctuation_test(*e, horizon=4).pvalue < 0.05 for e in errors]) > 0.75
    # Each loss lasts for four origins, so the statistic is that of the 50 distinct ones.
    first, second = shocks[0, :, :50]
    repeated = fluctuation_test(first.repeat(4), second.repeat(4), horizon=4)
    assert_close(repeated.sequence[::4], fluctuation_test(first, second).sequence, 0.2)


def test_the_fluctuation_test_says_when_it_is_too_short_to_reject():
    first, second = np.random.default_rng(0).standard_normal((2, 60))
    with pytest.warns(DataWarning, match="18 forecasts at horizon 4 has 4 that do not overlap"):
        fluctuation_test(first, second, horizon=4)
    assert fluctuation_test(first, 9 + second, horizon=4).pvalue < 0.05


def test_plots_draw_the_results(rivals):
    first, second = (result.query("horizon == 1").dropna() for result in rivals.values())
    heights = [bar.get_height() for bar in plot_pit(first, bins=4).containers[0]]
    assert_close(heights, (first["pit"] // 0.25).value_counts(normalize=True).sort_index())
    line = plot_score_difference(first, second, loss="crps").lines[0]
    assert_close(line.get_ydata(), (first["crps"] - second["crps"]).cumsum())
    with pytest.raises(ValueError, match="No forecast has an outcome in both"):
        plot_score_difference([np.nan, 1], [1, np.nan])
    test = fluctuation_test(*rivals.values(), horizon=3, window=0.5)
    path, _, upper, _ = plot_fluctuation(test).lines
    assert_close(path.get_ydata(), test.sequence)
    assert upper.get_ydata()[0] == test.critical_value()


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (LEVEL, [y]),
        (LaggedRegressor(LEVEL), [X, y]),
        (DynamicFactor(), [MACRO[["realgdp", "realcons", "realinv"]].pct_change()]),
        (GMM(moments.Variance()), [y]),
    ],
)
def test_a_rolling_filter_has_each_fits_last_row(model, data):
    found = rolling_filter(model, *data, start="2008Q1", step=2, refit_every=2, max_train_size=100)
    assert found.index.equals(y.index[-7::2])
    fitted = clone(model).fit(*(part[:"2009Q1"][-100:] for part in data))
    assert_close(found.loc["2009Q1"], fitted.filter().iloc[-1])
    fitted.update(*(part["2009Q2":] for part in data))
    assert_close(found.loc["2009Q3"], fitted.filter().iloc[-1])


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.IdentificationWarning")
def test_a_rolling_filter_goes_on_after_a_failure():
    with pytest.warns(FailedWindowWarning, match="1 of 5 windows"):
        found = rolling_filter(LEVEL, y, start=0, step=50)
    assert found["intercept"].isna().tolist() == [True, False, False, False, False]
    with pytest.raises(TypeError, match="with a filter"):
        rolling_filter(LinearRegression(), X, y, start=50)
    with pytest.raises(ValueError, match="X is None"):
        rolling_filter(DynamicFactor(), None, start=50)
