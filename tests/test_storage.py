"""Estimators stored in every format still open. Run as a module, this stores the current one."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from tests.helpers import assert_close, drifting
from tests.test_contract import ESTIMATORS
from tvpest import GaMMRegressor
from tvpest._storage import FORMAT_VERSION

FOLDER = Path(__file__).parent / "stored"
X_ALL, Y_ALL = drifting(90)


def results(model):
    """What a user can get from a model that has seen all but the last five rows."""
    X, y = X_ALL[85:], Y_ALL[85:]
    found = {
        "path": model.filter(),
        "interval": model.conf_int(),
        "forecast": model.forecast(len(X), X),
        "density": model.log_density(X, y),
        "restart": model.filter(X, y, resume=False),
        "updated": pickle.loads(pickle.dumps(model)).update(X, y).residuals_,
    }
    if hasattr(model, "confidence_bands"):
        found["bands"] = model.confidence_bands(n_boot=5).shape
    return {name: np.array(values) for name, values in found.items()}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_estimators_open_whole(version):
    entries = pickle.loads((FOLDER / f"format_{version}.pickle").read_bytes())
    for model, expected in entries:
        found = results(model)
        for name, values in expected.items():
            assert_close(found[name], values)
        assert "1970Q1 to 1989Q4" in str(model.summary())
        assert clone(model).get_params() == model.get_params()


def test_a_newer_format_is_refused_and_a_new_argument_takes_its_default():
    state, model = GaMMRegressor().__getstate__(), GaMMRegressor.__new__(GaMMRegressor)
    with pytest.raises(ValueError, match="Upgrade tvpest"):
        model.__setstate__({**state, "_format_version": FORMAT_VERSION + 1})
    del state["max_iter"]
    model.__setstate__(state)
    assert model.get_params() == GaMMRegressor().get_params()


if __name__ == "__main__":
    X, y = X_ALL, Y_ALL
    models = [clone(model).fit(X[:80], y[:80]).update(X[80:85], y[80:85]) for model in ESTIMATORS]
    entries = [(model, results(model)) for model in models]
    with (FOLDER / f"format_{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(entries, file, protocol=4)
