import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv.covariance import kernel_optimal_bandwidth
from scipy import signal

from tests import twins
from tests.helpers import assert_close
from tvpest._inference.covariance import inverse_root, long_run_covariance, newey_west_lags


def persistent(coefficient, shape):
    shocks = np.random.default_rng(0).standard_normal(shape)
    return signal.lfilter([1], [1, -coefficient], shocks, axis=0)


@given(st.integers(1, 30), st.integers(0, 29))
def test_long_run_covariance_is_the_bartlett_sum(n_rows, lags):
    series, lags = persistent(0.5, (n_rows, 3)), min(lags, n_rows - 1)
    assert_close(long_run_covariance(series, lags), twins.newey_west(series, lags))


@pytest.mark.parametrize("coefficient", [0.3, 0.6, 0.9])
def test_lag_is_newey_and_wests(coefficient):
    # At 100 rows the pilot lag is a whole number. linearmodels rounds up, and the paper down.
    series = persistent(coefficient, (100, 1))
    assert newey_west_lags(series) == kernel_optimal_bandwidth(series[:, 0], "bartlett") - 1


def test_lag_does_not_depend_on_the_columns_units():
    series = np.hstack([persistent(0.9, (500, 1)), persistent(0.0, (500, 2))])
    assert newey_west_lags(series * [1e-6, -1, 1e6]) == newey_west_lags(series) > 0


def test_inverse_root_drops_redundant_dimensions():
    series = persistent(0, (50, 2)) @ [[1, 0, 1e6, 0], [0, 1e-6, 1e6, 0]]
    root = inverse_root(series.T @ series)
    assert_close(root @ series.T @ series @ root.T, np.eye(2))
