import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal

from tests.helpers import assert_close
from tvpest.iv._control.model.volatility import Volatility, Window, estimate_covariance, outer


def root_of(covariance):
    sd = np.sqrt(np.diag(covariance))
    return sd[:, None] * sqrtm(covariance / np.outer(sd, sd))


def covariances(n, size):
    factors = (
        np.random.default_rng(size).standard_normal((n, size, 6)) * np.arange(1, size + 1)[:, None]
    )
    return factors @ factors.swapaxes(1, 2)


@pytest.mark.parametrize("size", [1, 3])
def test_estimate_equals_the_plain_formula_across_gaps(size):
    periods = np.delete(np.arange(3, 50), [5, 6, 7, 30])
    residuals = np.random.default_rng(0).standard_normal((len(periods), size)) * periods[:, None]
    weights = np.maximum(1 - (np.subtract.outer(periods, periods) / 8.5) ** 2, 0)
    weights /= weights.sum(axis=1, keepdims=True)

    def smooth(rows):
        return np.einsum("ts,si,sj->tij", weights, rows, rows)

    roots = np.array([root_of(matrix) for matrix in smooth(residuals)])
    left = smooth(np.linalg.solve(roots, residuals[..., None])[..., 0])
    found = estimate_covariance(residuals, Window(periods, 8.5))
    assert_close(found.covariance, roots @ left @ roots.swapaxes(1, 2))


@pytest.mark.parametrize("size", [1, 3])
def test_response_is_the_derivative_of_the_standardisation(size):
    matrices, residuals = covariances(4, size), np.random.default_rng(1).standard_normal((4, size))
    found = Volatility.of(matrices).response(residuals)
    for matrix, product, response in zip(matrices, outer(residuals), found, strict=True):
        up, down = (root_of(matrix + step * (product - matrix)) for step in (1e-6, -1e-6))
        change = (np.linalg.inv(up) - np.linalg.inv(down)) / 2e-6
        assert_close(response, change @ root_of(matrix), 1e-6)


def test_deviance_is_that_of_a_normal():
    matrices, residuals = covariances(5, 2), np.random.default_rng(1).standard_normal((5, 2))
    logs = [multivariate_normal.logpdf(v, cov=m) for v, m in zip(residuals, matrices, strict=True)]
    assert_close(
        Volatility.of(matrices).deviance(residuals), -2 * sum(logs) - 10 * np.log(2 * np.pi)
    )


@given(st.integers(0, 99), st.floats(1, 30), st.sampled_from(["zeros", "collinear", "outlier"]))
def test_estimate_is_positive_definite(seed, half_width, trouble):
    residuals = np.random.default_rng(seed).standard_normal((60, 2))
    if trouble == "outlier":
        residuals[30] *= 1e9
    else:
        residuals[:40] = residuals[:40, :1] * (trouble == "collinear")
    found = estimate_covariance(residuals, Window(np.arange(60), half_width))
    assert (found.sd > 0).all()
    assert (np.linalg.eigvalsh(found.power(2)) > 0).all()
    assert np.isfinite(found.standardise(residuals)).all()
