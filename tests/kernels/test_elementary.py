"""The vectorised exp and log, compiled, against NumPy's."""

import numba
import numpy as np
import pytest

from tvpest._kernels import elementary


def compiled(function):
    @numba.njit
    def each(values):
        result = np.empty_like(values)
        for i in range(len(values)):
            result[i] = function(values[i])
        return result

    return each


exp, log = compiled(elementary.exp), compiled(elementary.log)
pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="They are NumPy's then")


@pytest.mark.parametrize("reach", [1e-12, 1, 706])
def test_they_are_right_to_the_last_digits(reach):
    x = np.random.default_rng(0).uniform(-reach, reach, 100_000)
    np.testing.assert_array_max_ulp(exp(x), np.exp(x), 2)
    np.testing.assert_array_max_ulp(log(np.exp(x)), np.log(np.exp(x)), 2)


def test_their_ends():
    inf, nan = np.inf, np.nan
    found = exp(np.array([-inf, -1e300, -708, 0, 710, 1e300, inf, nan]))
    np.testing.assert_array_equal(found, [0, 0, 0, 1, inf, inf, inf, nan])
    found = log(np.array([0, 1e-310, 1, inf, nan]))
    np.testing.assert_array_equal(found, [-inf, -inf, 0, inf, nan])
