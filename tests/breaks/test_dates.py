"""Intervals for the dates."""

import numpy as np
import pytest

from tvpest import StructuralBreaks
from tvpest.breaks._fit.dates import exceedance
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
