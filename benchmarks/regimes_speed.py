"""The regime models' whole fits: beside statsmodels, and in effective draws per second."""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import read_reference, run_studies, show, timed
from sklearn.base import clone
from sklearn.utils import Bunch
from speed import peak_bytes
from threadpoolctl import threadpool_limits

from tvpest import ChangePointRegression, MarkovSwitchingRegression
from tvpest.datasets import load_nile, make_markov_switching

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.regimes import peers


def race(model, y):
    """Each side goes from a Series to standard errors, twice in turn, and its faster run counts."""
    y, times = pd.Series(y), []

    def peer():
        result = peers.theirs(model, None, y).fit()
        return result.bse, result.llf

    for _ in range(2):
        (ours, _), (theirs, (_, height)) = timed(partial(model.fit, y)), timed(peer)
        times.append([ours, theirs])
    ours, theirs = np.min(times, axis=0)
    return {
        "our ms": 1e3 * ours,
        "its ms": 1e3 * theirs,
        "ratio": theirs / ours,
        "log likelihood gained": model.log_likelihood_ - height,
    }


def statsmodels(count):
    """Medians of default fits"""
    cases = {
        f"T = {n}": (
            MarkovSwitchingRegression(),
            [make_markov_switching(1, n, random_state=s).y for s in range(count)],
        )
        for n in (500, 5000)
    }
    cases["Hamilton"] = (
        MarkovSwitchingRegression(ar_order=4, volatility="constant"),
        [peers.GNP] * count,
    )
    rows = {}
    for name, (model, samples) in cases.items():
        draws = pd.DataFrame(race(model, y) for y in samples)
        rows[name] = {**draws.median(), **draws.iloc[:, 2:].min().add_prefix("least ")}
    show(rows, 1)


def samplers(count):
    """Medians of default fits on one thread, over a fifth as many seeds"""
    y = make_markov_switching(4, random_state=0).y
    cases = {
        f"Case 4, {name}": (MarkovSwitchingRegression(method="mcmc", distribution=name), y)
        for name in ("normal", "t", "dpm")
    }
    cases["Nile"] = ChangePointRegression(), load_nile()
    if os.environ.get("TVPEST_DATA"):
        growth = read_reference("us_indpro_monthly_v2017.csv", index_col=0)["growth"]
        model = MarkovSwitchingRegression(ar_order=1, volatility=3, n_breaks=2, distribution="dpm")
        cases["Industrial production"] = model, growth

    def measure(model, y):
        seconds, model = timed(partial(model.fit, y))
        rates = model.ess_.drop(["concentration", "n_components"], errors="ignore") / seconds
        return {"seconds": seconds, "median ESS/s": rates.median(), "least ESS/s": rates.min()}

    rows = {}
    for name, (model, y) in cases.items():
        clone(model).set_params(n_draws=4, n_burn=0).fit(y)  # compiles
        seeds = range(max(count // 5, 1))
        rows[name] = pd.DataFrame(
            measure(model.set_params(random_state=s), y) for s in seeds
        ).median()
    show(rows, 1)


def memory(count):
    """A sampler's peak MB, by periods and draws per chain; one fit each"""
    rows = {}
    for n_periods in (500, 5000):
        data = Bunch(X=None, y=make_markov_switching(1, n_periods, random_state=0).y)
        model = MarkovSwitchingRegression(method="mcmc", random_state=0).fit(data.y[:50])
        rows[n_periods] = {
            n: peak_bytes(model.set_params(n_draws=n), data) / 1e6 for n in (500, 5000)
        }
    show(rows, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        run_studies([statsmodels, samplers, memory], __doc__, replications=15)
