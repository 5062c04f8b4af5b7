"""The regime models against statsmodels and simulated truth."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import replicate, run_studies, show
from joblib import Parallel, delayed
from scipy import stats

from tests.regimes import joint, peers
from tvpest import ChangePointRegression, MarkovSwitchingRegression
from tvpest.datasets import make_markov_switching

TRUTH = pd.Series(
    [-0.5, 1, 2, 1, 0.9, 0.95],
    [
        "intercept[0]",
        "intercept[1]",
        "sigma[0]",
        "sigma[1]",
        "transition[0, 0]",
        "transition[1, 1]",
    ],
)
HORIZONS = (1, 10, 40)


def against_peer(name, count):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (X, y, _), model, best = peers.MODELS[name], peers.ours(name), -np.inf
        peer = peers.theirs(model, X, y)
        default = peer.fit().llf
        for seed in range(count):
            # Its own search draws starts from this range, around its default start.
            start = peer.untransform_params(peer.start_params)
            start += np.random.default_rng(seed).uniform(-0.5, 0.5, len(start))
            try:
                best = np.fmax(best, peer.fit(start, transformed=False, cov_type="none").llf)
            except (np.linalg.LinAlgError, RuntimeError):
                continue
    return {"ours": model.log_likelihood_, "its default": default, f"its best of {count}": best}


def statsmodels(count):
    """Log likelihoods of statsmodels' test models; a tenth as many of its searches"""
    tasks = (delayed(against_peer)(name, count // 10) for name in peers.MODELS)
    show(dict(zip(peers.MODELS, Parallel(n_jobs=-1)(tasks), strict=True)), 5)


def fit_design(seed, design, n_periods, distribution):
    data = make_markov_switching(design, n_periods + 10, random_state=seed)
    y, regime = data.y[:n_periods], data.path["regime_0"][:n_periods]
    model = MarkovSwitchingRegression(distribution=distribution, random_state=seed).fit(y)
    interval, forecast = model.conf_int().loc[TRUTH.index], model.forecast(10)
    inside = data.y[n_periods:].between(forecast["lower"], forecast["upper"])
    return {
        **model.params_[TRUTH.index],
        "Brier": np.mean((model.smooth()["regime_0"] - regime) ** 2),
        "converged": model.converged_,
        **TRUTH.between(interval["lower"], interval["upper"]).add_prefix("covers "),
        "covers y[+1]": inside.iloc[0],
        "covers y[+10]": inside.iloc[-1],
    }


def show_designs(count, cases):
    estimates, coverage = {}, {}
    for case in cases:
        draws, name = replicate(fit_design, count, *case), "case {}, T = {}, {}".format(*case)
        estimates[name] = {"median Brier": draws["Brier"].median()}
        if case[-1] != "normal":  # replications/ has the others, which are Hwu's Table 1.1
            estimates[name] |= dict(draws[TRUTH.index].mean())
        coverage[name] = draws.filter(regex="covers|converged").mean()
    show(estimates)
    show(coverage)


def normal_likelihood(count):
    """Maximum likelihood on Hwu's (2018) designs: Brier scores, and coverage of 95% intervals"""
    cases = [(design, n, "normal") for n in (500, 5000) for design in (1, 2, 3, 4)]
    show_designs(count, [*cases, (2, 500, "t")])


def mixture(count):
    """The same under the Dirichlet-process mixture; a fifth as many replications"""
    show_designs(count // 5, [(design, 500, "dpm") for design in (1, 2, 3, 4)])


def regimes_pvalue(seed, design):
    y = np.random.default_rng(seed).standard_normal(200)
    if design:
        y = make_markov_switching(design, 200, random_state=seed).y
    test = MarkovSwitchingRegression().fit(y).n_regimes_test(19, random_state=seed)
    return {
        "rejects at 5%": test.pvalue <= 0.05,
        "χ² would": stats.chi2.sf(test.statistic, 2) < 0.05,
    }


def regimes_test(count):
    """Rejections of one regime in 200 periods, with 19 bootstrap samples"""
    cases = {"one regime": (count, 0), "case 1, a fifth as many": (count // 5, 1)}
    show({name: replicate(regimes_pvalue, *case).mean() for name, case in cases.items()})


def forecast_breaks(seed, probability):
    """Regimes have normal means with a standard deviation of 2, and lognormal sigmas."""
    rng, n = np.random.default_rng(seed), 300
    regime = np.cumsum(rng.random(n + HORIZONS[-1]) < probability)
    means, sigmas = rng.normal(0, 2, len(regime) + 1), rng.lognormal(0, 0.3, len(regime) + 1)
    y = means[regime] + sigmas[regime] * rng.standard_normal(len(regime))
    model = ChangePointRegression(random_state=seed).fit(y[:n])
    forecast = model.forecast(HORIZONS[-1]).to_numpy()
    # The fixed-break model is told the true dates, and so has the exact interval for its regime.
    last = y[:n][regime[:n] == regime[n - 1]]
    last = last if len(last) > 1 else y[n - 2 : n]
    fixed = stats.t.interval(
        0.95, len(last) - 1, last.mean(), stats.sem(last) * np.sqrt(len(last) + 1)
    )
    results = {"converged": model.converged_}
    for h in HORIZONS:
        results[f"ours +{h}"] = forecast[h - 1, 1] <= y[n + h - 1] <= forecast[h - 1, 2]
        results[f"fixed +{h}"] = fixed[0] <= y[n + h - 1] <= fixed[1]
    results["covers probability"] = (
        np.ptp(np.sign(model.conf_int().loc["break_probability"] - probability)) > 0
    )
    return results


def breaks(count):
    """Coverage of 95% forecast intervals after 300 periods, by the probability of a break"""
    show(
        {
            probability: replicate(forecast_breaks, count, probability).mean()
            for probability in (0, 0.01, 0.03)
        }
    )


def samplers(count):
    """Joint-distribution tests, with a hundred samples for each replication"""
    tests = {name: partial(joint.switching_scores, name) for name in joint.MODELS}
    tests["change point"] = joint.change_point_scores
    results = Parallel(n_jobs=-1)(delayed(test)(100 * count) for test in tests.values())
    show(
        {
            name: {"statistics": len(z), "largest |z|": abs(z).max(), "limit": joint.limit(z)}
            for name, (z, _) in zip(tests, results, strict=True)
        },
        1,
    )


if __name__ == "__main__":
    studies = [statsmodels, normal_likelihood, mixture, regimes_test, breaks, samplers]
    run_studies(studies, __doc__, replications=500)
