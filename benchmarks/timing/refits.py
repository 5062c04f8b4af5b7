"""Rolling studies on one core, on two, and on a Dask cluster of two workers."""

import time
from functools import partial

import numpy as np
import pandas as pd
from common import ROLES
from distributed import Client
from joblib import Parallel, delayed, parallel_config
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from timing.measure import duration, figure, timed, with_spread
from tvpest import UCSV, GaMMRegressor, MarkovSwitchingRegression, datasets
from tvpest.model_selection import rolling_forecast


def _studies():
    switching = datasets.make_markov_switching(1, 1200, random_state=0)
    yield "`MarkovSwitchingRegression`", MarkovSwitchingRegression(), None, switching.y, 700
    data, grid = datasets.make_gamm_regression(600, random_state=0), [0.95, 0.97, 0.99, 1]
    search = GridSearchCV(GaMMRegressor(**ROLES), {"ewma_lambda": grid}, cv=TimeSeriesSplit(3))
    yield "`GaMMRegressor` in a search of 13 fits", search, data.X, data.y, 100
    yield "`UCSV`", UCSV(random_state=0), None, datasets.load_us_macro()["infl"], 30


def _on_cluster(call):
    with parallel_config(backend="dask"):
        return timed(call)


def _dispatch_seconds(n_tasks=500):
    """What one empty task costs this process, which holds the client and the scheduler."""
    start = time.process_time()
    with parallel_config(backend="dask"):
        Parallel(batch_size=1)(delayed(abs)(task) for task in range(n_tasks))
    return (time.process_time() - start) / n_tasks


def rows(rounds):
    """The workers are running already, and have loaded the kernels."""
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        for name, model, X, y, n_origins in _studies():
            roll = partial(
                rolling_forecast, model, X, y, start=len(y) - n_origins - (X is not None)
            )
            short = partial(roll, start=len(y) - 9)
            short(), short(n_jobs=2), _on_cluster(short)
            times = []
            for _ in range(rounds):
                (one, alone), (two, shared) = timed(roll), timed(partial(roll, n_jobs=2))
                spread, on_cluster = _on_cluster(roll)
                for result in (shared, on_cluster):
                    pd.testing.assert_frame_equal(result, alone, check_exact=True)
                times.append([one, two, spread, _dispatch_seconds()])
            one, two, spread, dispatch = np.transpose(times)
            yield {
                "Study": name,
                "Origins": n_origins,
                "Each": duration(np.median(one) / n_origins),
                "`n_jobs=2`": with_spread(one / two),
                "Dask": with_spread(one / spread),
                "Dispatch": duration(np.median(dispatch)),
                "Each ÷ dispatch": figure(np.median(one / n_origins / dispatch)),
            }
