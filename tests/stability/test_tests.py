import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.stattools import kpss

from tests.helpers import assert_close, drifting
from tvpest import TestResult
from tvpest.datasets import load_nile, make_breaks
from tvpest.exceptions import DataWarning, IdentificationWarning
from tvpest.stability import exp_wald, mean_wald, nyblom, sup_wald

TESTS = [sup_wald, mean_wald, exp_wald, nyblom]
X, y = drifting(80)
X = X[["x", "w"]]


def test_nile_has_strucchange_s_statistic():
    test = sup_wald(None, load_nile())
    assert isinstance(test, TestResult)
    assert (round(test.statistic, 2), test.df, str(test.sequence.idxmax())) == (75.93, 1, "1898")
    assert len(test.sequence) == 71
    assert pickle.loads(pickle.dumps(test)) == test


@pytest.mark.parametrize("tested", [["intercept", "x", "w"], ["w"], ["intercept", "x"]])
def test_the_sequence_is_a_chow_test_at_each_date(tested):
    full, expected = X.assign(intercept=1.0), []
    for before in range(12, 69):
        shifts = full[tested].mul(np.arange(80) >= before, axis=0)
        fit = sm.OLS(y, np.hstack([full, shifts])).fit()
        expected.append(len(tested) * fit.compare_f_test(sm.OLS(y, full).fit())[0])
    results = [test(X, y, time_varying=tested) for test in TESTS[:3]]
    assert_close(results[0].sequence, expected)
    assert results[0].sequence.index.equals(y.index[11:68])
    summaries = [np.max(expected), np.mean(expected), np.log(np.exp(np.divide(expected, 2)).mean())]
    assert_close([result.statistic for result in results], summaries)
    assert {result.df for result in results} == {len(tested)}


@pytest.mark.filterwarnings("ignore:The test statistic is outside")
@pytest.mark.filterwarnings("ignore:kpss currently")
@pytest.mark.parametrize("lags", [0, 4])
def test_nyblom_for_a_mean_is_kpss(lags):
    assert_close(nyblom(y, cov="hac", hac_lags=lags).statistic, kpss(y, nlags=lags)[0])


def test_robust_nyblom_is_hansen_s():
    fit = sm.OLS(y, X.assign(intercept=1.0)).fit()
    scores = fit.model.exog * fit.resid.to_numpy()[:, None]
    sums = scores.cumsum(axis=0)
    expected = np.trace(np.linalg.solve(scores.T @ scores, sums.T @ sums)) / 80
    assert_close(nyblom(X, y, cov="robust").statistic, expected)


def test_hac_wald_for_a_mean_across_gaps():
    gappy = y.mask(np.isin(np.arange(80), [5, 40, 41]))
    errors = (gappy - gappy.mean()).fillna(0).to_numpy()
    variance = errors @ errors + sum(2 * (1 - j / 4) * errors[j:] @ errors[:-j] for j in (1, 2, 3))
    kept = gappy.dropna().to_numpy()
    squares = (kept - kept.mean()) ** 2
    white = [
        (kept[:b].mean() - kept[b:].mean()) ** 2
        / (squares[:b].mean() / b + squares[b:].mean() / (77 - b))
        for b in range(11, 67)
    ]
    assert_close(sup_wald(gappy, cov="robust").sequence, white)
    expected = np.multiply(white, errors @ errors / variance)
    assert_close(sup_wald(gappy, cov="hac", hac_lags=3).sequence, expected)


def test_one_robust_restriction_is_wooldridge_s_score_test():
    full, expected = X.assign(intercept=1.0), []
    errors = sm.OLS(y, full).fit().resid
    for before in range(12, 69):
        scores = errors * sm.OLS(X["w"] * (np.arange(80) >= before), full).fit().resid
        expected.append(scores.sum() ** 2 / (scores**2).sum())
    assert_close(sup_wald(X, y, time_varying=["w"], cov="robust").sequence, expected)


