import numpy as np
import pytest
from scipy import signal

from tests.helpers import assert_close
from tvpest._kernels.dynamics import lyapunov_exponent, respond
from tvpest.gmm._gamm.kernels.local_moments import FLOOR, local_directions

RNG = np.random.default_rng(0)


def test_respond_is_an_arma_filter():
    steps, gain, persistence = RNG.normal(size=(50, 2)), *RNG.uniform(-0.3, 0.3, (2, 3, 2))
    for j, column in enumerate(respond(steps, gain, persistence).T):
        assert_close(
            column, signal.lfilter([0, *gain[:, j]], [1, *-persistence[:, j]], steps[:, j])
        )


@pytest.mark.parametrize("gain", [0.1, 8.0])  # long enough to underflow, and to overflow
def test_lyapunov_exponent_of_one_coefficient_is_corollary_1(gain):
    x = RNG.standard_normal((5000, 1))
    exponent = lyapunov_exponent(x, x, np.array([[gain]]), np.array([[0.9]]))
    assert_close(exponent, np.mean(np.log(np.abs(0.9 - gain * x**2))))


def test_lyapunov_exponent_is_the_growth_of_a_product_of_companion_matrices():
    X, direction = RNG.standard_normal((2, 3000, 2))
    gain, persistence = np.array([[0.3, 0.2], [0.1, 0.0]]), np.array([[0.5, 0.9], [0.2, -0.1]])
    vector, total, earlier = np.array([1.0, 1.0, 0, 0]) / np.sqrt(2), 0.0, np.zeros((2, 2))
    for x, d in zip(X, direction, strict=True):
        now = np.outer(d, x)
        top = [np.diag(persistence[i]) - gain[i, :, None] * m for i, m in enumerate((now, earlier))]
        vector = np.block([top, [np.eye(2), np.zeros((2, 2))]]) @ vector
        total += np.log(np.linalg.norm(vector))
        vector, earlier = vector / np.linalg.norm(vector), now
    assert_close(lyapunov_exponent(X, direction, gain, persistence), total / 3000)


def test_a_first_stage_that_turns_round_cannot_reverse_or_blow_up_the_step():
    Z = np.ones((200, 1))
    X = np.where(np.arange(200) < 100, 1.0, -1.0)[:, None]
    static, zz, zx = np.ones((3, 1, 1))
    directions = local_directions(Z, X, np.ones(200, dtype=bool), 0.9, static, zz, zx)
    assert zx[0, 0] < -0.99
    assert (directions > 0).all()
    assert directions.max() <= 1 / FLOOR
