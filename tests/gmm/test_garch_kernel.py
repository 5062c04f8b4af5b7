import numpy as np
import pytest

from tests.helpers import assert_close, finite_differences
from tvpest import GaMM
from tvpest.datasets import make_variance
from tvpest.gmm._gamm.kernels.garch import garch_path
from tvpest.moments import Variance


def test_derivatives_equal_finite_differences_across_gaps():
    rng = np.random.default_rng(0)
    y, observed = rng.standard_normal(60), rng.random(60) > 0.2

    def run(point):
        return garch_path((y - point[0]) * observed, observed, *point[1:])

    point = np.array([0.1, 1.3, 0.15, 0.9])
    assert_close(run(point)[1].T, finite_differences(lambda at: run(at)[0], point), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["prediction", "gmm"])
def test_a_fit_equals_that_of_the_general_filter(method):
    y = make_variance(300, mean=0.2, gain=0.2, persistence=0.9, random_state=0).X["y"]
    y = y.mask(np.arange(300) % 37 == 5)
    fast, general = (GaMM(Variance(), method=method, jit=jit).fit(y) for jit in (True, False))
    assert fast.params_["gain[all]"] > 0.05
    assert_close(fast.params_, general.params_, 1e-4)
    assert_close(fast.std_errors_, general.std_errors_, 1e-3)
