import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_close
from tvpest._kernels.newton import bounded_step, update_hessian

PROBLEMS = given(st.integers(0, 10**6), st.integers(1, 6))


def quadratic(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((size + 3, size))
    return rng.uniform(-1, 1, size), 5 * rng.standard_normal(size), root.T @ root


@PROBLEMS
def test_far_from_the_bounds_the_step_is_newtons(seed, size):
    point, gradient, hessian = quadratic(seed, size)
    far = np.full(size, np.inf)
    trial, promised = bounded_step(point, gradient, hessian, 0.0, -far, far)
    step = -np.linalg.solve(hessian, gradient)
    assert_close(trial, point + step)
    assert_close(promised, -gradient @ step)


@PROBLEMS
def test_a_step_that_meets_bounds_keeps_them_and_descends(seed, size):
    point, gradient, hessian = quadratic(seed, size)
    trial, _ = bounded_step(point, gradient, hessian, 0.0, -np.ones(size), np.ones(size))
    step, free = trial - point, np.abs(trial) < 1
    assert np.abs(trial).max() <= 1
    assert gradient @ step + step @ hessian @ step / 2 < 0
    assert_close((gradient + hessian @ step)[free], 0)


@PROBLEMS
def test_an_update_fits_the_last_step_unless_that_would_make_it_indefinite(seed, size):
    step, _, hessian = quadratic(seed, size)
    change = (hessian + quadratic(seed + 1, size)[2]) @ step
    updated = hessian.copy()
    assert update_hessian(updated, step, change.copy())
    assert_close(updated @ step, change)

    updated = hessian.copy()
    assert update_hessian(updated, step, -change)
    assert np.linalg.eigvalsh(updated)[0] > 0
    assert_close(step @ updated @ step, 0.2 * step @ hessian @ step)
