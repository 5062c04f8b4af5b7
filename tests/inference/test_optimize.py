import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from tests.helpers import assert_close
from tvpest._inference.derivatives import forward_differences
from tvpest._inference.optimize import Box, least_squares, minimize

WIDE = Box(np.full(2, -10.0), np.full(2, 10.0))


def rosenbrock(point):
    a, b = point
    return least_squares(np.array([10 * (b - a**2), 1 - a]), np.array([[-20 * a, 10], [-1, 0]]))


@given(st.integers(0, 1000))
def test_bounded_least_squares_equals_scipys_and_lands_on_the_bounds(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((30, 4)) + rng.standard_normal((30, 1)), 3 * rng.standard_normal(30)
    box = Box(np.zeros(4), np.full(4, 0.5))
    found = minimize(lambda point: least_squares(X @ point - y, X), np.full(4, 0.2), box, 50)
    expected = optimize.lsq_linear(X, y, box, method="bvls")
    assert found.converged
    assert_close(found.point, expected.x, 1e-5)
    assert box.interior(found.point).tolist() == (expected.active_mask == 0).tolist()


def test_a_curved_valley():
    assert_close(minimize(rosenbrock, np.array([-1.2, 1]), WIDE, 200).point, [1, 1], 1e-4)
    assert not minimize(rosenbrock, np.array([-1.2, 1]), WIDE, 2).converged


def test_an_optimum_beyond_the_allowed_region_is_reported():
    def objective(point):
        return rosenbrock(point) if point[0] < 0.5 else None

    found = minimize(objective, np.zeros(2), WIDE, 200)
    assert (found.blocked, found.converged) == (True, False)
    assert 0.49 < found.point[0] < 0.5
    assert minimize(objective, np.ones(2), WIDE, 200).value == np.inf


def test_an_indefinite_matrix_is_dropped():
    """Rounding leaves one after a plateau. Here the start supplies it, on any machine."""
    weights, start = np.array([1.0, 1e-3]), np.array([0.1, 5.0])

    def objective(point):
        here = least_squares(weights * point, np.diag(weights))
        return here._replace(curvature=np.diag([1.0, -1e-3])) if (point == start).all() else here

    assert minimize(objective, start, WIDE, 10).converged


def test_forward_differences_stay_within_the_bounds():
    box, point = Box(np.array([0.0, 0.0, 2.0]), np.array([1.0, 1.0, 2.0])), np.array([0.0, 1, 2])

    def function(point):
        assert ((box.lower <= point) & (point <= box.upper)).all()
        return np.exp(point)

    slopes = forward_differences(function, point, function(point), np.full(3, 1e-7), box)
    assert_close(slopes, np.diag([1, np.e, 0]), 1e-6)
