import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=500)
settings.load_profile("quick")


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
