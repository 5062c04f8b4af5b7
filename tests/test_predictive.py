"""What every forecast distribution keeps to."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sklearn.base import clone

from tests.helpers import assert_close, drifting
from tests.roster import ESTIMATORS, SHORT, TRANSFORMERS
from tvpest import UCSV, DynamicFactor, LinearIV, Predictive, StructuralBreaks, TVPRegression
from tvpest._base.predictive.future import SimulatedFuture
from tvpest._inference.mixture import Mixture, StudentPlusNormal
from tvpest.datasets import load_nile, load_us_macro

pytestmark = pytest.mark.filterwarnings("ignore::tvpest.exceptions.TvpestWarning")

X_ALL, Y_ALL = drifting(124)
X, y, X_NEW, Y_NEW = X_ALL[:120], Y_ALL[:120], X_ALL[120:], Y_ALL[120:]
N_DRAWS = 40_000
#: Four standard errors of a share of those draws, against one of 100,000 other paths.
SHARE_ERROR = 4 * np.sqrt(0.25 / N_DRAWS + 0.25 / 100_000)
every_model = pytest.mark.parametrize(
    "model", ESTIMATORS + TRANSFORMERS, ids=lambda model: type(model).__name__
)
every_target = pytest.mark.parametrize("target", ["point", "average"])


@cache
def fitted(model):
    return clone(model).fit(X, y)


def regressors(model):
    return None if isinstance(model, DynamicFactor) else X_NEW


@cache
def distribution(model, target="point"):
    predictive = fitted(model).forecast_distribution(4, regressors(model), target=target)
    return predictive["x"] if isinstance(model, DynamicFactor) else predictive


@every_target
@every_model
def test_forecast_is_its_mean_and_interval(model, target):
    predictive = distribution(model, target)
    frame = fitted(model).forecast(4, regressors(model), level=0.8, target=target)
    expected = pd.concat([predictive.mean(), predictive.interval(0.8)], axis=1)
    pd.testing.assert_frame_equal(
        frame["x"] if isinstance(model, DynamicFactor) else frame, expected
    )
    assert isinstance(predictive, Predictive)
    assert predictive.index.equals(Y_NEW.index)


@every_target
@every_model
def test_cdf_inverts_quantile(model, target):
    predictive, levels = distribution(model, target), [0.001, 0.1, 0.5, 0.77, 0.999]
    quantiles = predictive.quantile(levels)
    for q in levels:
        assert_close(predictive.cdf(quantiles[q]), np.full(4, q))
    assert_close(predictive.quantile(0.77), quantiles[0.77])


@every_target
@every_model
def test_samples_match_every_summary(model, target):
    predictive = distribution(model, target)
    paths = predictive.sample(N_DRAWS, random_state=1)
    for q in (0.05, 0.3, 0.5, 0.9):
        assert (
            np.abs(np.mean(paths <= predictive.quantile(q).to_numpy(), 0) - q).max() < SHARE_ERROR
        )

    def assert_mean_is(values, expected):
        # The summary may be simulated too, which adds a fifth to the error.
        errors = np.abs(values.mean(axis=0) - np.asarray(expected))
        assert (errors < 5 * values.std(axis=0) / np.sqrt(len(values))).all()

    assert_mean_is(paths, predictive.mean())
    assert_mean_is((paths - predictive.mean().to_numpy()) ** 2, predictive.std() ** 2)
    outcome, (some, others) = predictive.quantile(0.8), np.split(paths, 2)
    scores = np.abs(some - outcome.to_numpy()) - np.abs(some - others) / 2
    assert_mean_is(scores, predictive.crps(outcome))


@every_target
@every_model
def test_the_density_is_the_slope_of_the_cdf(model, target):
    predictive = distribution(model, target)
    lower, upper = predictive.quantile([0.4, 0.7]).to_numpy().T
    nodes, weights = np.polynomial.legendre.leggauss(3)
    points = [lower + (upper - lower) * (node + 1) / 2 for node in nodes]
    mass = weights @ np.exp(list(map(predictive.log_density, points))) * (upper - lower) / 2
    # A particle filter's own density has a Monte Carlo error, here of 300 particles.
    assert_close(mass, np.full(4, 0.3), 0.015 if isinstance(model, UCSV) else 0.005)


@every_model
def test_the_average_is_that_of_joint_paths(model):
    paths = distribution(model).sample(50, random_state=0)
    averages = distribution(model, "average").sample(50, random_state=0)
    assert_close(averages, paths.cumsum(axis=1) / [1, 2, 3, 4])


@pytest.mark.parametrize("model", ESTIMATORS, ids=lambda model: type(model).__name__)
def test_the_first_density_is_the_filters(model):
    is_instrumented = "instruments" in model.get_params()
    plain = clone(model).set_params(endog=[], instruments=None) if is_instrumented else model
    for outcome in (Y_NEW, Y_NEW + 9):
        expected = fitted(plain).log_density(X_NEW[:1], outcome[:1])[0]
        assert_close(distribution(plain).log_density(outcome).iloc[0], expected)


def test_a_factor_models_first_density_is_the_filters():
    model = TRANSFORMERS[1]
    expected = fitted(model).log_density(X_NEW[:1].assign(w=np.nan, z1=np.nan, z2=np.nan))
    assert_close(distribution(model).log_density(X_NEW["x"]).iloc[:1], expected)


def test_a_local_levels_paths_have_its_covariance():
    model = TVPRegression().fit(load_nile())
    noise, drift = model.noise_variance_, model.state_variance_["intercept"]
    first = model.forecast_distribution(1).std().iloc[0] ** 2 - noise
    cov = first + drift * np.minimum.outer(range(6), range(6)) + noise * np.eye(6)
    expected = [np.sqrt(cov[:h, :h].mean()) for h in range(1, 7)]
    assert_close(model.forecast_distribution(6, target="average").std(), expected)


def test_crps_equals_scoringrules():
    """Its means for US inflation, centred on the lag."""
    inflation = load_us_macro()["infl"]["1959Q2":].to_numpy()
    outcomes, lag = inflation[1:], inflation[:-1, None]
    centres = np.hstack([lag, np.full(lag.shape, 4.0)])
    assert_close(Mixture(1.0, lag, 2.5).crps(outcomes).mean(), 1.4359782, 1e-7)
    assert_close(Mixture(1.0, lag, 2.0, 1 / 4).crps(outcomes).mean(), 1.4269551, 1e-7)
    mixture = Mixture(np.array([0.8, 0.2]), centres, np.array([1.5, 5.0]))
    assert_close(mixture.crps(outcomes).mean(), 1.3539822, 1e-7)


@pytest.mark.parametrize(
    "law",
    [
        Mixture(np.array([0.7, 0.3]), np.array([[0.0, 30.0]]), np.array([0.1, 3.0]), 0.3),
        StudentPlusNormal(np.ones(1), 2.0, 0.25, np.array([3.0])),
    ],
    ids=["Student-t mixture", "Student-t plus normal"],
)
def test_crps_is_its_integral(law):
    def squared_gap(x):
        return (law.cdf(np.array([x]))[0] - (x >= 2)) ** 2

    edges = [-np.inf, -5, 0, 2, 30, 60, np.inf]
    expected = sum(integrate.quad(squared_gap, *ends)[0] for ends in pairwise(edges))
    assert_close(law.crps(np.array([2.0])), expected, 1e-5)


def test_it_is_lazy_and_simulates_once(monkeypatch):
    model, calls, simulate = UCSV(**SHORT, n_particles=300).fit(y), [], SimulatedFuture.simulate
    monkeypatch.setattr(SimulatedFuture, "simulate", lambda *a: calls.append(1) or simulate(*a))
    predictive = model.forecast_distribution(3)
    predictive.mean()
    assert not calls
    predictive.quantile(np.arange(1, 100) / 100), predictive.interval(), predictive.std()
    predictive.cdf(1.0), predictive.crps(1.0)
    assert len(calls) == 1


@every_model
def test_it_outlives_an_update_and_a_trip_to_another_process(model):
    copy = pickle.loads(pickle.dumps(fitted(model)))
    predictive = copy.forecast_distribution(4, regressors(model))
    copy.update(X_NEW, Y_NEW)
    predictive = pickle.loads(pickle.dumps(predictive))
    predictive = predictive["x"] if isinstance(model, DynamicFactor) else predictive
    assert_close(
        predictive.sample(5, random_state=0), distribution(model).sample(5, random_state=0)
    )


def test_outcomes_are_matched_by_date():
    predictive = distribution(LinearIV())
    expected = stats.norm.cdf(Y_NEW, predictive.mean(), predictive.std())
    for outcomes in (Y_ALL, Y_NEW[::-1], Y_NEW.to_timestamp(), Y_NEW.tolist()):
        assert_close(predictive.cdf(outcomes), expected)
    assert predictive.crps([1, np.nan, 1, 1]).isna().tolist() == [False, True, False, False]
    undated = LinearIV().fit(X.reset_index(drop=True), y.to_numpy()).forecast_distribution(4, X_NEW)
    assert_close(undated.cdf(Y_ALL[::-1]), expected)
    assert_close(predictive.cdf([-np.inf, np.inf, np.inf, -np.inf]), [0, 1, 1, 0])
    with pytest.raises(ValueError, match=r"y\['2000Q1':\].expanding"):
        distribution(LinearIV(), "average").crps(Y_ALL)
    with pytest.raises(ValueError, match="y has no row for 2000Q1"):
        predictive.cdf(Y_NEW[1:])
    with pytest.raises(ValueError, match="y has 2 rows, and the forecast 4 steps"):
        predictive.cdf([1, 2])


def test_several_series_are_picked_by_name():
    model = StructuralBreaks(n_breaks=0).fit(None, X)
    predictive = model.forecast_distribution(2)
    assert_close(predictive["w"].cdf(0.3), predictive.cdf(0.3)["w"])
    assert_close(predictive.crps(X_NEW.iloc[:, ::-1])["w"], predictive["w"].crps(X_NEW["w"]))
    paths = predictive.sample(N_DRAWS, random_state=0)
    assert_close(np.corrcoef(paths[:, 1].T), X.corr(), 4 / np.sqrt(N_DRAWS))
    with pytest.raises(KeyError, match=r"no series 'gdp'\. They are 'x', 'w'"):
        predictive["gdp"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.quantile(95), "q must be a probability"),
        (lambda p: p.quantile([0.5, 1]), "q must be a probability"),
        (lambda p: p.interval(95), "level is a coverage probability"),
        (lambda p: p.sample(0), "n must be an integer"),
        (lambda p: p.sample(10**10), "the limit is 2 GiB"),
        (lambda p: p.cdf(None), "y must be a number"),
        (lambda p: p.cdf(X_NEW), "y must have one column"),
        (lambda _: fitted(LinearIV()).forecast(4, X_NEW, target="sum"), "target must be one of"),
        (lambda _: fitted(LinearIV()).forecast(3, X_NEW[1:], target="average"), "lacks some in"),
        (lambda _: fitted(DynamicFactor()).forecast(4, X_NEW), "has no regressors"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(distribution(LinearIV()))
