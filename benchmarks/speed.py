"""Whole fits, from a frame to standard errors: against plain Python, and as the sample grows."""

import sys
import time
import tracemalloc
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd
from common import ROLES, run_studies, show
from numba.extending import is_jitted
from threadpoolctl import threadpool_limits

from tvpest import GaMMRegressor, IVScoreFilter
from tvpest.datasets import make_gamm_regression, make_iv_score
from tvpest.exceptions import TvpestWarning

CASES = {
    "IVScoreFilter": (IVScoreFilter(**ROLES), make_iv_score),
    "IVScoreFilter, t, implicit": (
        IVScoreFilter(**ROLES, distribution="t", update_rule="implicit"),
        make_iv_score,
    ),
    "GaMMRegressor": (GaMMRegressor(**ROLES), make_gamm_regression),
    "GaMMRegressor, gmm, ewma_lambda 0.99": (
        GaMMRegressor(**ROLES, method="gmm", ewma_lambda=0.99),
        make_gamm_regression,
    ),
}


def python_kernels():
    """A context in which every kernel runs as the Python that it is written in."""
    stack = ExitStack()
    for module in [module for name, module in sys.modules.items() if name.startswith("tvpest.")]:
        for name, item in list(vars(module).items()):
            if is_jitted(item):
                stack.enter_context(mock.patch.object(module, name, item.py_func))
    return stack


def seconds(model, data, repeats=3):
    """The fastest of a few fits."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        model.fit(data.X, data.y)
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(model, data):
    tracemalloc.start()
    model.fit(data.X, data.y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_python(model, data):
    compiled, params = seconds(model, data), model.params_
    with python_kernels():
        python = seconds(model, data, repeats=1)
    np.testing.assert_allclose(model.params_, params, rtol=1e-4)
    return {"compiled ms": 1e3 * compiled, "Python ms": 1e3 * python, "ratio": python / compiled}


def twin(count):
    """Medians at 1,000 periods"""
    rows = {}
    for name, (model, make) in CASES.items():
        draws = pd.DataFrame(against_python(model, make(random_state=s)) for s in range(count))
        rows[name] = {**draws.median(), "least ratio": draws["ratio"].min()}
    show(rows, 1)


def tenfold(model, make, seed):
    samples = [make(n_periods=n, random_state=seed) for n in (10_000, 100_000)]
    times = [seconds(model, data) for data in samples]
    peaks = [peak_bytes(model, data) for data in samples]
    return {
        "time ratio": times[1] / times[0],
        "memory ratio": peaks[1] / peaks[0],
        "seconds at 100,000": times[1],
        "MB at 100,000": peaks[1] / 1e6,
    }


def growth(count):
    """Medians from 10,000 to 100,000 periods, where a ratio of 10 is linear"""
    show(
        {
            name: pd.DataFrame(tenfold(*case, seed) for seed in range(count)).median()
            for name, case in CASES.items()
        },
        1,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", TvpestWarning)
    with threadpool_limits(1):
        run_studies([twin, growth], __doc__, replications=15)
