import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from tests.helpers import assert_close
from tvpest import StructuralBreaks
from tvpest._inference.limits import critical_value
from tvpest.datasets import make_breaks
from tvpest.exceptions import BoundaryWarning, DataWarning, IdentificationWarning
from tvpest.stability import sup_wald, udmax

DATA = make_breaks(200, size=2, random_state=0)
DATES = pd.period_range("1960Q1", periods=200, freq="Q")
X, y = DATA.X.set_axis(DATES), DATA.y.set_axis(DATES)
Y = pd.DataFrame({"a": y, "b": y / 2 + np.random.default_rng(1).standard_normal(200)})


@pytest.mark.parametrize("rule", ["bic", "lwz", "sequential"])
def test_each_rule_finds_the_breaks_and_no_more(rule):
    assert StructuralBreaks(rule).fit(X, y).breaks_ == pytest.approx(DATA.breaks, abs=2)
    stable = make_breaks(200, size=0, random_state=0)
    assert StructuralBreaks(rule).fit(stable.X, stable.y).n_breaks_ == 0


def test_each_regime_is_its_own_least_squares():
    model = StructuralBreaks().fit(X, y)
    robust = StructuralBreaks(cov="robust").fit(X, y)
    for j, rows in enumerate(np.split(np.arange(200), model.breaks_)):
        peer, names = (
            sm.OLS(y.iloc[rows], sm.add_constant(X.iloc[rows])),
            [f"intercept[{j}]", f"x[{j}]"],
        )
        fit = peer.fit()
        assert_close(model.params_[names], fit.params)
        assert_close(model.cov_params_.loc[names, names], fit.cov_params())
        assert_close(robust.std_errors_[names], peer.fit(cov_type="HC0").bse)
        by_regime = [model.regime_intercept_[j], *model.regime_coef_[j], model.regime_sigma_[j]]
        assert_close(by_regime, [*fit.params, fit.scale**0.5])
        assert_close(model.spells().iloc[j, 2:].astype(float), [len(rows), *by_regime])
        assert_close(model.residuals_.iloc[rows], fit.resid)
    assert_close(model.log_likelihood_, model.log_density(X, y).sum())
    forecast = model.forecast(1, pd.DataFrame({"x": [2.0]})).iloc[0]
    assert_close(
        forecast, fit.params @ [1, 2] + fit.scale**0.5 * stats.norm.ppf([0.5, 0.025, 0.975])
    )


