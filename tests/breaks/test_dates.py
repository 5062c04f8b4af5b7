"""Intervals for the dates."""

import numpy as np
import pytest

from tvpest import StructuralBreaks
from tvpest._inference.instability import Regression
from tvpest._inference.instruments import partial_out
from tvpest._inference.partitions import regime_design
from tvpest.breaks._fit.dates import exceedance
from tvpest.breaks._fit.likely_dates import Profile
from tvpest.datasets import make_breaks


def test_bai_s_quantiles():
    step = np.array([1.0, 4.0])
    inside = [1 - 2 * exceedance(c, step, step) for c in (1.50, 2.82, 4.70, 7.69, 11.03, 19.77)]
    assert inside == pytest.approx([0.5, 0.67, 0.8, 0.9, 0.95, 0.99], abs=1e-3)


def test_unequal_regimes_against_simulated_walks():
    before, after, rng = np.array([0.02, 0.04]), np.array([0.03, 0.3]), np.random.default_rng(0)
    left, right = (
        rng.normal(mean, variance**0.5, (2500, 2500)).cumsum(axis=1)
        for mean, variance in (before, after)
    )
    errors = np.hstack([left[:, ::-1], np.zeros((2500, 1)), right]).argmin(axis=1) - 2500
    for distance in (20, 100, 400):
        assert np.mean(errors > distance) == pytest.approx(
            exceedance(distance, after, before), abs=0.025
        )
        assert np.mean(errors < -distance) == pytest.approx(
            exceedance(distance, before, after), abs=0.015
        )


@pytest.mark.slow
def test_coverage_with_unequal_variances():
    rng, late, hits = np.random.default_rng(0), np.arange(300) >= 120, []
    for _ in range(300):
        y = 1.2 * late + rng.standard_normal(300) * np.where(late, 1.5, 0.6)
        ends = StructuralBreaks(1).fit(y).break_intervals(0.9).iloc[0]
        hits.append((ends["lower"] <= 120, ends["upper"] >= 120))
    assert 0.86 < np.mean(np.all(hits, axis=1)) < 0.98
    assert np.mean(hits, axis=0).min() > 0.9


@pytest.mark.slow
def test_coverage_of_a_small_break_in_many_series():
    """It is about 0.87, and 0.79 if the break's estimated size is taken as it is."""
    rng, late, hits = np.random.default_rng(0), np.arange(200)[:, None] >= 80, []
    for _ in range(400):
        y = 0.25 * late + rng.standard_normal((200, 20))
        ends = StructuralBreaks(1).fit(None, y).break_intervals().iloc[0]
        hits.append(ends["lower"] <= 80 <= ends["upper"])
    assert np.mean(hits) > 0.83


@pytest.mark.parametrize("cov", ["unadjusted", "robust", "hac"])
def test_intervals_nest_and_stay_within_the_sample(cov):
    data = make_breaks(60, size=0, random_state=0)
    model = StructuralBreaks(3, time_varying=["intercept"], cov=cov).fit(data.X, data.y)
    wide, narrow = model.break_intervals(0.999999), model.break_intervals(0.5)
    assert (wide["lower"].min(), wide["upper"].max()) == (1, 59)
    ends = [wide["lower"], narrow["lower"], model.breaks_, narrow["upper"], wide["upper"]]
    assert (np.diff(ends, axis=0) >= 0).all()


def test_no_break_has_no_interval():
    model = StructuralBreaks(0).fit(make_breaks(random_state=0).y)
    assert model.break_intervals().shape == (0, 4)
    assert model.break_dates_.empty


@pytest.mark.parametrize(("jump", "longest"), [(0, 120), (30, 40)])
def test_a_trend_that_bends(jump, longest):
    time, found = np.arange(1.0, 301), {"both": [], "bai": []}
    for seed in range(30):
        noise = 30 * np.random.default_rng([seed, 92]).standard_normal(300)
        model = StructuralBreaks(1).fit(
            time[:, None], (time > 150) * (1.5 * (time - 150) + jump) + noise
        )
        for method, ends in found.items():
            ends.append(model.break_intervals(method=method).iloc[0, :2].tolist())
    both, bai = (np.array(ends) for ends in found.values())
    assert np.mean((both[:, 0] <= 150) & (both[:, 1] >= 150)) >= 0.9
    assert np.mean((bai[:, 0] <= 150) & (bai[:, 1] >= 150)) < 0.8
    assert np.median(np.diff(both)) < longest


def test_the_ratio_is_that_of_refitting_at_each_date():
    X, Y = np.hsplit(np.random.default_rng(1).standard_normal((60, 4)), [3])
    regression = Regression(Y, X, 2, np.arange(60))
    profile = Profile(regression, np.array([15, 40]), 1, 8)
    designs = (regime_design(regression, np.array([15, date])) for date in profile.dates)
    squares = np.array([np.sum(partial_out(Y, design) ** 2) for design in designs])
    expected = squares / squares[profile.is_allowed].min() - 1
    np.testing.assert_allclose(profile.ratios(Y[None])[0], expected, atol=1e-9)
