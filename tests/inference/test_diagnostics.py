import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from tests.helpers import assert_close
from tvpest._inference.diagnostics import effective_size, r_hat


def chains(persistence, length=2001):
    shocks = np.random.default_rng(0).standard_normal((4, length))
    return signal.lfilter([1], [1, -persistence], shocks)


@pytest.mark.parametrize(
    "draws",
    [chains(0), chains(0.9), np.exp(chains(0.5)).round(), chains(0.5) * [[1], [1], [1], [3]]],
)
def test_they_match_arviz(draws):
    assert_close(r_hat(draws), array_stats.rhat(draws), 1e-4)
    assert_close(effective_size(draws) / array_stats.ess(draws), 1, 0.02)


def test_effective_size_of_an_autoregression():
    assert_close(effective_size(chains(0.8, 50_000)) / 200_000 * 9, 1, 0.05)


def test_chains_that_never_move():
    assert (r_hat(np.ones((2, 10))), effective_size(np.ones((2, 10)))) == (1, 20)
    assert r_hat(np.ones((2, 10)) * [[1], [2]]) == np.inf
