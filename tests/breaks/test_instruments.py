"""Breaks with endogenous regressors."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import TWO_ENDOGENOUS, assert_close, two_endogenous
from tvpest import LinearIV, StructuralBreaks
from tvpest.exceptions import WeakInstrumentWarning

ROLES, TIME = {"endog": ["x"], "instruments": ["z"]}, np.arange(400)


def sample(seed, first_stage_shift=0.0, slope_shift=0.0):
    z, u, e = np.random.default_rng([seed, 91]).standard_normal((3, 400))
    x = (1 + first_stage_shift * (TIME >= 240)) * z + u
    y = 1 + (1 + slope_shift * (TIME >= 160)) * x + 0.7 * (u + e)
    index = pd.period_range("1980-01", periods=400, freq="M")
    return pd.DataFrame({"x": x, "z": z}, index), pd.Series(y, index)


def test_each_regime_is_two_stage_least_squares():
    X, y = two_endogenous()
    y += 3 * (TIME >= 150) * X["a"]
    model = StructuralBreaks(**TWO_ENDOGENOUS, cov="robust").fit(X, y)
    (date,) = model.breaks_
    assert abs(date - 150) <= 3
    for j, rows in enumerate([slice(date), slice(date, None)]):
        peer = LinearIV(**TWO_ENDOGENOUS, cov="robust").fit(X[rows], y[rows])
        labels = [f"{name}[{j}]" for name in ["intercept", "a", "w", "b"]]
        assert_close(model.params_[labels], peer.params_[:4])
        assert_close(model.std_errors_[labels], peer.std_errors_[:4])
        assert_close(
            model.first_stage_tests_[f"a[{j}]"].statistic, peer.first_stage_tests_["a"].statistic
        )
        assert_close(model.predict_one_step(X, y)[rows], peer.predict_one_step(X[rows], y[rows]))


def test_the_two_equations_breaks_are_reported_apart():
    X, y = sample(0, 1.5, 1.0)
    model = StructuralBreaks(**ROLES).fit(X, y)
    assert_close([*model.breaks_, *model.first_stage_breaks_], [160, 240], 0.05)
    assert model.first_stage_break_dates_[0] == X.index[model.first_stage_breaks_[0] - 1]
    assert f"First stage breaks after  {model.first_stage_break_dates_[0]}" in str(model.summary())
    with pytest.warns(UserWarning, match="training rows"):
        inside = model.log_density(X[100:300], y[100:300])
    assert_close(inside, model.log_density(X, y)[100:300])


@pytest.mark.parametrize("shift", [0.3, 1.5])
def test_a_first_stage_that_shifts_is_no_structural_break(shift):
    fits = [StructuralBreaks(**ROLES).fit(*sample(seed, shift)) for seed in range(30)]
    assert np.mean([fit.n_breaks_ > 0 for fit in fits]) <= 0.1


@pytest.mark.parametrize("time_varying", [None, ["x"]])
def test_a_break_in_the_slope_is_found_without_bias(time_varying):
    model, errors, hits = StructuralBreaks(1, **ROLES, time_varying=time_varying), [], []
    for seed in range(30):
        lower, upper = model.fit(*sample(seed, 1.0, 1.0)).break_intervals().iloc[0, :2]
        errors.append(model.regime_coef_[:, 0] - [1, 2])
        hits.append(lower <= 160 <= upper)
    assert np.abs(np.mean(errors, axis=0)).max() < 0.05  # least squares is off by 0.35 at first
    assert np.mean(hits) >= 0.9


def test_a_regime_with_weak_instruments_is_named():
    X, y = sample(1, -1.0)
    with pytest.warns(WeakInstrumentWarning, match=r"weak for 'x\[1\]'"):
        StructuralBreaks(1, **ROLES).fit(X, y + 5 * (TIME >= 240))


def test_several_outcomes_take_no_instruments():
    X, y = sample(2)
    with pytest.raises(ValueError, match="y must be one column"):
        StructuralBreaks(**ROLES).fit(X, pd.DataFrame({"a": y, "b": y**2}))