def test_a_partial_break_with_hac_errors():
    model = StructuralBreaks(2, time_varying=["x"], cov="hac", hac_lags=3).fit(X, y)
    regimes = model.breaks_.searchsorted(np.arange(200), "right")
    design = pd.DataFrame({f"x[{j}]": X["x"] * (regimes == j) for j in range(3)}).assign(
        intercept=1.0
    )
    fit = sm.OLS(y, design).fit(cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_close(model.params_[design.columns], fit.params)
    assert_close(model.std_errors_[design.columns], fit.bse)


def test_criteria():
    table = StructuralBreaks().fit(X, y).criteria_
    constant, n_params = sm.OLS(y, sm.add_constant(X)).fit(), 2 + 3 * table.index
    assert_close(table.loc[0, ["ssr", "bic"]].tolist(), [constant.ssr, constant.bic + np.log(200)])
    lwz = np.log(table["ssr"] / (200 - n_params)) + n_params * 0.299 * np.log(200) ** 2.1 / 200
    assert_close(table["lwz"], 200 * lwz)


def test_sequential_tests_are_udmax_and_then_sup_wald_in_each_regime():
    model = StructuralBreaks("sequential").fit(X, y)
    first, _, last = model.sequential_tests_
    assert_close([first.statistic, first.pvalue], [udmax(X, y).statistic, udmax(X, y).pvalue])
    regimes = [rows for rows in np.split(np.arange(200), model.breaks_) if len(rows) >= 60]
    tests = [sup_wald(X.iloc[rows], y.iloc[rows], trim=30) for rows in regimes]
    assert_close(last.statistic, max(test.statistic for test in tests))
    assert last.pvalue > min(test.pvalue for test in tests)


def test_bai_and_perron_s_sequential_critical_values():
    """Their table has every regime trimmed by 15% of itself, and a coarser grid."""
    ours = [critical_value("sup", 0.95 ** (1 / count), 1, 0.15) for count in range(1, 6)]
    assert ours == pytest.approx([8.58, 10.13, 11.14, 11.83, 12.25], rel=0.04)


def test_a_break_in_variance():
    noise = np.random.default_rng(2).standard_normal(200) * np.where(np.arange(200) < 90, 4, 1)
    model = StructuralBreaks(1, target="variance").fit(X, X["x"] + noise)
    squares = sm.OLS(X["x"] + noise, sm.add_constant(X)).fit().resid ** 2
    pd.testing.assert_frame_equal(
        model.break_intervals(), StructuralBreaks(1).fit(squares).break_intervals()
    )
    assert model.params_.index.tolist() == ["intercept", "x", "sigma[0]", "sigma[1]"]
    assert model.regime_sigma_ == pytest.approx([4, 1], rel=0.25)
    alone = StructuralBreaks(1, target="variance", fit_intercept=False, cov="hac").fit(noise)
    assert alone.params_.index.tolist() == ["sigma[0]", "sigma[1]"]


@pytest.mark.parametrize("dates", [DATES, pd.bdate_range("2020-01-01", periods=200, tz="UTC")])
def test_rows_within_the_sample_have_their_dates_regimes(dates):
    rows, outcomes = X.set_axis(dates), y.set_axis(dates)
    model = StructuralBreaks().fit(rows[10:], outcomes[10:])
    assert model.break_dates_.equals(dates[10:][model.breaks_ - 1])
    for part in (slice(50, 150, 7), slice(150, 40, -1), slice(145, None)):
        found = model.filter(rows[part], outcomes[part])
        pd.testing.assert_frame_equal(found, model.filter().loc[dates[part]], check_freq=False)
    assert_close(model.filter(rows, outcomes)[10:], model.filter())


def test_breaks_count_every_row_given():
    gappy = y.mask(np.isin(np.arange(200), [0, 1, 2, 20]))
    model = StructuralBreaks().fit(X[::-1], gappy[::-1])
    fewer = StructuralBreaks().fit(X[gappy.notna()], gappy.dropna())
    assert (
        model.breaks_.tolist() == (fewer.breaks_ + 4).tolist() == list(model.criteria_["breaks"][2])
    )
    assert model.break_dates_.equals(DATES[model.breaks_ - 1])
    intervals = model.break_intervals()
    assert_close(intervals["lower"], fewer.break_intervals()["lower"] + 4)
    assert intervals["upper_date"].tolist() == DATES[intervals["upper"] - 1].tolist()


def test_several_outcomes():
    model = StructuralBreaks().fit(X[:190], Y[:190])
    assert model.breaks_ == pytest.approx(DATA.breaks, abs=2)
    last, future = slice(model.breaks_[-1], 190), X[190:]
    fits = [sm.OLS(Y[name][last], sm.add_constant(X[last])).fit() for name in Y]
    assert_close(np.column_stack([model.intercept_, model.coef_]), [fit.params for fit in fits])
    assert_close(model.std_errors_[["b: intercept[2]", "b: x[2]"]], fits[1].bse)
    assert_close(model.regime_coef_[-1], model.coef_)
    assert_close(model.filter()["b: x"].iloc[-1], model.coef_[1, 0])
    assert_close(model.forecast(10, future)["b"]["mean"], fits[1].predict(sm.add_constant(future)))
    assert_close(model.predict(X[:190]), model.fitted_values_)

    errors = Y[190:] - model.predict(future)
    cov = np.cov([fit.resid for fit in fits], ddof=2)
    assert_close(
        model.log_density(future, Y[190:]), stats.multivariate_normal(cov=cov).logpdf(errors)
    )
    assert_close(
        model.score(future, Y[190:]), 1 - np.mean((errors**2).mean() / Y[:190].var(ddof=0))
    )
    restored = pickle.loads(pickle.dumps(model)).update(future, Y[190:])
    pd.testing.assert_frame_equal(restored.residuals_[190:], errors)
    for wrong in (y[190:], Y[190:][["b", "a"]]):
        with pytest.raises(ValueError, match="had 'a', 'b' in fit"):
            model.score(future, wrong)


@pytest.mark.parametrize(
    "options", [{}, {"n_breaks": "sequential", "cov": "hac", "max_breaks": 3, "trim": 0.2}]
)
def test_several_outcomes_may_be_mixed_and_rescaled(options):
    model = StructuralBreaks(**options)
    expected = model.fit(None, Y).break_intervals()[["lower", "upper"]].to_numpy()
    mixed = Y.to_numpy() @ [[1e6, 1e-6], [2e6, -3e-6]]
    assert_close(model.fit(None, mixed).break_intervals()[["lower", "upper"]], expected)
    assert_close(model.predict_one_step(None, mixed), model.fitted_values_)
    assert model.forecast(2).columns[0] == ("y0", "mean")


def test_doubts():
    with pytest.warns(IdentificationWarning, match="fit y exactly"):
        steps = StructuralBreaks().fit(np.repeat([0.0, 3, 1], [30, 40, 30]))
    assert steps.break_intervals()[["lower", "upper"]].to_numpy().ravel() == pytest.approx(
        [30, 30, 70, 70], abs=1
    )
    with pytest.warns(IdentificationWarning, match=r"'strike\[1\]', 'strike\[2\]' are collinear"):
        model = StructuralBreaks(2).fit(X.assign(strike=np.arange(200) == 9), y)
    assert model.std_errors_.isna().sum() == 2
    with pytest.warns(BoundaryWarning, match="max_breaks=1"):
        StructuralBreaks(max_breaks=1).fit(X, y)
    with pytest.warns(BoundaryWarning, match="max_breaks=5.*a trend"):
        StructuralBreaks().fit(y + np.arange(200))
    with pytest.warns(DataWarning, match="raised to 3 rows"):
        StructuralBreaks(1).fit(X[:12], y[:12])
    with pytest.warns(IdentificationWarning, match="No break was looked for"):
        StructuralBreaks().fit(X[:5], y[:5])


@pytest.mark.parametrize(
    ("options", "outcomes", "message"),
    [
        ({"n_breaks": 6}, y, "room for 5"),
        ({"n_breaks": "aic"}, y, "n_breaks"),
        ({"n_breaks": 1.0}, y, "n_breaks"),
        ({"n_breaks": 1, "time_varying": []}, y, "no coefficient break"),
        ({"trim": 0}, y, "trim"),
        ({"significance": 0.95}, y, "significance"),
        ({"target": "mean"}, y, "target"),
        ({}, Y.assign(c=Y.sum(axis=1)), "collinear"),
        ({}, Y.assign(c=1.0), "Column 'c' of y is constant"),
        ({}, Y.assign(c=np.nan), "Every value of 'c'"),
    ],
)
def test_errors(options, outcomes, message):
    with pytest.raises(ValueError, match=message):
        StructuralBreaks(**options).fit(X, outcomes)
