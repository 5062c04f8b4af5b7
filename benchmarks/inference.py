"""The coverage of 95% intervals and bands, and how often 5% tests reject."""

import numpy as np
import pandas as pd
from common import ROLES, replicate, run_studies, show
from scipy import signal
from sklearn.base import clone

from tvpest import GaMMRegressor, IVScoreFilter
from tvpest.datasets import make_gamm_regression, make_iv_score
from tvpest.model_selection import diebold_mariano

#: Far from the replications' seeds, for the long sample that stands in for the population.
LONG_SEED, LONG = 10**6, 500_000
N_BOOT = 99


def design_1(n_periods, seed):
    return make_iv_score(1, n_periods, random_state=seed)


def design_6(n_periods, seed):
    return make_iv_score(6, n_periods, random_state=seed)


def appendix_b(n_periods, seed):
    return make_gamm_regression(n_periods, random_state=seed)


def constant(n_periods, seed):
    return make_gamm_regression(n_periods, state_variance=0, random_state=seed)


def heteroskedastic(n_periods, seed):
    """Constant coefficients, and a part of the error that triples in size halfway."""
    data = constant(n_periods, seed)
    noise = np.random.default_rng([seed, 1]).standard_normal(n_periods)
    data.y += noise * np.where(np.arange(n_periods) < n_periods // 2, 1, 3)
    return data


def exogenous(n_periods, seed):
    """Design 1 without the first-stage error in y."""
    data = design_1(n_periods, seed)
    data.y += 4 * (data.X["x"] - data.X["z"])
    return data


def own_model(n_periods, seed):
    """Appendix B's regressors, with coefficients that follow GaMM(1, 1) exactly."""
    data = constant(n_periods, seed)
    steps = np.array([data.y, 2 * data.X["z"] * data.y])
    intercept, slope = signal.lfilter([0, 0.05], [1, -0.95], steps)
    data.y += intercept + slope * data.X["x"]
    return data


def irrelevant(n_periods, seed):
    data = constant(n_periods, seed)
    data.X["x"] -= 0.5 * data.X["z"]
    return data


MODELS = {
    "IVScoreFilter, design 1": (IVScoreFilter(**ROLES), design_1),
    "IVScoreFilter, t, design 6": (IVScoreFilter(**ROLES, distribution="t"), design_6),
    "GaMMRegressor": (GaMMRegressor(**ROLES), appendix_b),
    "GaMMRegressor, diagonal": (GaMMRegressor(**ROLES, structure="diagonal"), appendix_b),
    "GaMMRegressor, gmm": (GaMMRegressor(**ROLES, method="gmm"), appendix_b),
}


def fit(model, data):
    return clone(model).fit(data.X, data.y)


def inside(bounds, values):
    return (bounds["lower"] <= values) & (values <= bounds["upper"])


def parameter_draw(seed, model, make, n_periods, truth):
    covered = inside(fit(model, make(n_periods, seed)).conf_int(), truth)
    return covered.groupby(lambda name: name.split("[")[0], sort=False).mean()


def parameters(count):
    """Coverage of conf_int; a missing interval counts as a miss"""
    rows = {}
    for name, (model, make) in MODELS.items():
        truth = fit(model, make(LONG, LONG_SEED)).params_
        for n in (250, 1000, 5000):
            rows[name, n] = replicate(parameter_draw, count, model, make, n, truth).mean()
    show(rows, 2)


def forecast_draw(seed, model, make, n_periods):
    data = make(n_periods + 12, seed)
    model = clone(model).fit(data.X[:n_periods], data.y[:n_periods])
    covered = inside(model.forecast(12, data.X[n_periods:]), data.y[n_periods:]).to_numpy()
    return {f"horizon {h}": covered[h - 1] for h in (1, 4, 12)}


def forecasts(count):
    """Coverage of forecast intervals"""
    cases = [(name, n) for name in MODELS for n in (250, 1000)]
    show({(k, n): replicate(forecast_draw, count, *MODELS[k], n).mean() for k, n in cases}, 2)


def band_draw(seed, model, data_maker, population):
    data = data_maker(seed)
    model = fit(model, data)
    full, narrow = (
        model.confidence_bands(n_boot=N_BOOT + 1, tracking_error=flag, random_state=seed)["x"]
        for flag in (True, False)
    )
    result = {
        "default: true slope": inside(full, data.path["x"]).mean(),
        "parameters only: true slope": inside(narrow, data.path["x"]).mean(),
    }
    if population is not None:
        ideal = population.filter(data.X, data.y, resume=False)["x"]
        result["parameters only: filter at true parameters"] = inside(narrow, ideal).mean()
    return result


def bands(count):
    """Mean pointwise coverage of confidence_bands, in a fifth of the replications"""
    rows = {}
    for design, n_periods, settings in [
        (1, 250, {}),
        (1, 1000, {}),
        (1, 1000, {"update_rule": "implicit"}),
        (2, 1000, {}),
        (3, 1000, {}),
        (5, 1000, {}),
        (6, 1000, {"distribution": "t"}),
    ]:
        model = IVScoreFilter(**ROLES, **settings)
        is_stationary = design not in (2, 3)
        long = make_iv_score(design, LONG, random_state=LONG_SEED)
        rows[f"design {design}", n_periods, "".join(settings.values())] = replicate(
            band_draw,
            max(count // 5, 1),
            model,
            lambda seed, d=design, n=n_periods: make_iv_score(d, n, random_state=seed),
            fit(model, long) if is_stationary else None,
        ).mean()
    show(rows, 2)


TESTS = {
    "first-stage F": lambda data, seed: fit(IVScoreFilter(**ROLES), data).first_stage_tests_["x"],
    "endogeneity": lambda data, seed: fit(IVScoreFilter(**ROLES), data).endogeneity_test_,
    "autocorrelation": lambda data, seed: fit(IVScoreFilter(**ROLES), data).autocorrelation_test_,
    "time variation": lambda data, seed: fit(IVScoreFilter(**ROLES), data).time_variation_test(
        N_BOOT, method="lr", random_state=seed
    ),
    "J": lambda data, seed: fit(GaMMRegressor(**ROLES, method="gmm"), data).j_test_,
}


def rejection_draw(seed, test, make):
    return {n: test(make(n, seed), seed).pvalue <= 0.05 for n in (250, 1000)}


def tests(count):
    """Rejections, by the number of periods"""
    cases = [
        ("first-stage F", irrelevant),
        ("endogeneity", exogenous),
        ("autocorrelation", design_1),
        ("autocorrelation", constant),
        ("J", own_model),
        ("J", constant),
        ("J", appendix_b),  # where GaMM only approximates the dynamics
        ("time variation", constant),
        ("time variation", heteroskedastic),
    ]
    show(
        {
            (name, make.__name__): replicate(rejection_draw, count, TESTS[name], make).mean()
            for name, make in cases
        }
    )


def accuracy_draw(seed, horizon):
    """Errors of equal variance that are moving sums, as those of overlapping forecasts are."""
    shocks = np.random.default_rng(seed).standard_normal((200 + horizon - 1, 2))
    errors = pd.DataFrame(shocks).rolling(horizon).sum().dropna().to_numpy()
    return {n: diebold_mariano(*errors[:n].T, horizon=horizon).pvalue <= 0.05 for n in (40, 200)}


def equal_accuracy(count):
    """Rejections of a true null by diebold_mariano, by the number of forecasts"""
    show({f"horizon {h}": replicate(accuracy_draw, count, h).mean() for h in (1, 4, 8)})


if __name__ == "__main__":
    run_studies([parameters, forecasts, bands, tests, equal_accuracy], __doc__, replications=500)
