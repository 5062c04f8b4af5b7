"""The change-point model, against a list of every set of breaks, the Nile and simulated truth."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.helpers import assert_close
from tvpest import ChangePointRegression
from tvpest.datasets import load_nile
from tvpest.regimes._change_point.fit import sum_up
from tvpest.regimes._change_point.kernels import filter as change_point
from tvpest.regimes._change_point.kernels import gibbs as change_point_gibbs

POPULATION = change_point.Population(0.25, np.array([0.5, -1]), np.array([4.0, 0.5]), 2.5, 1.5)
X = np.column_stack([np.ones(7), np.random.default_rng(0).standard_normal(7)])
Y = np.array([0.0, 0.4, 5.0, np.nan, 4.0, -3.0, -2.0])


def run(y, X, most=64, smooth=False, population=POPULATION):
    return change_point.filter_breaks(y, X, population, np.zeros((most, 10)), smooth)


def regime(first, stop):
    """Its rows' log density, and the posterior means of its coefficients and sigma."""
    _, mean, spread, shape, rate = POPULATION
    rows = first + np.flatnonzero(~np.isnan(Y[first:stop]))
    cov, errors = np.eye(len(rows)) + X[rows] * spread @ X[rows].T, Y[rows] - X[rows] @ mean
    weighted = np.linalg.solve(cov, errors)
    variance = stats.invgamma(shape + len(rows) / 2, scale=rate + errors @ weighted / 2)
    sigma = np.sqrt(variance.kwds["scale"]) / special.poch(variance.args[0] - 0.5, 0.5)
    density = (
        stats.multivariate_t(None, cov * rate / shape, 2 * shape).logpdf(errors) if len(rows) else 0
    )
    return density, [*(mean + spread * (weighted @ X[rows])), sigma]


def enumerate_breaks(n_periods):
    """Each set's cuts, log joint density with the rows, and path."""
    regimes = {(a, b): regime(a, b) for a in range(n_periods) for b in range(a + 1, n_periods + 1)}
    for flags in product([0, 1], repeat=n_periods - 1):
        cuts = [0, *(1 + np.flatnonzero(flags)), n_periods]
        joint = stats.bernoulli.logpmf(flags, 0.25).sum() + sum(
            regimes[ends][0] for ends in pairwise(cuts)
        )
        path = [
            [*regimes[a, b][1], t == a > 0, t - a] for a, b in pairwise(cuts) for t in range(a, b)
        ]
        yield cuts, joint, path


def test_filter_smoother_and_best_breaks_equal_enumeration():
    filtered = run(Y, X)
    for t in range(7):
        cuts, joint, paths = zip(*enumerate_breaks(t + 1), strict=True)
        path = np.tensordot(special.softmax(joint), paths, 1)
        assert_close(filtered.path[t], path[t])
        assert_close(np.nansum(filtered.log_density[: t + 1]), special.logsumexp(joint))
    assert_close(run(Y, X, smooth=True).path, path)
    assert_close(filtered.predicted[1:], 0.75 * filtered.path[:-1, :2] + 0.25 * POPULATION.mean)

    complete = ~np.isnan(Y)
    totals = sum_up(np.nan_to_num(np.column_stack([X, Y])) * complete[:, None], complete)
    arguments = np.arange(8), np.full(8, np.log(1 / 3)), POPULATION, True, np.random.default_rng(0)
    best = change_point_gibbs.choose_cuts(totals, *arguments).tolist()
    assert_close(joint[cuts.index(best)], max(joint))


def test_merging_guesses_barely_changes_a_long_filter():
    rng, population = np.random.default_rng(0), POPULATION._replace(probability=0.005)
    X = np.column_stack([np.ones(1500), rng.standard_normal(1500)])
    y = np.repeat([0, 0.5, 3, 2.6], [600, 300, 100, 500]) - X[:, 1] + rng.standard_normal(1500)
    merged, exact = (run(y, X, most, population=population) for most in (64, 1501))
    assert_close(merged.path[:, :4], exact.path[:, :4], 0.02)
    assert_close(merged.log_density.sum() - exact.log_density.sum(), 0, 0.1)


