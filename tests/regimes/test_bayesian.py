"""The Bayesian Markov-switching model, as users meet it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from tests.helpers import assert_close
from tvpest import MarkovSwitchingRegression
from tvpest.datasets import make_markov_switching
from tvpest.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning

SHORT = {"method": "mcmc", "n_draws": 400, "n_burn": 300, "n_chains": 2, "random_state": 0}
SKEWED = make_markov_switching(4, 700, random_state=0)

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")


def sample(y, X=None, **settings):
    return MarkovSwitchingRegression(**SHORT | settings).fit(X, y)


@pytest.fixture(scope="module")
def fits():
    return {name: sample(SKEWED.y[:500], distribution=name) for name in ("normal", "t", "dpm")}


def test_a_long_sample_gives_the_maximum_likelihood_answer():
    y = make_markov_switching(1, 3000, random_state=0).y
    posterior, maximum = sample(y, ar_order=1), MarkovSwitchingRegression(ar_order=1).fit(y)
    assert posterior.converged_
    assert_close((posterior.params_ - maximum.params_) / maximum.std_errors_, 0, 0.5)
    assert_close(posterior.std_errors_ / maximum.std_errors_, 1, 0.1)
    assert_close(posterior.waic_ - maximum.aic_, 0, 2)
    assert_close(posterior.forecast(3), maximum.forecast(3), 0.03)
    assert posterior.posterior_["ar1"].shape == (2, 400)


def test_the_mixture_removes_the_bias_of_normal_errors(fits):
    def brier(model):
        return np.mean((model.smooth()["regime_0"] - SKEWED.path["regime_0"][:500]) ** 2)

    normal, mixture = MarkovSwitchingRegression().fit(SKEWED.y[:500]), fits["dpm"]
    assert brier(mixture) < 0.08 < brier(normal)
    assert normal.transition_matrix_[1, 1] < 0.8
    assert (
        np.abs(mixture.params_[:6] - [-0.5, 1, 2, 1, 0.9, 0.95]) < 3 * mixture.std_errors_[:6]
    ).all()
    assert 3 <= mixture.n_components_ < 12
    assert mixture.conf_int().loc["error_skewness", "upper"] < -0.8


def test_waic_and_predictive_likelihood_prefer_the_mixture(fits):
    assert min(fits, key=lambda name: fits[name].waic_) == "dpm"
    assert max(fits, key=lambda name: fits[name].log_density(SKEWED.y[500:]).sum()) == "dpm"


def test_the_error_density_is_standardised_and_has_the_true_peaks(fits):
    points = np.linspace(-15, 15, 1501)
    frame = fits["dpm"].error_density(points)
    assert_close(0.02 * frame["density"] @ np.vander(points, 3), [1, 0, 1], 5e-3)
    assert_close(
        [frame["density"].idxmax(), frame["density"].loc[:-1.2].idxmax()], [0.72, -1.8], 0.1
    )
    middle = frame.loc[-2:1]
    assert middle["density"].between(middle["lower"], middle["upper"]).all()


def test_threads_and_the_bar_change_nothing(fits, capsys):
    model = sample(SKEWED.y[:500], distribution="t", n_jobs=2, verbose=True)
    assert model.params_.equals(fits["t"].params_)
    assert "1400/1400" in capsys.readouterr().err


def test_an_autoregression_pressed_against_a_unit_root_still_moves():
    model = sample(SKEWED.y, ar_order=1, prior={"ar": (1.2, 0.001)})
    assert 0.999 < model.params_["ar1"] < 1
    assert model.std_errors_["ar1"] > 0


def test_a_prior_with_no_effect_and_a_collapsing_variance_are_reported():
    with pytest.warns(DataWarning, match="'variance_ratio' had no effect"):
        sample(SKEWED.y, prior={"variance_ratio": (1, 2), "df": (1, 1)}, n_draws=4)
    with pytest.warns(BoundaryWarning, match="Only the prior holds it up"):
        sample(SKEWED.y[:200].mask(lambda y: y.index < 100, 0))
    with pytest.warns(BoundaryWarning, match="of the 20 components"):
        sample(SKEWED.y, distribution="dpm", prior={"concentration": (1e4, 1e3)}, n_draws=20)


def test_chains_that_disagree_are_reported():
    with pytest.warns(ConvergenceWarning, match="R-hat reaches"):
        model = sample(SKEWED.y, n_regimes=4, n_burn=0, n_draws=20)
    assert not model.converged_
    assert "R-hat" in model.summary().estimates


def test_regimes_that_differ_only_in_variance_or_slope_are_not_blended():
    rng = np.random.default_rng(0)
    regime, x = np.cumsum(rng.random(600) < 0.03) % 2, rng.standard_normal((600, 1))
    model = sample(rng.standard_normal(600) * (1 + 2 * regime), prior={"transition": (9, 1)})
    assert model.prior_["order_by"] == "sigma"
    assert_close(np.sort(model.regime_sigma_), [1, 3], 0.1)
    listed = sample(model.residuals_, prior={"transition": ([6, 9], 1)}, n_draws=4, n_burn=0)
    assert listed.prior_["order_by"] == "mean"
    assert model.regime_intercept_[0] < model.regime_intercept_[1]
    model = sample((1 - 2 * regime) * x[:, 0] + rng.standard_normal(600), x)
    assert model.prior_["order_by"] == "coef[x0]"
    assert_close(np.sort(model.regime_coef_[:, 0]), [-1, 1], 0.1)


def test_a_break_in_the_means_and_the_long_run_path():
    data = make_markov_switching(1, 600, random_state=0)
    late, regime = np.arange(600) >= 350, data.path["regime_1"]
    y = np.where(late, -2 + 3 * regime, 5 * regime) + np.random.default_rng(0).standard_normal(600)
    model = sample(y, n_breaks=1, volatility="constant")
    assert_close(model.params_[:4], [0, 5, -2, 1], 0.25)
    assert_close(model.regime_intercept_, model.params_[2:4])
    path, share = model.smooth(), model.stationary_probabilities_[1]
    assert np.mean((path["era_1"] > 0.5) != late) < 0.01
    assert_close(path["long_run_mean"].iloc[[0, -1]], [5 * share, 3 * share - 2], 0.15)
    assert model.simulate(5, resume=True)["era"].eq(1).all()


def test_a_prior_is_obeyed_and_can_be_written_back(fits):
    again = sample(SKEWED.y[:500], distribution="dpm", prior=fits["dpm"].prior_)
    assert_close(again.params_, fits["dpm"].params_)
    prior = {"mean": (2, 1e-4), "gap": (0.5, 1e-4), "min_stay": 0.97}
    model = MarkovSwitchingRegression(**SHORT | {"method": "auto"}, prior=prior).fit(SKEWED.y)
    assert_close(model.regime_intercept_, [1.5, 2], 1e-3)
    assert model.posterior_["transition[0, 0]"].min() >= 0.97
    with pytest.raises(ValueError, match="waic_"):
        model.n_regimes_test()


def test_a_prior_with_names_is_matched_by_name():
    X = pd.DataFrame(np.random.default_rng(0).standard_normal((700, 2)), columns=["a", "b"])
    settings = {"time_varying": ["intercept"], "n_draws": 20}
    model = sample(SKEWED.y, X, prior={"coef": (pd.Series({"b": 0.9, "a": 0.1}), 1e-4)}, **settings)
    assert_close(model.coef_, [0.1, 0.9], 1e-3)
    with pytest.raises(ValueError, match="values for 'a', 'b'"):
        sample(SKEWED.y, X, prior={"coef": ({"b": 0.9, "c": 0.1}, 1)}, **settings)


@pytest.mark.slow
def test_industrial_production_dates_the_recessions(read_reference):
    data = read_reference("us_indpro_monthly_v2017.csv", index_col=0).dropna()
    model = sample(
        data["growth"], ar_order=1, volatility=3, n_breaks=2, distribution="dpm", n_draws=150
    )
    chances = model.smooth()["regime_0"]
    assert np.mean((chances - data["usrec"]) ** 2) <= 0.065
    assert roc_auc_score(data["usrec"], chances) >= 0.96
    assert model.forecast(1).index[0] == pd.Period("2017-02")
