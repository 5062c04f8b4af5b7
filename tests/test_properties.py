"""What holds for every estimator on any series, however awkward."""

import re
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

import tvpest
from tests.excuses import causes_to_refuse, excuses_standard_error, has_outlier, unexplained_values
from tests.helpers import assert_close
from tests.roster import EVERY_SETTING, ONE_OF_EACH, arguments, frame_for, slow_unless
from tvpest.exceptions import TvpestWarning

PACKAGE = Path(tvpest.__file__).parent
N_ROWS, N_NEW = 90, 4
pytestmark = pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
few = settings(max_examples=settings().max_examples // 5)
ROWS = st.integers(0, N_ROWS - 1)
SPANS = st.tuples(ROWS, st.integers(1, N_ROWS)).map(lambda s: slice(s[0], s[0] + s[1]))
COLUMNS = st.sampled_from([-1, 0, 1, 2])
DAMAGE = st.one_of(
    st.tuples(st.just("constant"), COLUMNS, SPANS, st.sampled_from([0.0, 1.0, 2.5])),
    st.tuples(st.just("constant"), COLUMNS, SPANS, st.just(np.nan)),
    st.tuples(st.just("outlier"), COLUMNS, ROWS, st.sampled_from([1e3, -1e6, 1e12, 1e90])),
    st.tuples(st.just("rounded"), COLUMNS, SPANS, st.none()),
    st.tuples(st.just("copied"), COLUMNS, SPANS, st.none()),
)


def each(estimators):
    """Every example is a new fit, so all but the first setting of a class are slow."""
    cases = [slow_unless(model in ONE_OF_EACH, model) for model in estimators]
    return pytest.mark.parametrize("model", cases, ids=lambda e: type(e).__name__)


def damaged(frame, changes):
    values = frame.to_numpy(copy=True)
    for kind, column, rows, value in changes:
        column %= values.shape[1]
        if kind == "rounded":
            value = values[rows, column].round()
        elif kind == "copied":
            value = values[rows, column - 1]
        values[rows, column] = value
    return pd.DataFrame(values, frame.index, frame.columns)


def outcome(possible, call, *args):
    """The result and its warnings; or None, if the package refused for a `possible` cause."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TvpestWarning)
        try:
            return call(*args), [str(item.message) for item in caught]
        except ValueError as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = Path(place.filename).is_relative_to(PACKAGE) and "raise" in place.line
            is_true = any(re.search(cause, str(error)) for cause in possible)
            if isinstance(error, np.linalg.LinAlgError) or not (is_ours and is_true):
                raise
            return None, []


def check_answer_or_reason(model, frame):
    """Each method gives numbers, or says truly why it does not."""
    seen, new = arguments(model, frame[:-N_NEW]), arguments(model, frame[-N_NEW:])
    fitted, messages = outcome(causes_to_refuse(model, frame[:-N_NEW]), clone(model).fit, *seen)
    if fitted is None:
        return
    messages += fitted.summary().notes
    assert np.isfinite(fitted.params_).all()
    for name in fitted.std_errors_.index[~np.isfinite(fitted.std_errors_)]:
        assert any(excuses_standard_error(name, text) for text in messages), (name, messages)
    assert np.isfinite(fitted.filter().iloc[-1]).all()

    def assert_explained(call, *args):
        # The new rows are sound, so only an outlier among the old ones can throw the filter.
        possible = ["The filter diverges"] * has_outlier(frame)
        result, messages = outcome(possible, call, *args)
        if result is not None:
            assert not unexplained_values(result, messages, frame[:-N_NEW]).any(), (call, messages)

    assert_explained(fitted.score, *new)
    assert_explained(fitted.filter, *new)
    if hasattr(fitted, "smooth"):
        assert_explained(lambda: fitted.smooth().iloc[-1])
    if hasattr(fitted, "forecast"):
        assert_explained(fitted.forecast, N_NEW, *new[:-1])
        assert_explained(fitted.predict_one_step, *new)


@each(EVERY_SETTING)
@few
@given(changes=st.lists(DAMAGE, min_size=1, max_size=3))
def test_awkward_series(model, changes):
    frame = frame_for(model, N_ROWS + N_NEW)
    check_answer_or_reason(model, pd.concat([damaged(frame[:N_ROWS], changes), frame[N_ROWS:]]))


@each(EVERY_SETTING)
@few
@given(first=ROWS, n_rows=st.integers(1, 24))
def test_very_short_samples(model, first, n_rows):
    check_answer_or_reason(model, frame_for(model)[first : first + n_rows + N_NEW])


@each([model for model in ONE_OF_EACH if not hasattr(model, "moments")])
@few
@given(
    powers=st.lists(st.integers(-20, 20), min_size=5, max_size=5),
    order=st.permutations(["x", "w", "z1", "z2"]),
)
def test_units_and_column_order(model, powers, order):
    frame = frame_for(model, N_ROWS + N_NEW)
    factors = pd.Series(2.0 ** np.array(powers), frame.columns)

    def standardised_predictions(frame, units):
        fitted = clone(model).fit(*arguments(model, frame[:N_ROWS]))
        predictions = fitted.predict_one_step(*arguments(model, frame[N_ROWS:]))
        return (predictions if predictions.ndim == 1 else predictions[:, -1]) / units

    found = standardised_predictions((frame * factors)[[*order, "y"]], factors["y"])
    assert_close(found, standardised_predictions(frame, 1), 1e-4)


@pytest.mark.parametrize("cls", [tvpest.GMM, tvpest.GaMM])
@few
@given(power=st.integers(-20, 20), order=st.permutations(["z1", "z2", "y"]))
def test_units_and_column_order_of_moments(cls, power, order):
    frame = frame_for(tvpest.LinearIV(), N_ROWS)[["z1", "z2", "y"]]
    model = cls(tvpest.moments.Variance(likelihood=False), instruments=["z1", "z2"])
    found = clone(model).fit(frame[order] * 2.0**power).filter()["variance"]
    assert_close(found / 4.0**power, clone(model).fit(frame).filter()["variance"], 1e-4)


@each(ONE_OF_EACH)
@few
@given(gaps=st.sets(st.integers(1, N_ROWS - 2), min_size=1, max_size=12), seed=st.integers(0, 99))
def test_missing_rows_are_absent_rows_in_any_order(model, gaps, seed):
    frame = frame_for(model, N_ROWS)
    frame.iloc[sorted(gaps)] = np.nan
    shuffled = frame.dropna().sample(frac=1, random_state=seed)
    blank, absent = (clone(model).fit(*arguments(model, rows)) for rows in (frame, shuffled))
    assert blank.n_obs_ == absent.n_obs_
    assert_close(absent.params_, blank.params_)
    assert_close(absent.filter(), blank.filter().loc[shuffled.index])
