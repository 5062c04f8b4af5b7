import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_close
from tvpest.iv._control.kernels import add_past, exponential_average


def past_weights(n, width):
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    return np.maximum(1 - (lags / width) ** 2, 0) * (lags > 0)


@given(st.integers(1, 40), st.floats(0.5, 60) | st.sampled_from([1.0, 2.0, 7.0]), st.booleans())
def test_window_sums_equal_the_weight_matrix(n, width, backward):
    values, out = np.random.default_rng(n).standard_normal((n, 2)), np.ones((n, 2))
    add_past(values, width, backward, out)
    weights = past_weights(n, width)
    assert_close(out, 1 + (weights.T if backward else weights) @ values)


@pytest.mark.parametrize("width", [5.0, 7.3])
def test_an_outlier_leaves_no_rounding_error_behind(width):
    values, out = np.full((60, 1), 1e-8), np.zeros((60, 1))
    values[9] = 1e30
    add_past(values, width, False, out)
    np.testing.assert_allclose(out, past_weights(60, width) @ values, rtol=1e-12)


def test_exponential_average_skips_missing_rows():
    values, observed = np.random.default_rng(0).random((30, 1)), np.arange(30) % 7 != 3
    series = pd.Series([2.0, *np.where(observed, values[:, 0], np.nan)])
    expected = series.ewm(alpha=0.2, adjust=False, ignore_na=True).mean()
    assert_close(exponential_average(values, observed, 0.8, np.array([2.0]))[:, 0], expected)
