"""Chow, UDmax, CUSUM and monitoring, against strucchange 1.5-4, mbreaks 1.0.1 and simulation."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal
from statsmodels.stats import multivariate

from tests.helpers import assert_close, drifting
from tvpest import StructuralBreaks, TVPRegression
from tvpest.datasets import load_nile, load_us_macro
from tvpest.exceptions import DataWarning, MisspecificationWarning
from tvpest.plotting import plot_stability
from tvpest.stability import chow, cusum, monitor, nyblom, sup_wald, udmax

NILE, MACRO = load_nile(), load_us_macro()
PHILLIPS = MACRO[["infl", "unemp"]].shift()[2:], MACRO["infl"][2:]
ROLES = {"endog": ["x"], "instruments": ["z"]}


def noise(seed, n=150, ar=0.0):
    return signal.lfilter([1], [1, -ar], np.random.default_rng([seed, 90]).standard_normal(n))


@pytest.mark.parametrize(
    ("data", "residuals", "statistic", "pvalue"),
    [
        ([NILE], "recursive", 2.0669209, 7.49e-08),
        ([NILE], "ols", 2.9517661, 5.41e-08),
        (PHILLIPS, "recursive", 1.4114596, 0.00066034),
        (PHILLIPS, "ols", 1.3271457, 0.0590418),
    ],
)
def test_cusum_equals_strucchange(data, residuals, statistic, pvalue):
    test = cusum(*data, residuals=residuals)
    assert test.statistic == pytest.approx(statistic, abs=1e-7)
    assert test.pvalue == pytest.approx(pvalue, rel=1e-3)
    assert (test.sequence.abs() > test.boundary).any() == (pvalue < 0.05)
    assert test.critical_value() == pytest.approx(1.358 if residuals == "ols" else 0.948, abs=1e-3)


def test_recursive_residuals_wait_for_a_dummy():
    X = pd.DataFrame({"x": noise(0, 40), "late": 1.0 * (np.arange(40) >= 20)})
    y, design, errors = noise(1, 40), sm.add_constant(X).to_numpy(), {}
    for t in sorted(set(range(2, 40)) - {20}):
        inverse = np.linalg.pinv(design[:t].T @ design[:t])
        error = y[t] - design[t] @ inverse @ design[:t].T @ y[:t]
        errors[t] = error / np.sqrt(1 + design[t] @ inverse @ design[t])
    errors = pd.Series(errors)
    found = cusum(X, y).sequence
    assert found.index.tolist() == errors.index.tolist()
    assert_close(found, errors.cumsum() / errors.std() / np.sqrt(37))


def test_chow_is_the_f_test_of_interactions():
    assert chow(NILE, date=28).statistic == pytest.approx(75.929769)
    X, y = PHILLIPS
    late = (X.index > "1980Q4").astype(float)
    both = sm.add_constant(X.assign(late=late, extra=late * X["infl"]))
    expected = sm.OLS(y, both).fit().f_test("late = 0, extra = 0")
    for date in ("1980", "1980Q4", pd.Timestamp("1980-11-05"), int(np.sum(late == 0))):
        test = chow(X[::-1], y[::-1], date=date, time_varying=["intercept", "infl"])
        assert_close([test.statistic, test.pvalue], [expected.fvalue, expected.pvalue])
    assert test.df == (2, 196)
    assert test.sequence.index.tolist() == [pd.Period("1980Q4")]


def test_chow_leaves_out_a_dummy_that_cannot_change():
    X, late = (
        pd.DataFrame({"x": noise(0), "d": 1.0 * (np.arange(150) >= 110)}),
        np.arange(150) >= 60,
    )
    both = sm.add_constant(X.assign(late=1.0 * late, extra=late * X["x"]))
    expected, test = (
        sm.OLS(noise(1), both).fit().f_test("late = 0, extra = 0"),
        chow(X, noise(1), date=60),
    )
    assert_close([test.statistic, test.pvalue], [expected.fvalue, expected.pvalue])


def test_chow_for_several_means_is_hotellings():
    Y = np.column_stack([noise(seed, 30) for seed in range(4)])
    expected = multivariate.test_mvmean_2indep(Y[:12], Y[12:])
    assert chow(None, Y, date=12).pvalue == pytest.approx(expected.pvalue)


def test_a_robust_chow_finds_a_late_break():
    X = np.column_stack([noise(0), noise(1)])
    assert chow(X, noise(2) + 10 * (np.arange(150) >= 145), date=145, cov="robust").pvalue < 0.01


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.IdentificationWarning")
def test_udmax_under_hac_takes_a_dummy():
    X = pd.DataFrame({"x": noise(0, 120), "d": 1.0 * (np.arange(120) >= 90)})
    y = noise(1, 120) + 2 * X["x"] * (np.arange(120) >= 50)
    assert udmax(X, y, cov="hac", max_breaks=2).pvalue <= 0.01


def test_a_strict_significance_gets_enough_samples():
    model = StructuralBreaks("sequential", cov="robust", significance=0.004, max_breaks=2)
    assert model.fit(NILE).breaks_.tolist() == [28]


def test_rows_of_high_leverage_are_named():
    x = pd.Series(noise(0, 100), NILE.index).mask(np.arange(100) == 80, -15)
    with pytest.warns(DataWarning, match="so far out in 1951"):
        sup_wald(x.to_frame("x"), NILE, cov="robust")


def test_a_number_of_rows_counts_the_incomplete_ones():
    y = NILE.astype(float).mask(np.arange(100) == 3)
    assert chow(y, date=28).statistic == chow(y, date="1898").statistic


def test_udmax_equals_mbreaks_on_the_nile():
    test = udmax(NILE)
    assert_close(test.sequence, [75.929769, 40.045954, 26.985256, 20.905141, 13.30913], 1e-6)
    assert test.statistic == test.sequence.max()
    assert test.critical_value() == pytest.approx(8.88, abs=0.1)
    steps = StructuralBreaks("sequential", significance=0.5).fit(NILE).sequential_tests_
    assert [round(step.statistic, 2) for step in steps] == [75.93, 2.94]


@pytest.mark.parametrize(
    ("cov", "values", "steps"),
    [
        (
            "unadjusted",
            [89.244902, 83.229674, 57.058524, 42.407037, 33.018627],
            [89.24, 52.20, 7.41],
        ),
        ("hac", [57.91, 43.01, 33.32, 24.77, 18.33], [57.91, 33.93, 14.72, 0.03]),
    ],
)
def test_the_real_rate_equals_mbreaks(read_reference, cov, values, steps):
    rate = read_reference("bai_perron_real_rate_quarterly.csv", index_col=0).iloc[:, 0]
    np.testing.assert_allclose(udmax(rate, cov=cov).sequence, values, atol=0.005)
    model = StructuralBreaks("sequential", cov=cov).fit(rate)
    assert [round(test.statistic, 2) for test in model.sequential_tests_] == steps
    assert "UDmax" in str(model.summary())


def test_robust_supf_is_whites_wald_at_the_least_squares_dates():
    x, w, y = (noise(seed, 40) for seed in range(3))

    def fit(dates):
        steps = [x * (np.arange(40) >= date) for date in dates]
        return sm.OLS(y, np.column_stack([*steps, x, w, np.ones(40)])).fit(cov_type="HC0")

    pairs = [pair for pair in combinations(range(10, 31), 2) if pair[1] - pair[0] >= 10]
    wald = min(map(fit, pairs), key=lambda found: found.ssr).wald_test(np.eye(5)[:2], scalar=True)
    test = udmax(np.column_stack([x, w]), y, time_varying=[0], trim=10, max_breaks=2, cov="robust")
    assert test.sequence[2] == pytest.approx(wald.statistic * 35 / 40 / 2)


def test_breaks_that_undo_each_other_are_found_under_hac():
    y = noise(3, 200, 0.3) + 2.5 * (np.abs(np.arange(200) - 100) < 30)
    assert_close(StructuralBreaks("sequential", cov="hac").fit(y).breaks_, [71, 130], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "options", "ar"),
    [
        (udmax, {}, 0),
        (udmax, {"cov": "hac", "max_breaks": 2}, 0.5),
        (chow, {"date": 60, "cov": "hac"}, 0.5),
        (cusum, {"cov": "hac"}, 0.5),
        (cusum, {"cov": "hac", "residuals": "ols"}, 0.5),
    ],
)
def test_size_and_power(test, options, ar):
    def rejections(count, shift):
        samples = (noise(seed, ar=ar) + shift * (np.arange(150) >= 60) for seed in range(count))
        return np.mean([test(y, **options).pvalue <= 0.1 for y in samples])

    assert 0.02 < rejections(100, 0) < 0.19
    assert rejections(10, 2.5) >= 0.9


@pytest.mark.parametrize("test", [sup_wald, nyblom, udmax])
def test_a_trend_gets_a_bootstrap(test):
    time = np.arange(150.0)[:, None]
    assert "bootstrap" in test(time, noise(0)).name
    assert test(noise(1)[:, None], noise(0)).draws is None
    assert test(time, noise(0) + 0.1 * np.maximum(time[:, 0] - 75, 0)).pvalue < 0.01


def test_a_trends_critical_value_is_that_of_simulated_samples():
    time = np.column_stack([np.arange(150.0), np.arange(150.0) ** 2])
    design = sm.add_constant(time / [150, 150**2])
    Y = np.random.default_rng(0).standard_normal((150, 4000))

    def ssr(rows):
        return np.linalg.lstsq(design[rows], Y[rows], rcond=None)[1]

    least = np.min([ssr(slice(date)) + ssr(slice(date, None)) for date in range(22, 129)], axis=0)
    expected = np.quantile(144 * (ssr(slice(None)) / least - 1), 0.9)
    assert sup_wald(time, noise(0)).critical_value(0.9) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("test", [lambda *a, **k: chow(*a, **k, date=200), udmax, cusum])
def test_with_instruments_a_first_stage_that_shifts_is_no_break(test):
    (z, u, e), late = (noise(seed, 400) for seed in range(3)), np.arange(400) >= 200
    X = pd.DataFrame({"x": 1 + (1 + 2 * late) * z + u, "z": z})
    assert test(X, X["x"] + u + e, **ROLES).pvalue > 0.05
    assert test(X, (1 + late) * X["x"] + u + e, **ROLES).pvalue < 0.02


def test_monitoring_equals_strucchange():
    result, x = monitor(NILE, start=19), np.arange(21, 101) / 20
    assert result.alarm == NILE.index[42]
    assert_close(result.boundary, np.sqrt(x * (x - 1) * (2.7954835**2 + np.log(x / (x - 1)))), 1e-7)
    errors = NILE[20:] - NILE[:20].mean()
    assert_close(result.sequence, errors.cumsum() / NILE[:20].std() / np.sqrt(20))


@pytest.mark.parametrize("cov", ["unadjusted", "hac"])
def test_monitoring_never_looks_ahead(cov):
    X, y = drifting()
    y = (y - y.rolling(9, center=True, min_periods=1).mean()).mask(np.arange(160) % 50 == 7)
    options = {
        "start": "1984",
        "cov": cov,
        "endog": ["x"],
        "instruments": ["z1", "z2"],
        "level": 0.999,
    }
    early, whole = monitor(X[:90], y[:90], **options), monitor(X, y, **options)
    assert_close(early.sequence, whole.sequence[:30])
    assert monitor(X[:60], y[:60], **options).alarm is None


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.MisspecificationWarning")
@pytest.mark.parametrize(("ar", "cov"), [(0, "unadjusted"), (0.5, "hac")])
def test_false_alarms_are_rare_and_a_break_is_caught(ar, cov):
    def alarms(count, shift):
        samples = (
            noise(seed, 1100, ar) + shift * (np.arange(1100) >= 150) for seed in range(count)
        )
        return np.mean([monitor(y, start=99, cov=cov).alarm is not None for y in samples])

    assert alarms(300, 0) < 0.08
    assert alarms(20, 2) == 1


def test_a_doubtful_alarm_draws_a_warning():
    with pytest.warns(MisspecificationWarning, match='cov="hac"'):
        monitor(noise(0, 600, 0.8) + (np.arange(600) > 100), start=99)
    with pytest.warns(DataWarning, match="A history of 8 rows"):
        monitor(NILE, start=7)
    with pytest.warns(MisspecificationWarning, match="as a trend does"):
        monitor(np.arange(900.0)[:, None], noise(0, 900), start=39)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: chow(NILE, date="1700"), "outside the data, which run from 1871 to 1970"),
        (lambda: chow(NILE, date=1898), "number of rows, which must be from 1 to 99"),
        (lambda: chow(NILE, date="1970"), "leaves 100 complete ones before the break and 0 after"),
        (lambda: chow(*PHILLIPS, date=2), "Each side needs 3"),
        (lambda: chow(NILE.to_numpy(), date="1898"), "no dates, so date must be an integer"),
        (lambda: chow(NILE, date=0.5), "date must be a date or an integer"),
        (lambda: udmax(NILE[:3]), "Too few rows"),
        (lambda: udmax(NILE, max_breaks=0), "max_breaks"),
        (lambda: cusum(NILE[:3]), "Too few rows: the sample has 3"),
        (lambda: cusum(NILE, residuals="mosum"), "residuals must be"),
        (lambda: cusum(None, MACRO[["infl", "unemp"]]), "takes one outcome"),
        (lambda: monitor(NILE, start=1), "the history through start=1 has 2 complete"),
        (lambda: monitor(NILE, start="2001"), "outside the data"),
        (lambda: monitor(NILE * (np.arange(100) > 30), start=20), "In the history through"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_each_result_is_drawn_with_its_boundary():
    for result in (cusum(NILE), cusum(NILE, residuals="ols"), monitor(NILE, start=19)):
        sequence, upper, lower, *_ = (line.get_ydata() for line in plot_stability(result).lines)
        assert_close([sequence, upper, -lower], [result.sequence, result.boundary, result.boundary])
    model = StructuralBreaks("sequential").fit(NILE)
    for given, result in [(model, udmax(NILE)), (chow(NILE, date=28),) * 2]:
        sequence, line = (line.get_ydata() for line in plot_stability(given, level=0.9).lines)
        assert_close(sequence, result.sequence)
        assert_close(line[0], result.critical_value(0.9))
    level = TVPRegression().fit(NILE)
    assert_close(plot_stability(level).lines[0].get_ydata(), level.time_variation_test().sequence)
    with pytest.raises(TypeError, match="holds no test"):
        plot_stability(StructuralBreaks().fit(NILE))
