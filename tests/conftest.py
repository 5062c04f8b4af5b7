import os
import re
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings
from xdist.scheduler import LoadFileScheduling

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=500)
settings.load_profile("quick")

#: Tests whose names match one pattern need the same kernels.
FAMILIES = [
    "MarkovSwitching|regimes/(?!test_change_point)",
    "GaMM|GMM|gmm/|moments/",
    "UCSV|UCInflation|statespace/test_(uc|kim|trend)",
    "TVPRegression|statespace/test_(tvp|median)",
    "ChangePoint|test_change_point",
    "DynamicFactor|test_dynamic_factor",
    "StructuralBreaks|breaks/",
    "IVScoreFilter|ControlFunctionIV|LinearIV|iv/",
]


class ByFamily(LoadFileScheduling):
    """A family goes to one worker, which alone compiles its kernels and makes its shared fits.

    xdist starts with the largest groups, so the files that mix families find the kernels on disk.
    """

    def _split_scope(self, nodeid):
        families = (family for family in FAMILIES if re.search(family, nodeid))
        return next(families, super()._split_scope(nodeid))


def pytest_xdist_make_scheduler(config, log):
    # The slow tests are few and long, so whole families would load the workers unevenly.
    if config.getoption("dist") == "loadfile" and config.getoption("markexpr") != "slow":
        return ByFamily(config, log)
    return None


def pytest_xdist_setupnodes():
    """The workers inherit this, and have a core each."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def close_figures():
    """matplotlib warns once more than twenty are open."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def read_reference():
    """Reads a data file that cannot be bundled, from the folder that TVPEST_DATA names."""
    folder = os.environ.get("TVPEST_DATA")
    if not folder:
        pytest.skip("TVPEST_DATA does not name a folder of reference data")
    return lambda name, **options: pd.read_csv(Path(folder) / name, **options)


@pytest.fixture
def core_inflation(read_reference):
    """Reads a vintage of US core PCE inflation, through its first quarter."""

    def read(vintage):
        table = read_reference(f"us_core_pce_quarterly_v{vintage}.csv", index_col=0)
        return table["inflation"].dropna()[: f"{vintage}Q1"]

    return read
