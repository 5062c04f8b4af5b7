import numpy as np
import pytest

from tests import twins
from tests.helpers import assert_close, finite_differences
from tvpest.iv._score.kernels import ScoreRecursion, score_filter, score_filter_jacobian

RNG = np.random.default_rng(0)
TARGET, X, STATIC = RNG.standard_t(3, 60), RNG.standard_normal((60, 2)), RNG.normal(size=(60, 3))
START, GAIN, PERSISTENCE = np.array([0.3, -0.2]), np.array([0.1, 0.2]), np.array([0.9, 0.6])
OBSERVED = np.ones(60, dtype=bool)

pytestmark = pytest.mark.parametrize(
    ("inverse_df", "implicit"), [(0.0, False), (0.0, True), (0.25, False), (0.25, True)]
)


def plain(inverse_df, implicit):
    recursion = ScoreRecursion(GAIN, PERSISTENCE, 0.0, 0.0, 1.3, inverse_df, implicit, np.inf)
    return X, OBSERVED, START, 1.0, recursion


def test_equals_its_twin(inverse_df, implicit):
    run = score_filter(TARGET, *plain(inverse_df, implicit), False)
    df = 1 / inverse_df if inverse_df else np.inf
    path = twins.score_filter(TARGET, X, START, 0, GAIN * 1.3**2, PERSISTENCE, 1.3, df, implicit)
    assert_close(run.deviations, path)
    assert_close(run.errors, TARGET - (X * path[:-1]).sum(axis=1))


def test_jacobian_equals_finite_differences(inverse_df, implicit):
    def run(point):
        shape = np.exp(point[9]), point[10] * (inverse_df > 0), implicit, np.inf
        recursion = ScoreRecursion(point[3:5], point[5:7], *point[7:9], *shape)
        target = TARGET - STATIC @ point[:3]
        return recursion, score_filter(target, X, OBSERVED, START, 1.0, recursion, False)

    point = np.array([0.1, -0.2, 0.3, *GAIN, *PERSISTENCE, 0.1, 0.9, 0.2, inverse_df])
    recursion, outputs = run(point)
    found = score_filter_jacobian(
        STATIC, X, np.empty((60, 0, 2)), OBSERVED, recursion, True, outputs
    )
    used = slice(None if inverse_df else -1)
    for jacobian, part in zip(found, ("errors", "variances"), strict=True):
        expected = finite_differences(lambda p, part=part: getattr(run(p)[1], part)[:60], point)
        assert_close(jacobian[:, used], expected[:, used], 1e-7)


def test_simulation_inverts_the_filter(inverse_df, implicit):
    run = score_filter(TARGET, *plain(inverse_df, implicit), False)
    assert_close(
        score_filter(run.errors, *plain(inverse_df, implicit), True).deviations, run.deviations
    )
