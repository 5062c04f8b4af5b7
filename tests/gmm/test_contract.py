"""The contract, on the estimators that have no y."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

from tests.helpers import assert_close, columns_for
from tests.roster import CLASSES, LAGGED, PUBLIC, TRANSFORMERS, WITHOUT_Y
from tvpest import GMM, GaMM
from tvpest.exceptions import DataWarning, LookAheadWarning
from tvpest.moments import EulerEquation, Variance
from tvpest.plotting import plot_forecast, plot_path

pytestmark = pytest.mark.filterwarnings("ignore::tvpest.exceptions.IdentificationWarning")
quietly = pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")


class Level:
    """A function's repr holds its address, which would change the names of the tests."""

    def __call__(self, theta, X):
        return X[:, :1] - theta[0]

    def __repr__(self):
        return "Level()"


CHECKED = [GMM(Level(), {"mean": 0.0}), GaMM(Variance())]


@pytest.fixture(params=WITHOUT_Y, ids=lambda e: f"{type(e).__name__}-{type(e.moments).__name__}")
def model(request):
    return clone(request.param)


@pytest.fixture
def rows(model):
    return columns_for(model)


@pytest.fixture(scope="module")
def fits():
    return {}


@pytest.fixture
def fitted(model, rows, fits):
    if repr(model) not in fits:
        fits[repr(model)] = clone(model).fit(rows[:120])
    return copy.deepcopy(fits[repr(model)])


def test_every_estimator_has_a_contract():
    assert set(PUBLIC) == set(CLASSES) | set(map(type, WITHOUT_Y + TRANSFORMERS + LAGGED))


@quietly
@estimator_checks.parametrize_with_checks(CHECKED)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@quietly
@pytest.mark.parametrize("estimator", CHECKED)
def test_column_names_are_checked(estimator):
    estimator_checks.check_dataframe_column_names_consistency("estimator", estimator)


def test_fitted_attributes(fitted, rows):
    assert fitted.params_.index.equals(fitted.std_errors_.index)
    assert fitted.converged_
    assert fitted.n_obs_ == len(fitted.residuals_.dropna()) == 120 - fitted._model.conditions.n_lags
    pd.testing.assert_frame_equal(fitted.filter(rows[:120]), fitted.filter())
    following = fitted.filter(rows[120:121])
    assert_close(
        pd.Series(fitted.coef_, fitted._model.conditions.parameters)[following.columns],
        following.iloc[0],
    )
    assert (fitted.filter().std() > 1e-6).all() == isinstance(fitted, GaMM)
    assert all(name in str(fitted.summary()) for name in fitted.params_.index)
    assert len(plot_path(fitted).lines) == following.shape[1]
    with pytest.raises(TypeError, match="has no y"):
        plot_forecast(fitted, steps=2)


def test_no_look_ahead(fitted, rows):
    other = rows[120:].mul(np.where(np.arange(40) >= 15, 1.1, 1), axis=0)
    before, after = fitted.filter(rows[120:]), fitted.filter(other)
    assert_close(after[:16], before[:16], 0)
    assert np.allclose(after.iloc[16], before.iloc[16]) == isinstance(fitted, GMM)


@pytest.mark.filterwarnings("ignore:The new row .* lacks")
def test_update_in_pieces_equals_one_pass(fitted, rows):
    rows.iloc[[120, 126, 159], 0] = np.nan
    expected, whole = fitted.filter(rows), copy.deepcopy(fitted).update(rows[120:])
    for first, stop in [(120, 121), (121, 122), (122, 126), (127, 159), (159, 160)]:
        assert fitted.update(rows[first:stop]) is fitted
    pd.testing.assert_frame_equal(whole.filter(), expected)
    pd.testing.assert_frame_equal(fitted.filter(), expected.drop(rows.index[126]))
    pd.testing.assert_frame_equal(fitted.residuals_.dropna(), whole.residuals_.dropna())
    assert fitted.n_obs_ == whole.n_obs_ == len(whole.residuals_.dropna())
    with pytest.raises(ValueError, match="already seen"):
        fitted.update(rows[-2:])


