"""What a new process pays: the import, and the first fit with and without compiled kernels."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from timing.cases import CASES
from timing.measure import duration, with_spread


def _python(*arguments, **environment):
    command, folder = [sys.executable, *arguments], Path(__file__).parent.parent
    return subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)


def _import_seconds(names, folder):
    script = f"from time import time; start = time(); import {names}; print(time() - start)"
    return float(_python("-c", script, PYTHONPYCACHEPREFIX=folder, PYTHONDONTWRITEBYTECODE=""))


def imports(rounds):
    """After a round that writes the bytecode, as installing does."""
    with tempfile.TemporaryDirectory() as folder:
        times = [
            [_import_seconds(names, folder) for names in ("tvpest", "sklearn, numba")]
            for _ in range(rounds + 1)
        ]
    ours, theirs = np.transpose(times[1:])
    return {
        "`import tvpest`": duration(np.median(ours)),
        "`import sklearn, numba`": duration(np.median(theirs)),
        "Ratio": with_spread(ours / theirs),
    }


def first_fits(name):
    """What the first fit of a process takes beyond its second."""
    with tempfile.TemporaryDirectory() as folder:
        cold, cached = (_python("-m", __name__, name, NUMBA_CACHE_DIR=folder) for _ in range(2))
    return {
        "Estimator": name,
        "Empty cache": duration(float(cold)),
        "Later": duration(float(cached)),
    }


def _extra_seconds(case):
    data, times = case.data(case.n_rows, case.n_columns, 0), []
    for _ in range(2):
        start = time.perf_counter()
        case.make().fit(*data)
        times.append(time.perf_counter() - start)
    return times[0] - times[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(_extra_seconds(CASES[sys.argv[1]]))
