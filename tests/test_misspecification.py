"""The robust test of movement, and what a fit says of movement that may not be there."""

import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks.false_movement_designs import DESIGNS, autoregression, draw, garch
from benchmarks.policy_rule import RULE_ROLES, draw_phillips_curve, draw_rule, us_regressors
from tests.helpers import assert_close
from tvpest import (
    GMM,
    ControlFunctionIV,
    GaMM,
    GaMMRegressor,
    IVScoreFilter,
    StructuralBreaks,
    TVPRegression,
    moments,
)
from tvpest._kernels.sieve import recolour, sieve_covariance
from tvpest.datasets import load_nile, make_control_function, make_drift, make_iv_score
from tvpest.exceptions import BoundaryWarning, MisspecificationWarning
from tvpest.stability import exp_wald, mean_wald, nyblom, sup_wald

ROLES = {"endog": ["x"], "instruments": ["z"]}
every_class = pytest.mark.parametrize("cls", [IVScoreFilter, GaMMRegressor, TVPRegression])


def complaints(model, *data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*data)
    return " ".join(str(w.message) for w in caught if w.category is MisspecificationWarning)


def share_that_warn(model, samples, cause=""):
    found = [complaints(model, *sample[:2]) for sample in samples]
    return np.mean([bool(text) and cause in text for text in found])


def test_the_sieves_covariance_is_that_of_its_autoregression():
    rng = np.random.default_rng(0)
    errors, weights = autoregression(rng.standard_normal(50), 0.6), rng.standard_normal((50, 2))
    shocks = errors.reshape(1, 50, 1).copy()
    (cov,), ((ar,),) = sieve_covariance(shocks, weights[:, None].copy(), 2)
    c0, c1, c2 = (errors[lag:] @ errors[: 50 - lag] for lag in range(3))
    assert_close(ar, np.linalg.solve([[c0, c1], [c1, c0]], [c1, c2]))
    colour = np.linalg.inv(np.eye(50) - ar[0] * np.eye(50, k=-1) - ar[1] * np.eye(50, k=-2))
    terms = weights.T @ colour * shocks.ravel()
    assert_close(cov, terms @ terms.T)
    recolour(shocks, ar[None].copy())
    assert_close(shocks.ravel(), errors)


def test_every_estimator_gives_the_one_test():
    X, y, _ = draw(4, 0, "break")
    y[[3, 100]] = np.nan
    expected = exp_wald(X, y, **ROLES, time_varying=["x"], cov="hac")
    for cls in (IVScoreFilter, GaMMRegressor, TVPRegression):
        model = cls(**ROLES, time_varying=["x"]).fit(X, y)
        test = model.update(X[:9].set_axis(range(250, 259)), y[:9].to_numpy()).time_variation_test(
            999
        )
        assert (test.pvalue, test.null) == (expected.pvalue, "the coefficient of x is constant")
        pd.testing.assert_series_equal(test.sequence, expected.sequence)
    assert 110 < expected.sequence.idxmax() < 140
    assert expected.statistic > expected.critical_value(0.99)

    def residual(theta, X):
        return X[:, 2] - theta[0] - theta[1] * X[:, 0]

    given = residual, {"intercept": 0.0, "x": 0.0}
    static = GMM(*given, instruments=["z"]).fit(X.assign(y=y)).stability_test(time_varying=["x"])
    moving = GaMM(*given, instruments=["z"], time_varying=["x"]).fit(X.assign(y=y))
    assert static.statistic == pytest.approx(moving.time_variation_test().statistic, rel=1e-5)
    assert static.pvalue < 0.01