def test_only_fit_and_update_change_an_estimator(model, rows):
    before = pickle.dumps(model.fit(rows[:120]))
    model.score(rows[120:]), model.filter(rows[120:]), model.summary()
    for result in (model.filter(), model.residuals_):
        result.iloc[:] = 0
    with pytest.raises(ValueError, match="Too few rows"):
        model.fit(rows[:1])
    assert pickle.dumps(model) == before


def test_settings_have_no_effect_until_a_refit(rows, fitted):
    expected = fitted.score(rows[120:])
    fitted.moments.set_params(**dict.fromkeys(fitted.moments.get_params(), "changed"))
    assert fitted.set_params(moments=None, instruments=None).score(rows[120:]) == expected


def test_where_rows_stand(model, fitted, rows):
    pd.testing.assert_frame_equal(model.fit(rows[:120][::-1]).filter(), fitted.filter()[::-1])
    later = rows[:40].set_axis(rows.index[120:])
    assert_close(fitted.filter(later, resume=False), fitted.filter()[:40])
    assert_close(fitted.filter(rows[:40], resume=True), fitted.filter(later))
    model.set_params(instruments=model.instruments and [2]).fit(rows[:120].to_numpy())
    assert_close(model.filter(rows.to_numpy()), fitted.filter(rows))
    assert_close(model.filter(rows[120:].to_numpy()), fitted.filter(rows)[120:])
    with pytest.warns(LookAheadWarning, match="TimeSeriesSplit"):
        fitted.score(rows[30:60])


def test_missing_rows(model, fitted, rows):
    padded = rows[:120].reindex(rows.index[:123].union(rows.index[:3] - 3))
    assert_close(model.fit(padded).params_, fitted.params_)
    assert_close(model.filter()[3:-3], fitted.filter())
    gaps = rows.index[[20, 21, 70]]
    absent = clone(model).fit(rows.drop(gaps))
    rows.loc[gaps, rows.columns[0]] = np.nan
    assert_close(model.fit(rows).filter().drop(gaps), absent.filter())
    with pytest.warns(DataWarning, match="set to 0"):
        assert fitted.score(rows[120:] * np.nan) == 0


def test_containers_give_the_same_numbers(model, fitted, rows):
    plain = rows[:120].reset_index(drop=True)
    for X in (plain.astype(str), pl.from_pandas(plain), plain.astype("float64[pyarrow]")):
        assert_close(model.fit(X).params_, fitted.params_)
    if rows.shape[1] == 1:
        series = rows.iloc[:, 0]
        for arguments in [(series[:120],), (None, series[:120]), (series[:120].tolist(),)]:
            assert_close(model.fit(*arguments).score(series[120:]), fitted.score(rows[120:]))


def test_pickle_holds_only_stable_types(fitted, rows):
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            allowed = ("builtins", "datetime", "numpy", "pandas")
            assert module in ("tvpest", "tvpest.moments") or module.split(".")[0] in allowed
            return super().find_class(module, name)

    restored = Strict(io.BytesIO(pickle.dumps(fitted.update(rows[120:125])))).load()
    assert str(restored.summary()) == str(fitted.summary())
    assert restored.score(rows[125:]) == fitted.score(rows[125:]) < 0


@quietly
@pytest.mark.parametrize("cls", [GMM, GaMM])
def test_pipelines_searches_and_z(cls):
    model = cls(EulerEquation(1.0), instruments=["z"])
    X, split = columns_for(model), TimeSeriesSplit(2, test_size=20, gap=1)
    pipeline = make_pipeline(FunctionTransformer(), model)
    grid = {f"{cls.__name__.lower()}__moments__discount": [0.8, 1.0]}
    assert GridSearchCV(pipeline, grid, cv=split).fit(X).best_estimator_[-1].n_obs_ == 160
    with config_context(enable_metadata_routing=True):
        apart = cls(EulerEquation(1.0))
        routed = cross_val_score(apart, X.drop(columns="z"), cv=split, params={"Z": X[["z"]]})
    assert_close(routed, cross_val_score(model, X, cv=split))
    with pytest.raises(ValueError, match="Z is needed"):
        apart.fit(X.drop(columns="z"), Z=X[["z"]]).score(X.drop(columns="z"))
    with pytest.warns(LookAheadWarning):
        cross_val_score(model, X, cv=KFold(2))
