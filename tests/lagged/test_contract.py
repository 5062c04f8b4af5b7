"""LaggedRegressor keeps the contract, and its lags are those that a user would make by hand."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, PolynomialFeatures
from sklearn.utils import estimator_checks

from tests.helpers import assert_close, drifting
from tests.roster import ESTIMATORS, LAGGED, ignores_X
from tvpest import UCSV, DynamicFactor, IVScoreFilter, LaggedRegressor, LinearIV, TVPRegression
from tvpest.exceptions import DataWarning
from tvpest.model_selection import log_score
from tvpest.plotting import plot_fan, plot_path

X_ALL, Y_ALL = drifting()
X, y, X_NEW, Y_NEW = X_ALL[:120], Y_ALL[:120], X_ALL[120:], Y_ALL[120:]
DIRECT = {"strategy": "direct", "max_horizon": 5}
LEVEL = TVPRegression(time_varying=["intercept"])
WRAPPED = [
    *LAGGED,
    LaggedRegressor(TVPRegression(time_varying=["intercept", "y_lag1"]), y_lags=[1, 3]),
    LaggedRegressor(Ridge(), x_lags=[0, 2], **DIRECT, target="average"),
    LaggedRegressor(make_pipeline(PolynomialFeatures(include_bias=False), LEVEL), x_lags=0),
    LaggedRegressor(make_pipeline(DynamicFactor(), LEVEL), x_lags=1, **DIRECT),
]
pytestmark = [
    pytest.mark.filterwarnings(f"ignore::tvpest.exceptions.{kind}Warning")
    for kind in ("Identification", "Misspecification", "Convergence")
]
each_wrapped = pytest.mark.parametrize("model", WRAPPED, ids=range(len(WRAPPED)))


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
@estimator_checks.parametrize_with_checks(
    [LaggedRegressor(), LaggedRegressor(Ridge(), y_lags=2)],
    expected_failed_checks=lambda estimator: {
        "check_methods_sample_order_invariance": "rows are periods",
        "check_methods_subset_invariance": "rows are periods",
        "check_array_api_input": "its data are collinear",
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
def test_column_names_are_checked():
    estimator_checks.check_dataframe_column_names_consistency("Lagged", LaggedRegressor())


@pytest.mark.filterwarnings("ignore:first_stage=.moving. has no effect")
@pytest.mark.parametrize(
    "inner", [one for one in ESTIMATORS if not ignores_X(one)], ids=lambda one: type(one).__name__
)
def test_it_equals_lags_made_by_hand(inner):
    by_hand = X_ALL.assign(y_lag1=Y_ALL.shift())
    inner = clone(inner)
    if getattr(inner, "instruments", None):
        inner.set_params(endog=["x"])
    ours, theirs = LaggedRegressor(inner).fit(X, y), inner.fit(by_hand[:120], y)
    assert_close(ours.params_, theirs.params_)
    assert_close(ours.fitted_values_, theirs.fitted_values_)
    assert_close(ours.predict(X)[8:], theirs.predict(by_hand[8:120]))
    for name in [
        "filter",
        "predict_one_step",
        "log_density",
        *["smooth"] * hasattr(inner, "smooth"),
    ]:
        assert_close(getattr(ours, name)(X_NEW, Y_NEW), getattr(theirs, name)(by_hand[120:], Y_NEW))
    ours.update(X_NEW[:7], Y_NEW[:7]), theirs.update(by_hand[120:127], Y_NEW[:7])
    assert_close(ours.filter(), theirs.filter())
    assert ours.n_obs_ == theirs.n_obs_
    assert_close(ours.forecast(1, X_NEW[7:8]), theirs.forecast(1, by_hand[127:128]))
    first, expected = ours.forecast(3, X_NEW[7:10]), theirs.forecast(1, by_hand[127:128])
    assert_close(first[:1], expected, 0.02)  # some are quantiles of other paths
    assert np.isfinite(ours.forecast_distribution(3, X_NEW[7:10]).log_density(Y_NEW)).all()


def test_lags_go_by_date_and_take_their_roles():
    kept = X.index.delete([30, 31, 70])[::-1]
    model = LaggedRegressor(
        IVScoreFilter(instruments=["z1"]),
        y_lags=[2],
        x_lags={"w": [1], "x": [0, 1]},
        instrument_lags={"x": 2, "z2": [0], "y": [3]},
    )
    model.fit(X.loc[kept], y[kept])
    spaced, outcomes = X.loc[kept].reindex(X.index), y[kept].reindex(X.index)
    x, w = spaced["x"], spaced["w"]
    by_hand = spaced.drop(columns="w").assign(x_lag1=x.shift(), w_lag1=w.shift(), x_lag2=x.shift(2))
    by_hand = by_hand.assign(y_lag2=outcomes.shift(2), y_lag3=outcomes.shift(3))
    theirs = IVScoreFilter(endog=["x"], instruments=["z1", "z2", "x_lag2", "y_lag3"])
    expected = theirs.fit(by_hand, outcomes).params_
    assert_close(model.params_[expected.index], expected, 1e-6)
    assert model.filter().index.equals(kept)
    assert model.time_variation_test(19).statistic == pytest.approx(
        theirs.time_variation_test(19).statistic
    )


def test_instruments_as_z_and_a_series_as_x():
    expected = LaggedRegressor(LinearIV(instruments=["z1"]), x_lags=[0, 1]).fit(X[["x", "z1"]], y)
    model = LaggedRegressor(x_lags=[0, 1]).fit(X["x"], y, Z=X[["z1"]])
    assert model.summary().facts["Endogenous"] == "x"
    assert_close(model.params_, expected.params_)
    assert_close(model.predict(X_NEW["x"]), expected.predict(X_NEW[["x"]]))


@pytest.mark.filterwarnings("ignore:The new row .* lacks")
@each_wrapped
def test_updates_revisions_and_pickles_equal_one_pass(model):
    fitted = clone(model).fit(X, y)
    before, rows = pickle.dumps(fitted), X_NEW[30:35]
    expected = fitted.predict_one_step(X_NEW, Y_NEW)
    fitted.forecast(5, X_NEW[:5]), fitted.score(X_NEW, Y_NEW), fitted.log_density(X_NEW, Y_NEW)
    assert pickle.dumps(fitted) == before
    whole = copy.deepcopy(fitted).update(X_NEW[:30], Y_NEW[:30])
    revised = copy.deepcopy(fitted).update(X_NEW[:9], -Y_NEW[:9])
    revised.update(X_ALL[110:150], Y_ALL[110:150], revise=True)
    for first, stop in [(0, 1), (1, 3), (3, 30)]:
        fitted = pickle.loads(pickle.dumps(fitted)).update(X_NEW[first:stop], Y_NEW[first:stop])
    for one in (fitted, revised):
        assert_close(one.forecast(5, rows), whole.forecast(5, rows), 1e-10)
        assert_close(one.predict_one_step(X_NEW[30:], Y_NEW[30:]), expected[30:], 1e-10)
        assert_close(one.residuals_, whole.residuals_, 1e-10)
    with pytest.raises(ValueError, match=r"already seen.*revise=True"):
        fitted.update(X_NEW[29:], Y_NEW[29:])


@pytest.mark.parametrize("inner", [None, LEVEL, Ridge()])
def test_a_revision_leaves_the_dependence_between_horizons(inner):
    """Like the parameters, it was estimated. It shows in the ranks of the paths."""
    model, spoilt = LaggedRegressor(inner, x_lags=1, **DIRECT).fit(X, y), y + 9 * (X["w"] > 0)
    before, after = (
        one.forecast_distribution(5).sample(4000, random_state=0).argsort(axis=0)
        for one in (copy.deepcopy(model), model.update(X, spoilt, revise=True))
    )
    np.testing.assert_array_equal(after, before)


def test_a_direct_model_takes_a_revision_at_every_horizon():
    model, revised = LaggedRegressor(LEVEL, y_lags=2, **DIRECT).fit(y), y + (np.arange(120) > 100)
    means = []
    for phase in range(3):
        lags = pd.DataFrame({"y_lag1": revised.shift(3), "y_lag2": revised.shift(4)})
        first = pd.DataFrame({"y_lag1": y.shift(3), "y_lag2": y.shift(4)})
        rows = [data[phase::3].to_numpy() for data in (first, y, lags, revised)]
        by_hand = clone(LEVEL).fit(*rows[:2]).update(*rows[2:], revise=True)
        means.append(by_hand.intercept_ + by_hand.coef_ @ revised.to_numpy()[[-1, -2]])
    found = model.update(revised[100:], revise=True).forecast(3)["mean"]
    assert_close(found.iloc[-1], np.mean(means), 1e-10)


@each_wrapped
def test_undated_rows_and_shorter_horizons_give_the_same_forecasts(model):
    dated = clone(model).fit(X, y).forecast(5, X_NEW[:5])
    undated = clone(model).fit(X.reset_index(drop=True), y.to_numpy())
    assert_close(undated.forecast(5, X_NEW[:5].set_axis(range(120, 125))), dated, 1e-6)
    assert_close(undated.forecast(2, X_NEW[:2].set_axis(range(120, 122))), dated[:2], 1e-6)
    assert dated.index.equals(X_NEW.index[:5])


def test_forecasts_need_only_the_values_that_they_use():
    model = LaggedRegressor(x_lags={"x": 1, "w": [2], "z1": [3], "z2": []}).fit(X, y)
    whole = model.forecast(3, X_NEW[:3])
    assert_close(model.forecast(1), whole[:1])
    assert_close(model.forecast(2, X_NEW[["x"]][:1]), whole[:2])
    assert_close(model.forecast(3, X_NEW[["x", "w"]][:2]), whole)
    with pytest.raises(ValueError, match=r"later values of 'x', 'w'.*direct"):
        model.forecast(3)
    with pytest.warns(DataWarning, match="first at row 2000Q1"):
        clone(model).fit(X[:-1].reindex(X.index), y).forecast(1)
    direct = model.set_params(**DIRECT).fit(X, y)
    assert_close(direct.forecast(5), direct.forecast(5, 9 * X_NEW[:5]))
    with pytest.raises(ValueError, match=r"6 steps ahead.*max_horizon is 5"):
        direct.forecast(6)


def test_a_search_scores_every_candidate_on_the_same_rows():
    folds = TimeSeriesSplit(2, test_size=20)
    search = GridSearchCV(LaggedRegressor(), {"y_lags": [1, 6]}, cv=folds).fit(Y_ALL)
    for lags, found in zip([1, 6], search.cv_results_["split0_test_score"], strict=True):
        by_hand = pd.concat([Y_ALL.shift(lag + 1) for lag in range(lags)], axis=1).to_numpy()
        fit = LinearRegression().fit(by_hand[lags:120], y[lags:])
        errors = Y_NEW[:20] - fit.predict(by_hand[120:140])
        assert found == pytest.approx(1 - np.mean(errors**2) / np.var(y))
    with pytest.warns(DataWarning, match="2 of these rows lack a lag"):
        LaggedRegressor(y_lags=2).fit(y).score(Y_NEW[3:])
    scores = cross_val_score(LaggedRegressor(Ridge()), X_ALL, Y_ALL, cv=folds, scoring=log_score)
    assert np.isfinite(scores).all()


def test_pipelines_inside_keep_names_dates_and_instruments():
    inner = TVPRegression(endog=["x"], time_varying=["x", "y_lag1"])
    lags = {"x_lags": {"z2": []}, "instrument_lags": {"z1": [0, 1]}}
    plain = LaggedRegressor(inner, **lags).fit(X, y)
    scaled = LaggedRegressor(make_pipeline(MaxAbsScaler(), inner), **lags).fit(X, y)
    rows = X_NEW[["x", "w"]][:4]
    assert_close(scaled.forecast(4, rows), plain.forecast(4, rows), 1e-3)
    assert len(plot_path(scaled).lines) == 2
    assert len(plot_fan(scaled, 4, rows).collections) == 3

    factors = make_column_transformer(
        (DynamicFactor(), ["z1", "z2", "w"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    within = LaggedRegressor(make_pipeline(factors, LinearIV())).fit(X, y)
    around = make_pipeline(clone(factors), LaggedRegressor()).set_output(transform="pandas")
    assert_close(within.predict(X_NEW[:6]), around.fit(X, y).predict(X_NEW[:6]), 1e-6)
    with pytest.raises(ValueError, match="fed back through a DynamicFactor"):
        LaggedRegressor(make_pipeline(DynamicFactor(), LinearIV())).fit(X, y).predict(X_NEW)


def test_another_librarys_attributes_reach_through():
    model = LaggedRegressor(RandomForestRegressor(5, random_state=0)).fit(y)
    assert model.feature_importances_.tolist() == [1]
    assert model.n_features_in_ == 0
    assert not any(hasattr(model, name) for name in ("filter", "summary", "params_", "apply"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"y_lags": [0]}, "at least 1"),
        ({"y_lags": 1.5}, "y_lags must be a number p"),
        ({"x_lags": {"v": 1}}, "'v', which is not a column"),
        ({"instrument_lags": 2}, "must be a dict"),
        ({"estimator": Ridge(), "instrument_lags": {"x": 1}}, "takes no instruments"),
        ({"estimator": UCSV()}, "cannot take lags"),
        ({"estimator": TransformedTargetRegressor(LEVEL)}, "could not move with new rows"),
        ({"estimator": Ridge}, "regressor instance"),
        ({"strategy": "direct"}, "max_horizon"),
        ({"estimator": LEVEL, "strategy": "direct", "max_horizon": 30}, "one row in .*Too few"),
        ({"y_lags": 200}, "for lags up to 200"),
    ],
)
def test_bad_settings_name_their_cause(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LaggedRegressor(**settings).fit(X, y)