@pytest.mark.parametrize("test", [sup_wald, mean_wald, exp_wald, nyblom])
def test_units_and_the_direction_of_the_rows_do_not_matter(test):
    X, y, _ = draw(7, 0)
    X, y = (part.set_axis(pd.period_range("1950Q1", periods=250, freq="Q")) for part in (X, y))
    one = test(X, y, **ROLES, cov="hac")
    other = test((X * [1e5, -1e-4])[::-1], y[::-1] / 1e7, **ROLES, cov="hac")
    assert_close([one.statistic, one.pvalue], [other.statistic, other.pvalue], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_size_and_power(design):
    def rejects(slope, seed):
        model = TVPRegression(**ROLES, time_varying=["x"], drift=0).fit(
            *draw(design, seed, slope)[:2]
        )
        return model.time_variation_test(99, random_state=seed).pvalue <= 0.05

    assert np.mean([rejects("constant", seed) for seed in range(20_000, 20_150)]) < 0.12
    assert np.mean([rejects("break", seed) for seed in range(20_000, 20_020)]) >= 0.9


def test_moment_conditions_with_a_break():
    y = np.random.default_rng(0).standard_normal(400)
    assert GMM(moments.Variance()).fit(y).stability_test().pvalue > 0.05
    test = GMM(moments.Variance()).fit(y * np.repeat([1, 2], 200)).stability_test()
    assert (test.pvalue, test.df) == (0.002, 2)
    with pytest.raises(ValueError, match="too few for level"):
        test.critical_value(0.999)


@pytest.mark.parametrize("size", [2, 5, 20])
def test_a_hac_test_keeps_its_power_as_a_break_grows(size):
    y = np.random.default_rng(size).standard_normal(103) + size * (np.arange(103) >= 79)
    assert sup_wald(y, cov="hac").pvalue < 0.01


def test_the_real_rate_has_bai_and_perrons_three_breaks(read_reference):
    rate = read_reference("bai_perron_real_rate_quarterly.csv", index_col=0).iloc[:, -1]
    assert sup_wald(rate, cov="hac").pvalue < 0.01
    assert StructuralBreaks("sequential", cov="hac").fit(rate).breaks_.tolist() == [24, 47, 79]


@every_class
def test_a_test_that_cannot_be_made(cls):
    X, y, _ = draw(1, 0)
    with pytest.raises(ValueError, match="lists no coefficient"):
        cls(time_varying=[]).fit(X, y).time_variation_test()
    with pytest.raises(ValueError, match="method must be"):
        cls().fit(X, y).time_variation_test(method="wald")
    with pytest.warns(UserWarning, match="exactly"):
        exact = cls().fit(X, X.sum(axis=1))
    with pytest.raises(ValueError, match="rows exactly"):
        exact.time_variation_test()


@every_class
@pytest.mark.parametrize("design", [2, 4])
def test_autocorrelation_is_named_and_its_remedy_is_quiet(cls, design):
    samples = [draw(design, seed) for seed in range(30_000, 30_008)]
    assert share_that_warn(cls(**ROLES), samples, "ar_order=1") >= 0.75
    assert share_that_warn(cls(**ROLES, ar_order=1, volatility="garch"), samples) <= 0.25


@pytest.mark.parametrize("cls", [IVScoreFilter, TVPRegression])
def test_a_moving_first_stage_is_named_and_modelled(cls):
    samples = [draw("7h", seed) for seed in range(30_000, 30_016)]
    assert share_that_warn(cls(**ROLES), samples, 'first_stage="moving"') >= 0.5

    def movement(**options):
        model = cls(**ROLES, time_varying=["x"], **options)
        paths = [
            model.fit(X, y).smooth() if hasattr(model, "smooth") else model.fit(X, y).filter()
            for X, y, _ in samples
        ]
        return np.mean([path["x"].std() for path in paths])

    assert movement(first_stage="moving") < 0.6 * movement()


@every_class
def test_a_right_model_is_quiet(cls):
    samples = [
        draw(1, seed, slope) for seed in range(30_000, 30_006) for slope in ("break", "cycle")
    ]
    drifts = [make_drift(intercept_lambda=0, slope_lambda=40, random_state=s) for s in range(6)]
    scores = [make_iv_score(n_periods=500, random_state=seed) for seed in range(6)]
    assert share_that_warn(cls(**ROLES), samples + [(one.X, one.y) for one in scores]) <= 0.12
    assert share_that_warn(cls(), [(one.X, one.y) for one in drifts]) <= 0.2
    assert not complaints(cls(), load_nile())
    tests = cls(**ROLES).fit(*samples[0][:2]).summary().tests
    assert {"Autocorrelation", "Changing", "First-stage", "Control"} <= {
        t.name.split()[0] for t in tests
    }


@pytest.mark.filterwarnings("ignore::tvpest.exceptions.WeakInstrumentWarning")
def test_volatility_is_named_and_no_longer_passes_for_drift():
    us, responses = us_regressors(), []
    samples = [draw_rule(seed, us) for seed in range(30_000, 30_010)]
    assert share_that_warn(TVPRegression(**RULE_ROLES), samples, 'volatility="garch"') >= 0.7
    for sample in samples:
        path = TVPRegression(**RULE_ROLES, volatility="garch").fit(*sample).smooth().mean()
        responses.append(path["inflation"] / (1 - path["lagged_rate"]))
    assert 1.2 < np.median(responses) < 1.8


def test_outliers_are_named():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 1))
    y = x[:, 0] + 0.6 * rng.standard_normal(200) + np.pad([-40, 38], (198, 0))
    assert 'distribution="t"' in complaints(TVPRegression(), x, y)
    assert not complaints(TVPRegression(distribution="t"), x, y)


@every_class
def test_differencing_a_forward_looking_equation_is_warned_of(cls):
    model = cls(endog=["expected"], instruments=["z1", "z2", "z3"], ar_order=1, time_varying=[])
    assert "use ar_order=0" in complaints(model, *draw_phillips_curve(0, 5000))


def test_statistics_that_disagree_are_warned_of():
    us, model = us_regressors(), TVPRegression(**RULE_ROLES, method="median_unbiased")
    missed = []
    for seed in range(12):
        text = complaints(model, *draw_rule(seed, us, (0.166, 0.43), volatile=False))
        missed += ['statistic="sup_wald"' in text] * (model.stability_test_.pvalue > 0.05)
    assert len(missed) > 1
    assert all(missed)


def test_an_interval_of_zero_is_explained():
    with pytest.warns(BoundaryWarning, match="no lambda fits well"):
        model = TVPRegression(method="median_unbiased").fit(np.tile([1.0, -1], 50))
    assert model.conf_int().loc["lambda"].tolist() == [0, 0]


def test_a_control_functions_assumptions():
    def text(sd, power=0, strength=0):
        z, e, w = np.random.default_rng(0).standard_normal((3, 1000))
        x = strength * z + (garch(e, 0.1, 0.88) if sd is None else sd * e)
        error = (1 if sd is None else sd**power) * (0.9 * e + 0.4 * w)
        return complaints(ControlFunctionIV(**ROLES), pd.DataFrame({"x": x, "z": z}), x + error)

    falling = np.linspace(5.1, 0.1, 1000)
    assert "as under GARCH" in text(None)
    assert "scale moves with the volatility" in text(falling, 0.25)
    assert "differs from that of two-stage least squares" in text(falling, 1, strength=2)
    assert not text(falling, strength=2)
    samples = [make_control_function(1, 300, random_state=seed) for seed in range(20)]
    assert share_that_warn(ControlFunctionIV(**ROLES), [(one.X, one.y) for one in samples]) <= 0.1
