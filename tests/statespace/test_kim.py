"""Kim's filter, its gradient and its smoother, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

from tests.helpers import assert_close, finite_differences
from tests.statespace.exact import enumerate_paths
from tvpest import UCInflation
from tvpest.datasets import make_uc_inflation
from tvpest.regimes._switching.kernels import markov
from tvpest.statespace._uc_inflation.fit.likelihood import KimLikelihood
from tvpest.statespace._uc_inflation.kernels import kim
from tvpest.statespace._uc_inflation.kernels.smoother import kim_smoother
from tvpest.statespace._uc_inflation.kernels.system import build_system
from tvpest.statespace._uc_inflation.model.parameters import NAMES, read_fixed

PUBLISHED = make_uc_inflation().params
Y = make_uc_inflation(n_periods=80, random_state=0).y.mask(np.isin(np.arange(80), [1, 30, 31, 32]))


def held_at(params, y, model=4):
    return UCInflation(model=model, fixed_params=params, n_init=1).fit(y)


@pytest.mark.parametrize("rho", [-1, -0.6, 0.9])
def test_equals_the_kalman_filter_and_smoother_when_regimes_are_alike(rho):
    q, h, phi = 0.3, 0.7, 0.6
    alike = dict.fromkeys(["h1", "Q1", "alpha1", "alpha2", "alpha3"], 0)
    alike |= {"Q0": q, "h0": h, "phi0": phi, "phi1": phi, "rho": rho}
    ours = held_at(PUBLISHED | alike, Y)

    peer = MLEModel(Y.to_numpy(), k_states=2)
    peer["design"], peer["transition"], peer["selection"] = [[1, 1]], np.diag([1, phi]), np.eye(2)
    peer["state_cov"] = [[q * q, rho * q * h], [rho * q * h, h * h]]
    peer.ssm.initialize_components(
        a=np.zeros(2), Pstar=np.diag([0, h * h / (1 - phi**2)]), Pinf=np.diag([1.0, 0])
    )
    theirs = peer.ssm.smooth()

    assert_close(ours.log_likelihood_, theirs.llf_obs[1:].sum())
    assert_close(ours.fitted_values_[1:], theirs.forecasts[0, 1:])
    for path, means, covs in [
        (ours.filter(), theirs.filtered_state, theirs.filtered_state_cov),
        (ours.smooth(), theirs.smoothed_state, theirs.smoothed_state_cov),
    ]:
        assert_close(path[["trend", "gap"]], means.T, 1e-6)
        assert_close(path["trend_std"] ** 2, covs[0, 0], 1e-6)
    bands, margins = ours.confidence_bands(0.8, smoothed=True), np.sqrt(np.abs(covs.diagonal()))
    assert_close(bands.xs("upper", axis=1, level=1), means.T + stats.norm.ppf(0.9) * margins, 1e-4)


def test_equals_hamiltons_filter_when_the_state_has_no_memory():
    params = read_fixed("", PUBLISHED | {"Q0": 0, "Q1": 0, "phi0": 0, "phi1": 0}, 4)
    regimes, log_transition, start = build_system(params, 8)
    start[:, kim.LEVEL], start[:, kim.LEVEL_VAR : kim.LOG_PROBABILITY] = 2.0, 0.0  # a known trend
    y = Y.to_numpy(copy=True)
    run = kim.kim_filter(y, regimes, log_transition, start)

    transition, probabilities = np.exp(log_transition), np.exp(start[:, kim.LOG_PROBABILITY])
    densities = stats.norm.pdf(
        y[:, None], 2 + regimes[:, kim.SHIFT], regimes[:, kim.GAP_VAR] ** 0.5
    )
    assert_close(probabilities, markov.stationary(transition))
    filtered, totals = [], []
    for row in np.nan_to_num(densities, nan=1.0):
        joint = probabilities @ transition * row
        probabilities = joint / joint.sum()
        filtered, totals = [*filtered, probabilities], [*totals, joint.sum()]
    smoothed = [filtered[-1]]
    for probabilities in filtered[-2::-1]:
        smoothed.append(
            probabilities * (transition @ (smoothed[-1] / (probabilities @ transition)))
        )

    assert_close(np.nan_to_num(run.log_density), np.log(totals))
    assert_close(np.exp(run.beliefs[1:, :, kim.LOG_PROBABILITY]), filtered)
    assert_close(np.exp(kim_smoother(y, regimes, run)[:, :, kim.LOG_PROBABILITY]), smoothed[::-1])


@pytest.mark.parametrize("model", [1, 2, 3, 4])
def test_is_exact_before_any_collapse(model):
    params, y = make_uc_inflation(model).params, np.array([2.0, 3.7])
    ours, (height, exact) = held_at(params, y, model), enumerate_paths(y, params)
    assert_close(ours.log_likelihood_, height)
    assert_close(ours.smooth(), pd.DataFrame(exact)[ours.smooth().columns], 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_is_near_enumeration(seed):
    y = make_uc_inflation(n_periods=5, random_state=seed).y.mask(np.arange(5) == seed + 2)
    ours, (height, exact) = held_at(PUBLISHED, y), enumerate_paths(y.to_numpy(), PUBLISHED)
    gaps = (ours.smooth() - pd.DataFrame(exact)).abs()
    assert abs(ours.log_likelihood_ - height) < 0.1
    assert (gaps[["trend", "gap", "trend_std"]].max(axis=1) < 0.15 * exact["trend_std"]).all()
    assert gaps.filter(like="high_").max(axis=None) < 0.15


@given(st.integers(0, 2**32), st.sampled_from([2, 4]))
def test_gradient(seed, model):
    rng = np.random.default_rng(seed)
    values = np.append(rng.uniform(0.05, 0.95, 10), rng.uniform(-0.95, 0.95, 6))
    fixed = read_fixed("", None, model)
    likelihood, free = KimLikelihood(Y.to_numpy(copy=True), fixed), np.isnan(fixed)

    def at(point):
        params = fixed.copy()
        params[free] = point
        return likelihood.with_gradient(params)

    expected = finite_differences(lambda point: at(point)[0], values[free])
    assert_close(at(values[free])[1][free], expected, 2e-5)


@pytest.mark.parametrize("rho", [-1, 1])
def test_smoothing_helps_even_with_perfectly_correlated_shocks(rho):
    """Kim's own backward step diverges here."""
    values = [0.96, 0.45, 0.99, 0.98, 0.99, 0.99, 0.3, 0.5, 0.2, 0.1, 0.96, 0, -0.7, -0.6, 2.5, rho]
    data = make_uc_inflation(4, 3000, params=dict(zip(NAMES, values, strict=True)), random_state=0)
    model = held_at(data.params, data.y.mask(np.arange(3000) % 50 > 47))
    filtered, smoothed = (p["trend"] - data.path["trend"] for p in (model.filter(), model.smooth()))
    assert smoothed.std() < filtered.std()
    assert 0.9 < np.mean(smoothed.abs() < 2 * model.smooth()["trend_std"] + 1e-6) < 0.995
