"""Work that is shared out gives the same bits, and starts no more threads than workers."""

import os
import threading

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed, parallel_config
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from threadpoolctl import threadpool_info, threadpool_limits

from tests.helpers import assert_close, drifting, warnings_of_a_study
from tests.roster import quick
from tvpest import (
    UCSV,
    ChangePointRegression,
    GaMMRegressor,
    IVScoreFilter,
    MarkovSwitchingRegression,
    UCInflation,
)
from tvpest._parallel import run_in_threads, run_tasks
from tvpest.datasets import make_markov_switching, make_uc_inflation
from tvpest.model_selection import rolling_forecast


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def where(_):
    return os.getpid(), threading.get_ident()


def look_around(_):
    inner = run_tasks(where, range(4), n_jobs=2, verbose=False, label="")
    return where(_), {*inner, *run_in_threads(where, range(4), 2)}, blas_threads()


@pytest.mark.slow
def test_a_worker_has_one_thread_and_starts_no_others():
    with parallel_config(backend="loky", inner_max_num_threads=2):
        seen = run_tasks(look_around, range(4), n_jobs=2, verbose=False, label="")
    for place, inner, threads in seen:
        assert place[0] != os.getpid()
        assert inner == {place}
        assert threads <= {1}


def test_the_callers_threads_are_given_back():
    with threadpool_limits(2):
        before = blas_threads()
        (during,) = run_tasks(lambda _: blas_threads(), [0], n_jobs=None, verbose=False, label="")
        assert during <= {1}
        assert blas_threads() == before


def test_they_are_given_back_when_the_first_of_two_calls_ends_first():
    """threadpoolctl 3.6 fails this."""
    first_began, second_began = threading.Event(), threading.Event()

    def call(*steps):
        return run_tasks(lambda step: step(), steps, n_jobs=None, verbose=False, label="")

    with threadpool_limits(2):
        before = blas_threads()
        first = threading.Thread(target=call, args=(first_began.set, second_began.wait))
        second = threading.Thread(target=call, args=(second_began.set, first.join))
        first.start()
        first_began.wait()
        second.start()
        second.join()
        assert blas_threads() == before


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (MarkovSwitchingRegression(3, ar_order=1), make_markov_switching(random_state=0).y),
        (UCInflation(model=2), make_uc_inflation(2, random_state=0).y),
    ],
    ids=["MarkovSwitchingRegression", "UCInflation"],
)
@pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
def test_starts_in_threads(model, y):
    alone, shared = (clone(model).set_params(n_jobs=n_jobs).fit(y) for n_jobs in (None, 2))
    pd.testing.assert_frame_equal(alone.optima_, shared.optima_, check_exact=True)
    pd.testing.assert_frame_equal(alone.filter(), shared.filter(), check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
def test_a_rolling_search_whose_parts_each_ask_for_workers():
    X, y = drifting()
    model, grid = GaMMRegressor(endog=["x"], instruments=["z1", "z2"]), {"ewma_lambda": [0.97, 1]}

    def roll(n_jobs):
        search = GridSearchCV(model, grid, cv=TimeSeriesSplit(2), n_jobs=n_jobs)
        return rolling_forecast(search, X, y, start=150, n_jobs=n_jobs)

    pd.testing.assert_frame_equal(roll(None), roll(2), check_exact=True)


@pytest.mark.parametrize("n_jobs", [0, "two", [2]])
def test_a_bad_n_jobs_is_named(n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be a number of workers"):
        rolling_forecast(GaMMRegressor(), *drifting(), start=150, n_jobs=n_jobs)


@pytest.mark.slow
def test_no_warning_is_lost_where_joblib_would_use_threads():
    expected = ["In 30 of 60 windows, first at origin 1995Q1: An odd window of 101"]
    assert Parallel(2)(delayed(warnings_of_a_study)(2) for _ in range(2)) == [expected] * 2
    with parallel_config(backend="threading"):
        assert warnings_of_a_study(4) == expected


@pytest.mark.slow
def test_workers_follow_scikit_learns_configuration():
    with config_context(transform_output="pandas"):
        seen = run_tasks(lambda _: get_config(), range(2), n_jobs=2, verbose=False, label="")
    assert [config["transform_output"] for config in seen] == ["pandas"] * 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")
@pytest.mark.parametrize(
    "config", [{"prefer": "processes"}, {"prefer": "threads"}, {"backend": "multiprocessing"}]
)
def test_any_configuration_of_joblib_gives_the_same_results(config):
    X, y = drifting(60)

    def results():
        samplers = [quick(cls) for cls in (UCSV, ChangePointRegression)]
        fits = [sampler.set_params(verbose=True).fit(X, y) for sampler in samplers]
        test = IVScoreFilter().fit(X, y).time_variation_test(20, method="lr", verbose=True)
        rolled = rolling_forecast(IVScoreFilter(), X, y, start=56, verbose=True)
        return np.hstack([*(fit.params_ for fit in fits), test.pvalue, rolled["forecast"]])

    expected = results()
    with parallel_config(n_jobs=2, **config):
        assert_close(results(), expected)
