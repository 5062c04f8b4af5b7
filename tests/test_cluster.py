"""Rolling forecasts and bootstraps on a real Dask cluster: two processes, on the loopback."""

import os
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib import Parallel, delayed, parallel_config
from sklearn.linear_model import LinearRegression

from tests.helpers import drifting, warnings_of_a_study
from tvpest import IVScoreFilter, TVPRegression
from tvpest.model_selection import rolling_forecast

X, Y = drifting()

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    folder = str(tmp_path_factory.mktemp("dask"))
    with (
        LocalCluster(**options, dashboard_address=None, local_directory=folder) as cluster,
        Client(cluster) as client,
    ):
        yield client


class Witness(LinearRegression):
    """Leaves a file for each fit and each time it is pickled. One fit can end its process."""

    def __init__(self, folder, fatal_size=None):
        super().__init__()
        self.folder, self.fatal_size = folder, fatal_size

    def note(self, event):
        Path(self.folder, f"{event}-{os.getpid()}-{uuid.uuid4().hex}").touch()

    def __getstate__(self):
        self.note("sent")
        return super().__getstate__()

    def fit(self, X, y):
        if len(X) == self.fatal_size and not processes(self.folder, "lost"):
            self.note("lost")
            os._exit(1)
        self.note("fit")
        return super().fit(X, y)


def processes(folder, event):
    return [int(path.name.split("-")[1]) for path in Path(folder).glob(f"{event}-*")]


@pytest.mark.parametrize("verbose", [False, True])
def test_a_cluster_gives_the_same_forecasts(client, verbose):
    options = {"start": 120, "horizons": [1, 4], "refit_every": 3, "verbose": verbose}
    with parallel_config(backend="dask"):
        spread = rolling_forecast(TVPRegression(), None, Y, **options)
    alone = rolling_forecast(TVPRegression(), None, Y, **options)
    pd.testing.assert_frame_equal(spread, alone, check_exact=True)


def test_a_cluster_gives_the_same_bootstrap(client):
    model = IVScoreFilter(endog=["x"], instruments=["z1", "z2"]).fit(X, Y)
    with parallel_config(backend="dask"):
        spread = model.time_variation_test(19, random_state=0)
    assert spread == model.time_variation_test(19, random_state=0)


def test_the_data_travel_as_often_for_many_origins_as_for_few(client, tmp_path):
    """The estimator travels with the data, and counts its journeys."""
    journeys = {}
    for n_origins in (10, 150):
        folder = tmp_path / str(n_origins)
        folder.mkdir()
        with parallel_config(backend="dask"):
            rolling_forecast(Witness(str(folder)), X, Y, start=len(Y) - 1 - n_origins)
        journeys[n_origins] = len(processes(folder, "sent"))
    workers = processes(folder, "fit")
    assert len(workers) >= 150
    assert set(workers) == set(client.run(os.getpid).values())
    assert 0 < journeys[150] <= journeys[10] + 1 < 10  # few origins may all go to one worker


def test_a_study_within_a_worker_stays_there(client, tmp_path):
    study = delayed(rolling_forecast)(Witness(str(tmp_path)), X, Y, start=60)
    with parallel_config(backend="dask"):
        Parallel()([study])
    (worker,) = set(processes(tmp_path, "fit"))
    assert worker != os.getpid()


def test_a_worker_with_several_threads_loses_no_warning(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with Client(n_workers=1, threads_per_worker=4, **options), parallel_config(backend="dask"):
        spread = warnings_of_a_study(None)
    assert spread == warnings_of_a_study(None)


def test_a_worker_lost_midway_loses_no_forecast(client, tmp_path):
    with parallel_config(backend="dask"):
        spread = rolling_forecast(Witness(str(tmp_path), fatal_size=90), X, Y, start=20)
    (lost,) = processes(tmp_path, "lost")
    assert lost not in client.run(os.getpid).values()
    assert np.isfinite(spread["forecast"]).all()
    alone = rolling_forecast(LinearRegression(), X, Y, start=20)
    pd.testing.assert_frame_equal(spread, alone, check_exact=True)
