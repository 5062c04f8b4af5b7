import numpy as np
import pytest

from tests import twins
from tests.helpers import assert_close, finite_differences
from tvpest.iv._score.kernels import score_filter, score_filter_jacobian, simulate_score_filter

RNG = np.random.default_rng(0)
TARGET, X, STATIC = RNG.standard_t(3, 60), RNG.standard_normal((60, 2)), RNG.normal(size=(60, 3))
START, GAIN, PERSISTENCE = np.array([0.3, -0.2]), np.array([0.1, 0.2]), np.array([0.9, 0.6])

pytestmark = pytest.mark.parametrize(
    ("inverse_df", "implicit"), [(0.0, False), (0.0, True), (0.25, False), (0.25, True)]
)


def test_equals_its_twin(inverse_df, implicit):
    deviations, errors, _, _ = score_filter(
        TARGET, X, START, GAIN, PERSISTENCE, 1.3, inverse_df, implicit
    )
    df = 1 / inverse_df if inverse_df else np.inf
    path = twins.score_filter(TARGET, X, START, 0, GAIN * 1.3**2, PERSISTENCE, 1.3, df, implicit)
    assert_close(deviations, path)
    assert_close(errors, TARGET - (X * path[:-1]).sum(axis=1))


def test_jacobian_equals_finite_differences(inverse_df, implicit):
    def run(point):
        dynamics = point[3:5], point[5:7], np.exp(point[7]), point[8] * (inverse_df > 0), implicit
        return dynamics, score_filter(TARGET - STATIC @ point[:3], X, START, *dynamics)

    point = np.array([0.1, -0.2, 0.3, *GAIN, *PERSISTENCE, 0.2, inverse_df])
    dynamics, outputs = run(point)
    expected = finite_differences(lambda p: run(p)[1][1], point)
    assert_close(score_filter_jacobian(STATIC, X, *dynamics, *outputs), expected, 1e-7)


def test_simulation_inverts_the_filter(inverse_df, implicit):
    settings = X, START, GAIN, PERSISTENCE, 1.3, inverse_df, implicit
    assert_close(simulate_score_filter(score_filter(TARGET, *settings)[1], *settings), TARGET)
