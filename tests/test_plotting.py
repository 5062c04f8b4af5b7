import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from tests.helpers import assert_close, drifting
from tvpest import (
    AtkesonOhanian,
    ChangePointRegression,
    ControlFunctionIV,
    DynamicFactor,
    GaMMRegressor,
    IVScoreFilter,
    MarkovSwitchingRegression,
    StructuralBreaks,
    TVPRegression,
    UCInflation,
    stability,
)
from tvpest.datasets import load_nile, make_control_function, make_drift, make_uc_inflation
from tvpest.exceptions import DataWarning
from tvpest.plotting import (
    plot_bandwidth,
    plot_breaks,
    plot_decomposition,
    plot_error_density,
    plot_fan,
    plot_forecast,
    plot_path,
    plot_regimes,
    plot_stability,
    plot_volatility,
)

X, y = drifting(80)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def shaded_range(ax):
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_path_is_drawn_in_time_order_with_its_band():
    model = IVScoreFilter(endog=["x"], instruments=["z1", "z2"]).fit(X[::-1], y[::-1])
    bands = model.confidence_bands(n_boot=20)
    ax = plot_path(model, bands=bands["x"])
    (line,) = ax.lines
    assert_close(line.get_xydata()[:, 0], dates.date2num(X.index.to_timestamp()))
    assert_close(line.get_ydata(), model.filter()["x"][::-1])
    assert_close(shaded_range(ax), [bands["x", "lower"].min(), bands["x", "upper"].max()])
    assert plot_path(GaMMRegressor().fit(X, y), "x", label="GaMM", ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["x", "GaMM"]
    assert len(ax.collections) == 2


def test_forecast_of_a_pipeline():
    pipeline = make_pipeline(MaxAbsScaler(), GaMMRegressor()).fit(X[:70], y[:70])
    ax = plot_forecast(pipeline, X=X[70:], history=20, level=0.8)
    forecast = pipeline[-1].forecast(10, pipeline[0].transform(X[70:]), level=0.8)
    assert_close(ax.lines[0].get_ydata(), y[50:70])
    assert_close(ax.lines[1].get_xydata()[:, 0], dates.date2num(X.index[70:].to_timestamp()))
    assert_close(ax.lines[1].get_ydata(), pipeline.predict(X[70:]))
    assert_close(shaded_range(ax), [forecast["lower"].min(), forecast["upper"].max()])


def test_undated_forecast_continues_the_positions():
    assert plot_forecast(GaMMRegressor().fit(y.to_numpy()), 1).lines[1].get_xdata().tolist() == [80]


def test_axes_that_pandas_drew_on_keep_their_dates():
    ax = plot_forecast(GaMMRegressor().fit(y), 8, ax=y.plot())
    ax.figure.canvas.draw()
    assert ax.lines[-1].get_xydata()[0, 0] == pd.Period("1990Q1").ordinal < ax.get_xlim()[1]
    assert "1980" in [label.get_text().strip()[-4:] for label in ax.get_xticklabels(which="both")]


def test_bad_arguments():
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        plot_path(GaMMRegressor().fit(y), ax=pyplot.subplots(2)[1])
    with pytest.raises(TypeError, match="tvpest estimator"):
        plot_path(Ridge())
    with pytest.raises(ValueError, match="columns must be among 'intercept'"):
        plot_path(GaMMRegressor().fit(y), "x")


@pytest.mark.slow
def test_importing_the_package_does_not_need_matplotlib():
    code = "import sys, tvpest; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def bands(ax):
    """The left and right ends of each shaded period."""
    corners = [
        patch.get_patch_transform().transform(patch.get_path().vertices) for patch in ax.patches
    ]
    return [[corner[:, 0].min(), corner[:, 0].max()] for corner in corners]


def test_regimes_are_drawn_over_reference_periods_in_any_form():
    model = MarkovSwitchingRegression().fit(y[::-1])
    flags = pd.Series(0, y.index).mask(y.index.year == 1975, 1)
    monthly = pd.Series(0, pd.date_range("1950-01", "1999-12", freq="MS"))
    monthly["1953"] = monthly["1975"] = 1
    for reference in (
        flags,
        flags[::-1].to_numpy(),
        monthly,
        [("1975Q1", "1975Q4")],
        (1975, 1975),
    ):
        ax = plot_regimes(model, reference=reference)
        assert_close(bands(ax), [dates.date2num(pd.to_datetime(["1975", "1976"]))])
    assert_close(ax.lines[0].get_ydata(), model.smooth()["regime_0"][::-1])

    ax = plot_regimes(model.fit(y.to_numpy()), [1], smoothed=False, reference=[(3, 3), (70, 200)])
    assert_close(ax.lines[0].get_ydata(), model.filter()["regime_1"])
    assert_close(bands(ax), [[3, 4], [70, 80]])
    assert [line.get_label() for line in plot_path(model).lines] == ["intercept"]
    for wrong, message in [
        ({"regimes": 2}, "some of 0, 1"),
        ({"reference": flags[1:]}, "79 rows"),
        ({"regimes": flags}, "go in reference="),
        ({"reference": flags[flags == 1]}, "1 in every row"),
        ({"reference": y}, "0 and 1"),
        ({"reference": [("1975Q1", "1975Q4")]}, "positions"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot_regimes(model, **wrong)


def test_volatility_states_on_the_twin_of_axes_that_pandas_drew_on():
    model = MarkovSwitchingRegression(1, volatility=2).fit(y)
    ax = plot_regimes(model, "volatility_1", reference=("1975Q1", "1975Q4"), ax=y.plot().twinx())
    assert_close(ax.lines[0].get_xydata(), np.c_[y.index.asi8, model.smooth()["volatility_1"]])
    assert_close(bands(ax), [[pd.Period("1975Q1").ordinal, pd.Period("1976Q1").ordinal]])


def test_breaks_are_drawn():
    model = ChangePointRegression(random_state=0).fit(load_nile())
    times, chances = plot_regimes(model).lines[0].get_data()
    assert times[chances.argmax()] == pd.Timestamp("1899")
    assert_close(plot_path(model, smoothed=True).lines[0].get_ydata(), model.smooth()["intercept"])
    with pytest.raises(TypeError, match="MarkovSwitchingRegression is needed"):
        plot_error_density(model)


def test_the_error_density_is_drawn_beside_the_normal():
    model = MarkovSwitchingRegression(distribution="t").fit(y)
    fitted, normal = plot_error_density(model).lines
    assert_close(fitted.get_ydata(), model.error_density()["density"])
    assert_close(
        normal.get_ydata(),
        model.set_params(distribution="normal").fit(y).error_density()["density"],
    )


@pytest.mark.parametrize("smoothed", [False, True])
def test_decomposition(smoothed):
    data = make_uc_inflation(n_periods=80, random_state=0)
    series = data.y.set_axis(y.index)[::-1]
    model = UCInflation(fixed_params=data.params, n_init=1).fit(series)
    path = (model.smooth() if smoothed else model.filter())[::-1]
    band = model.confidence_bands(0.8, smoothed=smoothed)["trend"]
    ax = plot_decomposition(model, smoothed=smoothed, level=0.8)
    assert_close([line.get_ydata() for line in ax.lines], [data.y, path["trend"], path["shift"]])
    assert_close(shaded_range(ax), [band["lower"].min(), band["upper"].max()])
    ax = plot_path(model, smoothed=smoothed, level=0.8)
    assert_close(ax.lines[0].get_ydata(), path["trend"])
    assert_close(shaded_range(ax), [band["lower"].min(), band["upper"].max()])
    assert not plot_path(model, "persistence").collections


def test_decomposition_of_other_estimators():
    assert len(plot_decomposition(AtkesonOhanian().fit(y)).lines) == 2
    with pytest.raises(ValueError, match="no smoother"):
        plot_decomposition(AtkesonOhanian().fit(y), smoothed=True)
    with pytest.raises(TypeError, match="Use plot_path"):
        plot_decomposition(GaMMRegressor().fit(y))


@pytest.mark.parametrize("smoothed", [True, False])
def test_volatility(smoothed):
    data = make_control_function(random_state=0)
    model = ControlFunctionIV(fit_intercept=False).fit(data.X[["x"]], data.y)
    residuals, upper, lower = plot_volatility(model, smoothed=smoothed).lines
    path = (model.smooth() if smoothed else model.filter())["volatility[x]"]
    assert_close(residuals.get_ydata(), data.X["x"])
    assert_close([upper.get_ydata(), lower.get_ydata()], [2 * path, -2 * path])


def test_bandwidth():
    data, settings = make_control_function(2, random_state=0), {"instruments": ["z"], "case": 2}
    model = ControlFunctionIV(**settings).fit(data.X, data.y).set_params(case=1)
    ax = plot_bandwidth(model, bandwidths=[1, 0.3, 0.2], level=0.9)
    curve, fitted, weak = ax.lines
    refit = ControlFunctionIV(**settings, bandwidth=0.3).fit(data.X, data.y)
    assert_close(curve.get_xydata()[1], [0.3, refit.params_["x"]])
    assert_close(fitted.get_xydata(), [[model.bandwidth_, model.params_["x"]]])
    assert_close(weak.get_xdata(), [1])
    ax = plot_bandwidth(model, bandwidths=[0.3], level=0.9)
    assert_close(shaded_range(ax), refit.conf_int(0.9).loc["x"])
    assert_close(plot_bandwidth(model).lines[0].get_xdata()[0], model.bandwidth_ / 4)
    with pytest.raises(ValueError, match="fraction of the sample"):
        plot_bandwidth(model, bandwidths=[5])
    with pytest.raises(TypeError, match="ControlFunctionIV or KernelIV is needed"):
        plot_bandwidth(GaMMRegressor().fit(y))


def test_breaks_are_drawn_at_their_dates_with_their_intervals():
    model = StructuralBreaks().fit(load_nile()[::-1])
    ax = plot_breaks(model)
    observed, first, second, date = ax.lines
    assert_close(observed.get_ydata(), load_nile())
    assert_close([first.get_ydata()[0], second.get_ydata()[0]], model.regime_intercept_)
    assert (len(first.get_xdata()), date.get_xdata()[0]) == (28, pd.Timestamp("1898"))
    (span,) = ax.patches
    ends = span.get_patch_transform().transform(span.get_path().vertices)[:, 0]
    assert [dates.num2date(end).year for end in (ends.min(), ends.max())] == [1895, 1902]


def test_several_outcomes_and_variance_breaks():
    frame = drifting()[0][["x", "w"]]
    model = StructuralBreaks(1).fit(None, frame)
    assert_close(plot_breaks(model, "w").lines[0].get_ydata(), frame["w"])
    assert [line.get_label() for line in plot_path(model).lines] == ["x: intercept", "w: intercept"]
    with pytest.raises(ValueError, match="several columns"):
        plot_forecast(model)
    model = StructuralBreaks(1, target="variance").fit(frame["x"])
    assert [line.get_label() for line in plot_path(model).lines] == ["sigma"]


@pytest.mark.parametrize("name", sorted({*stability.__all__} - {"chow", "cusum", "monitor"}))
def test_a_stability_test_is_drawn_beside_its_critical_value(name):
    test = getattr(stability, name)(load_nile())
    sequence, *average, critical = plot_stability(test).lines
    assert_close(sequence.get_ydata(), test.sequence)
    height = average[0].get_ydata()[0] if average else test.sequence.max()
    assert_close(height / critical.get_ydata()[0], test.statistic / test.critical_value())
    with pytest.raises(TypeError, match="stability"):
        plot_stability(test.sequence)


def test_drifting_coefficients_and_factors():
    frame, outcome = drifting()
    model = TVPRegression(time_varying=["intercept", "x"]).fit(frame, outcome)
    ax = plot_path(model)
    assert (len(ax.lines), len(ax.collections)) == (2, 2)
    assert np.isfinite(ax.get_ylim()).all()
    factors = DynamicFactor(tol=1e-3).fit(frame)
    assert_close(
        plot_path(factors, smoothed=True).lines[0].get_ydata(), factors.smooth()["factor_0"]
    )


def test_a_diffuse_start_does_not_set_the_scale():
    data = make_drift(random_state=0)
    data.X.iloc[1] = data.X.iloc[0] + 1e-3  # so the first slope is wild
    model = TVPRegression().fit(data.X, data.y)
    later, ax = model.confidence_bands()[10:].to_numpy(), plot_path(model)
    lower, upper = ax.get_ylim()
    assert lower < later.min() < later.max() < upper < lower + 1.2 * np.ptp(later)
    ax.plot(ax.get_xlim(), [50, 50])
    assert plot_path(model, ax=ax).get_ylim()[1] > 50


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
@pytest.mark.parametrize("name", ["US$ per CA$", r"$\frac$", "_hidden"])
@pytest.mark.parametrize("plot", [plot_path, plot_volatility, plot_bandwidth])
def test_a_name_is_drawn_as_it_is_written(plot, name):
    model = TVPRegression() if plot is plot_path else ControlFunctionIV()
    ax = plot(model.fit(X[["x"]].set_axis([name], axis=1), y))
    with pyplot.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    assert name in picture.getvalue()


def test_a_series_drawn_against_text_dates_is_warned_of():
    labelled = y.set_axis(y.index.astype(str))
    with pytest.warns(DataWarning, match="will not line up"):
        plot_path(AtkesonOhanian().fit(labelled), ax=labelled.plot().twinx())


def test_forecast_of_the_average():
    model = UCInflation(model=2, n_init=1).fit(make_uc_inflation(2, random_state=0).y)
    drawn = plot_forecast(model, 6, target="average").lines[-1].get_ydata()
    assert_close(drawn, model.forecast(6)["mean"].expanding().mean())
    regression = GaMMRegressor().fit(y)
    drawn = plot_forecast(regression, target="average").lines[-1].get_ydata()
    assert_close(drawn, regression.forecast(8)["mean"].expanding().mean())


def test_a_fan_has_the_intervals_of_the_distribution():
    model = GaMMRegressor().fit(y)
    ax = plot_fan(model, 5, levels=[0.5, 0.9])
    for band, level in zip(ax.collections, [0.9, 0.5], strict=True):
        ends = np.unique(model.forecast_distribution(5).interval(level))
        assert_close(np.unique(band.get_paths()[0].vertices[:, 1]), ends)
        assert band.get_label() == f"{100 * level:g}% interval"
    with pytest.raises(ValueError, match="levels must be a list"):
        plot_fan(model, levels=0.9)
    with pytest.raises(ValueError, match="series must be None"):
        plot_fan(model, series="y")


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
def test_a_fan_of_one_among_several_series():
    for model in (DynamicFactor().fit(X), StructuralBreaks().fit(None, X)):
        observed, mean = plot_fan(model, 3, series="w").lines
        assert_close(observed.get_ydata(), X["w"][-40:])
        assert_close(mean.get_ydata(), model.forecast(3)["w"]["mean"])
        with pytest.raises(ValueError, match="set series to one of 'x', 'w'"):
            plot_fan(model, 3)
