"""LinearIV's estimates and its tests of the model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS, IVGMM, IVLIML
from scipy import stats

from tests.helpers import TWO_ENDOGENOUS, assert_close, drifting, peer_arguments, two_endogenous
from tvpest import LinearIV
from tvpest.exceptions import DataWarning, IdentificationWarning, WeakInstrumentWarning

X, y = two_endogenous()
COVARIANCES = {"unadjusted": {}, "robust": {}, "kernel": {"bandwidth": 5}}
ONE = {"endog": ["x"], "instruments": ["z1", "z2"]}


def fit(kind="robust", **settings):
    settings |= {"cov": "hac", "hac_lags": 5} if kind == "kernel" else {"cov": kind}
    return LinearIV(**TWO_ENDOGENOUS, **settings).fit(X, y)


@pytest.mark.parametrize("kind", COVARIANCES)
@pytest.mark.parametrize("method", ["2sls", "liml", "fuller", "gmm"])
def test_estimates_and_covariances_equal_linearmodels(method, kind):
    arguments, options = peer_arguments(X, y), COVARIANCES[kind]
    gmm = IVGMM(*arguments, weight_type=kind, **options)
    peers = {"2sls": IV2SLS(*arguments), "liml": IVLIML(*arguments), "gmm": gmm}
    theirs = peers.get(method, IVLIML(*arguments, fuller=4)).fit(cov_type=kind, **options)
    ours = fit(kind, method=method, fuller_constant=4)
    names = ours.params_.index
    assert_close(ours.params_, theirs.params[names])
    assert_close(ours.cov_params_, theirs.cov.loc[names, names])
    assert ours.kappa_ is None if method == "gmm" else ours.kappa_ == pytest.approx(theirs.kappa)
    j_stat = gmm.fit().j_stat
    assert_close([ours.j_test_.statistic, ours.j_test_.pvalue], [j_stat.stat, j_stat.pval], 1e-7)


def test_endogeneity_test_is_the_control_function_regression():
    exogenous = sm.add_constant(X[["w", "z1", "z2", "z3"]])
    residuals = sm.OLS(X[["a", "b"]].to_numpy(), exogenous.to_numpy()).fit().resid
    regressors = np.hstack([residuals, sm.add_constant(X[["a", "w", "b"]])])
    theirs = sm.OLS(y, regressors).fit(cov_type="HC0")
    model = fit()
    assert_close(
        model.endogeneity_test_.statistic, theirs.wald_test(np.eye(6)[:2], scalar=True).statistic
    )
    assert_close(model.predict_one_step(X, y), theirs.fittedvalues)


def test_without_instruments_it_is_least_squares():
    model = LinearIV(method="liml", cov="hac", hac_lags=3).fit(X, y)
    theirs = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_close(model.params_, theirs.params)
    assert_close(model.cov_params_, theirs.cov_params())
    assert model.j_test_ is model.effective_f_test_ is model.endogeneity_test_ is None
    with pytest.raises(ValueError, match="no regressor is endogenous"):
        model.confidence_set()


def test_hac_lags_count_periods_across_missing_rows():
    spaced_X, spaced_y = (data.set_axis(2 * X.index).reindex(range(799)) for data in (X, y))
    model = LinearIV(**TWO_ENDOGENOUS, cov="hac", hac_lags=1).fit(spaced_X, spaced_y)
    assert_close(model.cov_params_, fit().cov_params_)


def test_lags_that_are_ignored_or_too_many_are_warned_of():
    with pytest.warns(DataWarning, match="no effect without cov='hac'"):
        fit(hac_lags=4)
    with pytest.warns(DataWarning, match="over a quarter"):
        fit("hac", hac_lags=1000)


def test_a_stray_value_in_an_instrument_does_not_hide_its_weakness():
    rows, outcome = drifting()
    rows.iloc[rows["x"].argmax(), 2] = 9999
    with pytest.warns(WeakInstrumentWarning, match="first-stage F is"):
        model = LinearIV(instruments=["z1"]).fit(rows[["x", "z1"]], outcome)
    assert model.effective_f_test_.statistic > 100


def test_effective_f():
    rows, outcome = drifting()
    plain = LinearIV(**ONE, cov="unadjusted").fit(rows, outcome)
    assert_close(plain.effective_f_test_.statistic, plain.first_stage_tests_["x"].statistic)
    assert plain.effective_f_test_.df == 2
    rows = rows.drop(columns="z2")[:45]
    test = LinearIV(endog=["x"], instruments=["z1"]).fit(rows, outcome[:45]).effective_f_test_
    first = sm.OLS(rows["x"], sm.add_constant(rows[["w", "z1"]])).fit(cov_type="HC1")
    assert_close(test.statistic, first.tvalues["z1"] ** 2)
    assert_close(test.pvalue, stats.ncx2.sf(test.statistic, 1, 10))


def test_effective_f_under_hac_is_the_plain_formula():
    rows, outcome = drifting()
    exogenous, names = sm.add_constant(rows["w"]).to_numpy(), ["z1", "z2"]
    Z = sm.OLS(rows[names].to_numpy(), exogenous).fit().resid
    first = sm.OLS(rows["x"], sm.add_constant(rows[["w", *names]]))
    first = first.fit(cov_type="HAC", cov_kwds={"maxlags": 4, "use_correction": True})
    explained = np.sum((Z @ first.params[names].to_numpy()) ** 2)
    noise = np.trace(first.cov_params().loc[names, names].to_numpy() @ Z.T @ Z)
    model = LinearIV(**ONE, cov="hac", hac_lags=4).fit(rows, outcome)
    assert_close(model.effective_f_test_.statistic, explained / noise)
    assert 1 < model.effective_f_test_.df < 2


def test_yogo_us_bill_rate(read_reference):
    rows = read_reference("yogo2004_eis_quarterly.csv").query("country == 'USA'")
    instruments = ["z1", "z2", "z3", "z4"]
    X, y = rows[["rrf", *instruments]], rows["dc"]
    model = LinearIV(instruments=instruments, cov="unadjusted").fit(X, y)
    found = [
        model.params_["rrf"],
        model.std_errors_["rrf"],
        model.first_stage_tests_["rrf"].statistic,
    ]
    assert np.round(found, 2).tolist() == [0.06, 0.09, 15.53]
    with pytest.warns(WeakInstrumentWarning, match="effective F is"):
        model.set_params(cov="hac", hac_lags=6).fit(X, y)


def test_fulton(read_reference):
    fish = read_reference("fulton_fish_daily.csv", index_col="date")
    model = LinearIV(instruments=["stormy"], cov="unadjusted")
    model.fit(fish[["log_price", "stormy"]], fish["log_quantity"])
    assert model.params_["log_price"].round(3) == -1.082
    assert model.std_errors_["log_price"].round(3) == 0.462
    assert model.j_test_ is None


def test_a_dummy_for_one_row_drops_that_row_from_gmm():
    model = LinearIV(**TWO_ENDOGENOUS, method="gmm").fit(X.assign(first=X.index == 0), y)
    dropped = LinearIV(**TWO_ENDOGENOUS, method="gmm").fit(X[1:], y[1:])
    assert_close(model.params_.drop("first"), dropped.params_, 1e-7)
    assert_close(model.j_test_.statistic, dropped.j_test_.statistic, 1e-6)


@pytest.mark.parametrize("method", ["liml", "gmm"])
def test_an_exact_fit_warns_and_has_no_sets(method):
    with pytest.warns(IdentificationWarning, match="fit y exactly"):
        model = LinearIV(**TWO_ENDOGENOUS, method=method).fit(X, 1 + X["a"] - X["b"])
    assert_close(model.params_, [1, 1, 0, -1], 1e-7)
    with pytest.raises(ValueError, match="fit y exactly"):
        model.coefficient_test()


def test_forecast_intervals_cover():
    rows, outcome = two_endogenous(4000)
    bounds = LinearIV(**TWO_ENDOGENOUS).fit(rows[:2000], outcome[:2000]).forecast(2000, rows[2000:])
    assert pd.Series.between(
        outcome[2000:], bounds["lower"], bounds["upper"]
    ).mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    "settings", [{"method": "ols"}, {"cov": "kernel"}, {"fuller_constant": -1}, {"hac_lags": 1.5}]
)
def test_bad_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        LinearIV(**settings).fit(X, y)
