"""The cost of the trend inflation models."""

import warnings
from copy import deepcopy
from functools import partial
from timeit import repeat

import numpy as np
import pandas as pd
from common import core_inflation, run_studies, show, timed
from threadpoolctl import threadpool_limits

from tvpest import UCSV, UCInflation
from tvpest._kernels.kim import kim_filter
from tvpest._kernels.uc_model import build_system
from tvpest.datasets import make_uc_inflation
from tvpest.statespace._uc_likelihood import Likelihood


def gradient(count):
    """Model 4's likelihood with its gradient, in passes of the likelihood alone"""
    rows = {}
    for n_periods in (228, 2280):
        data = make_uc_inflation(4, n_periods, random_state=0)
        y, params = data.y.to_numpy(copy=True), np.array(list(data.params.values()))
        calls = {
            "pass": lambda y=y, params=params: kim_filter(y, *build_system(params, 8)),
            "gradient": partial(Likelihood(y, np.full(16, np.nan)).with_gradient, params),
        }
        times = pd.DataFrame(
            {name: min(repeat(call, number=10, repeat=3)) * 100 for name, call in calls.items()}
            for _ in range(count)
        )
        ratio = times["gradient"] / times["pass"]
        rows[n_periods] = {**times.median().add_suffix(" ms"), "ratio": ratio.median()}
    show(rows, 2)


def refits(count):
    """Whole fits at evenly spaced origins of the contest: cold, and from the quarter before"""
    y, rows = core_inflation(2016), {}
    for model in (1, 2, 3, 4):
        times = []
        for stop in np.linspace(124, len(y), count).astype(int):
            earlier = UCInflation(model=model, warm_start=True).fit(y.iloc[: stop - 1])
            fits = {"cold": UCInflation(model=model), "warm": deepcopy(earlier)}
            times.append({k: timed(partial(fit.fit, y.iloc[:stop]))[0] for k, fit in fits.items()})
        cold, warm = 1e3 * pd.DataFrame(times).to_numpy().T
        rows[f"Model {model}"] = {
            "cold ms": np.median(cold),
            "warm ms": np.median(warm),
            "median ratio": np.median(warm / cold),
            "ratio of totals": warm.sum() / cold.sum(),
        }
    show(rows)


def sampler(count):
    """UCSV on the 2016 vintage: medians of default fits on one thread"""
    y, rows = core_inflation(2016), {}

    def measure(model):
        seconds, model = timed(partial(model.fit, y))
        rates = model.ess_ / seconds
        return {"seconds": seconds, "median ESS/s": rates.median(), "least ESS/s": rates.min()}

    for size in (0.2, "estimate"):
        fits = (UCSV(vol_of_vol=size, random_state=seed) for seed in range(count))
        rows[size] = pd.DataFrame(map(measure, fits)).median()
    show(rows, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        run_studies([gradient, refits, sampler], __doc__, replications=15)