@pytest.fixture(scope="module")
def nile():
    return ChangePointRegression(random_state=0).fit(load_nile())


def test_the_nile_breaks_after_1898(nile):
    assert (nile.breaks_.tolist(), nile.break_dates_.tolist()) == ([28], [pd.Period("1898")])
    assert nile.smooth()["new_regime"].idxmax() == pd.Period("1899")
    assert_close(nile.smooth()["new_regime"].sum(), nile.params_["n_breaks"], 0.1)
    assert pd.Series(nile.posterior_["n_breaks"].ravel()).mode()[0] == 1
    assert "after 1898" in str(nile.summary())
    assert nile.converged_
    assert nile.spells()["length"].tolist() == [28, 72]
    assert_close(
        nile.spells()["intercept"], [load_nile()[:28].mean(), load_nile()[28:].mean()], 0.01
    )


def test_break_dates_allow_for_padding_gaps_and_order():
    y = load_nile().drop(pd.period_range("1880", "1884", freq="Y"))
    y = y.reindex(y.index.union(y.index[:3] - 3))[::-1]
    model = ChangePointRegression(random_state=0).fit(y)
    assert (model.breaks_.tolist(), model.break_dates_.tolist()) == ([26], [pd.Period("1898")])


def test_forecasts_allow_for_new_breaks(nile):
    forecast = nile.forecast(30, level=0.9)
    widths = forecast["upper"] - forecast["lower"]
    assert widths.iloc[-1] > 1.2 * widths.iloc[0]
    assert forecast["mean"].is_monotonic_increasing  # toward the mean over regimes
    nodes, weights = np.polynomial.legendre.leggauss(12)
    for date, (_, lower, upper) in forecast.iloc[[0, -1]].iterrows():
        points = (lower + upper + nodes * (upper - lower)) / 2
        density = np.exp([nile.log_density(pd.Series([point], [date]))[0] for point in points])
        assert_close(density @ weights * (upper - lower) / 2, 0.9, 0.002)


def test_it_recovers_breaks_in_a_slope_and_in_the_variance():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"w": rng.standard_normal(450), "x": 50 - 10 * rng.standard_normal(450)})
    slope, sigma = np.repeat([0.2, -0.1, -0.1], 150), np.repeat([1.0, 1.0, 4.0], 150)
    y = slope * (X["x"] - 50) + X["w"] + sigma * rng.standard_normal(450)
    model = ChangePointRegression(n_chains=2, random_state=0).fit(X, y)
    np.testing.assert_allclose(model.breaks_, [150, 300], atol=4)
    middles = model.smooth().iloc[[75, 225, 375]]
    parts = zip(np.split(X.assign(one=1).to_numpy(), 3), np.split(y.to_numpy(), 3), strict=True)
    least_squares = np.array([np.linalg.lstsq(*part, rcond=None)[0] for part in parts])
    assert_close(middles["x"], least_squares[:, 1], 0.01)
    assert_close(middles["sigma"] / sigma[::150], 1, 0.1)
    assert_close(middles["intercept"] + 50 * middles["x"], 0, 0.6)


def test_a_stable_series_has_no_break():
    model = ChangePointRegression(random_state=0).fit(np.random.default_rng(0).standard_normal(300))
    assert model.breaks_.size == 0
    assert "no break" in str(model.summary())


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_a_prior_is_obeyed_and_can_be_written_back(nile):
    again = ChangePointRegression(prior=nile.prior_, random_state=0, n_jobs=2).fit(load_nile())
    assert_close(again.params_, nile.params_)
    prior = {
        "mean": (500, 0.01),
        "typical_variance": (1e6, 1e6 / 150**2),
        "break_probability": (1e5, 9e5),
    }
    model = ChangePointRegression(prior=prior, n_burn=3000, random_state=0).fit(load_nile())
    assert_close(model.params_[["intercept", "sigma", "break_probability"]], [500, 150, 0.1], 2e-3)
    with pytest.raises(ValueError, match="prior has no 'gap'"):
        ChangePointRegression(prior={"gap": (0, 1)}).fit(load_nile())
