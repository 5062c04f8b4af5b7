"""Columns and row labels of ordinary frames, alone and in pipelines."""

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tvpest
from tests import roster
from tests.helpers import assert_close, drifting
from tvpest import DynamicFactor, GaMMRegressor, LinearIV, StructuralBreaks, TVPRegression
from tvpest.datasets import load_nile, make_factors
from tvpest.exceptions import DataWarning, IdentificationWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore::tvpest.exceptions.TvpestWarning", "error::tvpest.exceptions.DataWarning"
)
X, y = drifting(120)
REGRESSIONS = [roster.quick(cls) for cls in roster.CLASSES]
REGRESSIONS = [model for model in REGRESSIONS if not roster.ignores_X(model)]
LEVELS = pd.MultiIndex.from_tuples([("Close", "A"), ("Close", "B"), ("Open", "A"), ("lag", "")])


@pytest.mark.parametrize("spec", [[("Close", "B")], ("Close", "B"), ["Close_B"]])
def test_columns_with_two_levels(spec):
    frame = X.set_axis(LEVELS, axis=1)
    model = GaMMRegressor(time_varying=spec).fit(frame, y)
    assert model.filter().columns.tolist() == ["intercept", "Close_A", "Close_B", "Open_A", "lag"]
    assert_close(model.filter(), GaMMRegressor(time_varying=["w"]).fit(X, y).filter())
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, [1, 0, 2, 3]])


def test_columns_labelled_by_numbers_must_keep_their_order():
    yields = X.set_axis([3, 12, 60, 120], axis=1)
    with pytest.raises(ValueError, match="same order"):
        LinearIV().fit(yields, y).predict(yields[[12, 3, 60, 120]])


def test_so_must_those_of_several_outcomes_and_of_instruments():
    yields = X.set_axis([3, 12, 60, 120], axis=1)
    with pytest.raises(ValueError, match="of y must be in the same order"):
        StructuralBreaks(1).fit(None, yields).score(None, yields[[12, 3, 60, 120]])
    model = LinearIV().fit(X[["x"]], y, Z=yields[[60, 120]])
    model.score(X[["x"]], y, Z=yields[[60, 120]])
    with pytest.raises(ValueError, match="of Z must be in the same order"):
        model.score(X[["x"]], y, Z=yields[[120, 60]])


def test_labels_outrank_values_that_go_round():
    seasons = pd.DataFrame(np.eye(4)[np.arange(180) % 4, 1:], columns=["b", "c", "d"])
    model = TVPRegression(time_varying=["intercept"]).fit(seasons[:60], y.to_numpy()[:60])
    for rows in (seasons[60:120], seasons[60:]):
        assert_close(model.predict(rows), model.forecast(len(rows), rows)["mean"])
    assert_close(model.predict(seasons[:60])[1:], model.fitted_values_[1:])
    model.fit(seasons[:60].to_numpy(), y.to_numpy()[:60])
    with pytest.warns(DataWarning, match="round in a cycle"):
        model.predict(seasons[60:120].to_numpy())


@pytest.mark.parametrize("rows", [slice(20, 40), slice(70, 71), slice(95, 110), slice(0, 90, 7)])
def test_a_pipeline_that_drops_the_dates_warns_of_past_rows(rows):
    pipeline = make_pipeline(StandardScaler(), GaMMRegressor()).fit(X[:100], y[:100])
    pipeline.predict(X[100:])
    with pytest.warns(DataWarning, match="set_output"):
        pipeline.predict(X[rows])


@pytest.mark.parametrize("decimals", [0, 1])
def test_past_rows_are_known_though_their_values_are_rounded(decimals):
    rounded = X[["x"]].round(decimals)
    pipeline = make_pipeline(StandardScaler(), GaMMRegressor()).fit(rounded[:90], y[:90])
    pipeline.predict(rounded[90:])
    with pytest.warns(DataWarning, match="set_output"):
        pipeline.predict(rounded[50:80])


@pytest.mark.parametrize(("column", "row"), [("x", 0), ("z1", 1), ("y", 2)])
def test_an_update_warns_of_a_row_that_it_cannot_use(column, row):
    model, new = GaMMRegressor(**roster.ROLES).fit(X[:100], y[:100]), X.assign(y=y)[100:103].copy()
    new.loc[new.index[row], column] = np.nan
    with pytest.warns(DataWarning, match=f"{new.index[row]} lacks"):
        model.update(new.drop(columns="y"), new["y"])


@pytest.mark.parametrize("model", REGRESSIONS, ids=lambda model: type(model).__name__)
def test_a_dummy_that_has_yet_to_move_counts_as_zero(model):
    full = X.assign(covid=1.0 * (np.arange(120) >= 110))[["x", "covid", "w", "z1", "z2"]]
    with pytest.warns(IdentificationWarning, match="'covid' is zero in every complete row"):
        fitted = clone(model).fit(full[:100], y[:100])
    plain = clone(model).fit(X[:100], y[:100])
    assert_close(fitted.predict(full[100:]), plain.predict(X[100:]))
    assert_close(fitted.coef_, np.insert(plain.coef_, 1, 0))
    assert_close(fitted.filter()[plain.filter().columns], plain.filter())
    assert not fitted.filter().get("covid", pd.Series([0])).any()
    with pytest.warns(DataWarning, match="Refit to learn"):
        fitted.update(full[100:], y[100:])


