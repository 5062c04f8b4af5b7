import numpy as np
import pytest
from scipy import integrate, stats

from tests.helpers import assert_close, finite_differences
from tvpest._inference import student
from tvpest._inference.mixture import Mixture, StudentPlusNormal

ERRORS = np.linspace(-9, 9, 13)


@pytest.mark.parametrize("inverse_df", [0, 0.005, 0.2, 1])
def test_density_and_quantiles_are_scipys(inverse_df):
    law = stats.t(1 / inverse_df, scale=2) if inverse_df else stats.norm(scale=2)
    assert_close(student.log_density(ERRORS, 2, inverse_df), law.logpdf(ERRORS))
    assert_close(Mixture(1.0, np.zeros(1), 2.0, inverse_df).quantile(0.975), law.ppf(0.975), 1e-5)


def test_interval_for_a_t_plus_a_normal():
    width = StudentPlusNormal(np.zeros(1), 2, 0.3, np.array([9.0])).quantile(0.95)[0]
    below = stats.norm(scale=3).expect(lambda v: stats.t.cdf((width - v) / 2, 1 / 0.3))
    assert_close(below, 0.95, 1e-6)


def test_information_is_the_variance_of_the_score():
    def weighted_square(error):
        def log_density(p):
            return student.log_density(np.array(error + p[0]), np.exp(p[1]), p[2])

        score = finite_differences(log_density, np.array([0, 0, 0.2]))
        return np.outer(score, score) * stats.t.pdf(error, 5)

    expected = integrate.quad_vec(weighted_square, -np.inf, np.inf, epsrel=1e-6)[0]
    on_error, on_shape = student.information(0.2)
    assert_close(on_error, expected[0, 0], 1e-5)
    assert_close(on_shape, expected[1:, 1:], 1e-5)
