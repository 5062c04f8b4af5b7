import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from statsmodels.tsa.stattools import acovf

from tests.helpers import assert_close, drifting
from tvpest import IVScoreFilter
from tvpest.exceptions import DataWarning
from tvpest.model_selection import diebold_mariano, forecast_errors, log_score

FIRST, SECOND = np.random.default_rng(0).standard_normal((2, 60)) * [[1], [1.3]]


def as_result(errors, horizon=1):
    origins = pd.period_range("2000Q1", periods=len(errors), freq="Q")
    return pd.DataFrame(
        {"origin": origins, "horizon": horizon, "forecast": 5 - errors, "actual": 5}
    )


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_at_horizon_one_it_is_the_paired_t_test(alternative):
    test = diebold_mariano(FIRST, SECOND, loss="absolute", alternative=alternative)
    peer = stats.ttest_rel(np.abs(FIRST), np.abs(SECOND), alternative=alternative)
    assert_close([test.statistic, test.pvalue, test.df], [peer.statistic, peer.pvalue, 59])


def test_overlapping_horizons_and_the_small_sample_correction():
    gaps = FIRST**2 - SECOND**2
    variance = acovf(gaps, nlag=3) @ [1, 2, 2, 2] / 60
    expected = np.sqrt((60 + 1 - 2 * 4 + 4 * 3 / 60) / 60) * gaps.mean() / np.sqrt(variance)
    assert_close(diebold_mariano(FIRST, SECOND, horizon=4).statistic, expected)
    first = pd.concat([as_result(SECOND), as_result(np.append(FIRST, [1.0, np.nan]), 4)])
    shuffled = as_result(SECOND, 4).sample(frac=1, random_state=0)
    assert_close(diebold_mariano(first, shuffled).statistic, expected)


def test_degenerate_differences():
    assert diebold_mariano(FIRST, FIRST).pvalue == 1
    assert diebold_mariano(np.ones(9), np.full(9, 2)).pvalue == 0
    with pytest.warns(DataWarning, match="Bartlett"):
        assert diebold_mariano(np.tile([0, 2], 20), np.ones(40), horizon=2).statistic > 0


def test_bad_comparisons():
    both = pd.concat([as_result(FIRST), as_result(FIRST, 2)])
    for first, second, message in [
        (FIRST, SECOND[1:], "60 rows"),
        (FIRST[:1], SECOND[:1], "Too few forecasts"),
        (both, both, r"share the horizons \[1, 2\]"),
        (both, FIRST, "must be a result of rolling_forecast"),
        (as_result(FIRST), as_result(SECOND, 2), "in common"),
        (as_result(FIRST), as_result(SECOND).assign(actual=6), "different outcomes"),
    ]:
        with pytest.raises(ValueError, match=message):
            diebold_mariano(first, second)


def test_models_are_compared_on_the_same_forecasts():
    first = pd.concat([as_result(FIRST), as_result(SECOND, 2)])
    second = first.assign(forecast=first["forecast"].mask(first["origin"] < "2001Q1") + 1)
    table = forecast_errors({"first": first, "second": second})
    for key, errors in [((1, "first"), FIRST[4:]), ((2, "second"), SECOND[4:] - 1)]:
        expected = [56, errors.mean(), np.abs(errors).mean(), np.sqrt(np.mean(errors**2))]
        assert_close(table.loc[key], expected)
    assert forecast_errors(first)["n"].to_dict() == {1: 60, 2: 60}


def test_log_score_sees_through_pipelines_and_searches():
    X, y = drifting()
    y.iloc[-3] = np.nan
    model = IVScoreFilter(endog=[0], instruments=[2, 3])
    search = GridSearchCV(make_pipeline(MaxAbsScaler(), model), {}, cv=TimeSeriesSplit(2))
    expected = np.nanmean(model.fit(X[:140], y[:140]).log_density(X[140:], y[140:]))
    assert_close(log_score(search.fit(X[:140], y[:140]), X[140:], y[140:]), expected, 1e-5)
    with pytest.warns(DataWarning, match="set to 0"):
        assert log_score(model, X[140:], y[140:] * np.nan) == 0
    with pytest.raises(TypeError, match="Ridge has no log_density"):
        log_score(Ridge(), X, y)