def test_a_search_goes_on_without_such_a_dummy():
    model, cv = TVPRegression(time_varying=["x", "covid"]), TimeSeriesSplit(3)
    with pytest.warns(IdentificationWarning, match="'covid'"):
        search = GridSearchCV(model, {"drift": [0, 50]}, cv=cv).fit(
            X.assign(covid=np.arange(120) >= 116), y
        )
    assert search.best_params_ == {"drift": 50}


@pytest.mark.parametrize("model", roster.ESTIMATORS, ids=repr)
def test_every_training_row_has_a_prediction(model):
    fitted = clone(model).fit(X, y)
    predictions, known = fitted.predict(X), fitted.fitted_values_.notna()
    assert np.isfinite(predictions).all()
    assert_close(predictions[known], fitted.fitted_values_[known])


def test_the_first_prediction_is_on_the_scale_of_the_others():
    model = TVPRegression().fit(nile := load_nile())
    assert model.predict(nile)[0] == pytest.approx(model.fitted_values_.mean())


@pytest.mark.parametrize("offset", [1e4, 1e5, 1e6])
def test_an_offset_changes_no_slope_of_a_break_model(offset):
    plain, moved = (StructuralBreaks(2).fit(X[["x"]] + shift, y) for shift in (0, offset))
    slopes = ["x[0]", "x[1]", "x[2]"]
    assert_close(moved.std_errors_[slopes], plain.std_errors_[slopes], 1e-6)
    assert "arbitrary" not in str(moved.summary())


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_a_column_of_words_gets_advice_about_dummies(dtype):
    with pytest.raises(ValueError, match=r"column 'era'.*get_dummies"):
        LinearIV().fit(X.assign(era=pd.array(["early", "late"] * 60, dtype)), y)
    with pytest.raises(ValueError, match="na_values"):
        LinearIV().fit(X.assign(era=pd.array(["ND", *["1"] * 119], dtype)), y)


@pytest.mark.parametrize(
    "column",
    [
        pd.cut(X["x"], 3),
        pd.cut(X["x"], 3).astype(str),
        ["1st", "2nd", "3rd"] * 40,
        ["<18", "18-64", "65+"] * 40,
        ["NA", "EU", "AS"] * 40,
        ["yes", "", ""] * 40,
    ],
)
def test_so_do_bins_and_words_among_blanks(column):
    with pytest.raises((TypeError, ValueError), match=r"column 'kind'.*get_dummies"):
        LinearIV().fit(X.assign(kind=column), y)


@pytest.mark.parametrize("cell", ["(0.16)", "($1,200)", "0.16-"])
def test_an_accountants_negative_is_not_called_a_mark_for_missing(cell):
    with pytest.raises(ValueError, match="minus sign in front"):
        LinearIV().fit(X, y.astype(object).mask(y.index == "1970Q2", cell))


def test_a_series_alone_is_y_even_in_a_frame():
    with pytest.raises(ValueError, match=r"^y, row 1970Q2: 'ND'"):
        TVPRegression().fit(y.astype(object).mask(y.index == "1970Q2", "ND"))
    expected = TVPRegression().fit(y[:100]).update(y[100:]).forecast(2)
    framed = TVPRegression().fit(y[:100].to_frame()).update(y[100:].to_frame())
    pd.testing.assert_frame_equal(framed.forecast(2), expected)
    polar = pl.DataFrame({"y": y.to_numpy()})
    assert_close(TVPRegression().fit(polar[:100]).update(polar[100:]).forecast(2), expected)


def test_showing_an_estimator_works_nothing_out(monkeypatch):
    model = DynamicFactor().fit(make_factors(40, n_series=8, random_state=0).X)
    monkeypatch.setattr(DynamicFactor, "_errors", lambda self: pytest.fail("It was computed."))
    assert {"cov_params_", "loadings_", "smooth"} <= set(dir(model))
    assert "DynamicFactor" in model._repr_mimebundle_()["text/html"]
    assert not {"cov_params_", "smooth"} & set(dir(tvpest.LinearIV()))


@pytest.mark.parametrize("model", roster.ONE_OF_EACH, ids=lambda model: type(model).__name__)
def test_an_estimator_that_is_mapped_from_disk_can_be_updated(model, tmp_path):
    frame = roster.frame_for(model)
    old, new = (roster.arguments(model, part) for part in (frame[:150], frame[150:]))
    joblib.dump(fitted := clone(model).fit(*old), tmp_path / "model")
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    assert_close(mapped.update(*new).filter(), fitted.update(*new).filter())
