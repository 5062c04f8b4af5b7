"""Forecast distributions several steps ahead, against the outcomes of simulated models."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tvpest import LaggedRegressor, MarkovSwitchingRegression, TVPRegression
from tvpest.model_selection import rolling_forecast

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning"),
]
N_PERIODS, N_FITTED, N_SAMPLES = 1000, 600, 8


def drift(rng):
    return np.cumsum(0.1 * rng.standard_normal(N_PERIODS)), np.full(N_PERIODS, 0.7)


def regimes(rng):
    regime = np.cumsum(rng.random(N_PERIODS) < 0.05) % 2
    return np.array([-0.5, 2.5])[regime], np.array([0.8, 0.2])[regime]


@pytest.mark.parametrize("strategy", ["iterated", "direct"])
@pytest.mark.parametrize(
    ("paths", "inner"),
    [
        (drift, TVPRegression(time_varying=["intercept"])),
        (regimes, MarkovSwitchingRegression(time_varying=["intercept", "y_lag1"], random_state=0)),
    ],
    ids=["drift", "regimes"],
)
def test_pits_are_uniform_and_intervals_cover(paths, inner, strategy):
    """Each horizon has 800 forecasts that do not overlap, so 0.035 is three standard errors."""
    model, results = LaggedRegressor(inner, strategy=strategy, max_horizon=4), []
    settings = {"horizons": [1, 4], "step": 4, "refit_every": 100, "density": True}
    for rng in map(np.random.default_rng, range(N_SAMPLES)):
        y = [0.0]
        for level, slope in zip(*paths(rng), strict=True):
            y.append(rng.normal(level + slope * y[-1]))
        results.append(rolling_forecast(model, None, y, start=N_FITTED, **settings).dropna())
    for _, pits in pd.concat(results).groupby("horizon")["pit"]:
        assert len(pits) == 800
        assert pits.between(0.05, 0.95).mean() == pytest.approx(0.9, abs=0.035)
        assert stats.kstest(pits, "uniform").pvalue > 0.001