def test_variance_is_a_mean_of_squared_residuals():
    squares = sm.OLS(y, sm.add_constant(X)).fit().resid ** 2
    for test in TESTS:
        assert_close(test(X, y, target="variance").sequence, test(squares).sequence)


def test_several_outcomes_give_hotelling_s_statistic():
    Y = X.assign(y=y).to_numpy()
    errors = np.vstack([Y[:30] - Y[:30].mean(axis=0), Y[30:] - Y[30:].mean(axis=0)])
    gap = Y[:30].mean(axis=0) - Y[30:].mean(axis=0)
    expected = gap @ np.linalg.solve(errors.T @ errors / 78, gap) / (1 / 30 + 1 / 50)
    test = sup_wald(None, Y)
    assert_close([test.sequence[29], test.df], [expected, 3])


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("cov", ["unadjusted", "robust", "hac"])
def test_units_and_order_do_not_matter(test, cov):
    other = test((X * [1e-6, -1e6]).iloc[::-1, ::-1], 1e6 * y[::-1], cov=cov)
    pd.testing.assert_series_equal(other.sequence, test(X, y, cov=cov).sequence)


@pytest.mark.parametrize("test", TESTS)
def test_the_critical_value_inverts_the_pvalue(test):
    result = test(X, y, time_varying=["x"], cov="hac", hac_lags=8)
    assert_close(result.critical_value(1 - result.pvalue), result.statistic, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("by_date", [False, True])
def test_robust_tests_keep_their_size_where_plain_ones_do_not(by_date):
    rng, rejections = np.random.default_rng(0), []
    for _ in range(300):
        x, noise = rng.standard_normal((2, 400))
        variance = 1 + 8 * (np.arange(400) < 80) if by_date else 0.2 + x**2
        regressors, outcome = x[:, None], noise * np.sqrt(variance)
        plain = exp_wald(regressors, outcome).pvalue < 0.05
        robust = [test(regressors, outcome, cov="robust").pvalue < 0.05 for test in TESTS[:3:2]]
        rejections.append([plain, *robust])
    plain, *robust = np.mean(rejections, axis=0)
    assert plain > 0.15
    assert all(0.01 < rate < 0.09 for rate in robust)


def test_a_large_break_does_not_hide_in_the_lags():
    data = make_breaks(200, fractions=[0.5], size=30, random_state=0)
    test = sup_wald(data.X, data.y, cov="hac")
    assert test.pvalue < 0.01
    smaller = make_breaks(200, fractions=[0.5], size=3, random_state=0)
    assert test.hac_lags == sup_wald(smaller.X, smaller.y, cov="hac").hac_lags


def test_doubts_and_errors():
    with pytest.warns(IdentificationWarning, match="dummy"):
        sup_wald(X.assign(late=np.arange(80) > 60), y)
    with pytest.warns(DataWarning, match="raised to 4 rows"):
        sup_wald(X, y, trim=0.02)
    with pytest.warns(DataWarning, match="no effect"):
        nyblom(X, y, hac_lags=2)
    for arguments, options, message in [
        ((X, y), {"trim": 0.5}, "trim must be"),
        ((X, y), {"trim": 41}, "Too few rows"),
        ((X, y), {"cov": "white"}, "cov must be"),
        ((X, y), {"time_varying": []}, "nothing to test"),
        ((X, y), {"time_varying": ["v"]}, "not a column"),
        ((X, y), {"time_varying": ["x"], "target": "variance"}, "drop time_varying"),
        ((X, X["x"] - X["w"]), {}, "fit exactly"),
        ((X.assign(v=X["x"]), y), {}, "collinear"),
        ((None, X.assign(v=X["x"] + X["w"])), {}, "errors of 'x', 'w', 'v' are collinear"),
    ]:
        with pytest.raises(ValueError, match=message):
            sup_wald(*arguments, **options)
