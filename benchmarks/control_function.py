"""ControlFunctionIV's bias, coverage and warnings, and the coverage of LinearIV's robust sets."""

import numpy as np
import pandas as pd
from common import ROLES, replicate, run_studies, show
from scipy.signal import lfilter
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tvpest import ControlFunctionIV, LinearIV
from tvpest.datasets import make_control_function

#: Standard deviations, as functions of the share of the sample that has passed.
PATHS = {
    "falling": lambda r: 5.1 - 5 * r,
    "flat": lambda r: 1 + 0 * r,
    "5 cycles": lambda r: 1.5 + np.sin(10 * np.pi * r),
    "10 cycles": lambda r: 2.6 + 2 * np.sin(20 * np.pi * r),
    "doubling": lambda r: np.where(r <= 0.5, 1.0, 2.0),
    "1 step": lambda r: np.where(r <= 0.5, 1.0, 4.0),
    "4 steps": lambda r: np.array([0.5, 3, 1, 4, 0.7])[np.ceil(5 * r - 1e-9).astype(int) - 1],
    "9 steps": lambda r: 1 + 3 * (np.ceil(10 * r - 1e-9) % 2),
}
BANDWIDTHS = [0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5]


def path(name, n):
    return PATHS[name](np.arange(1, n + 1) / n)


def paper(design=1, n=200, volatility="falling", **options):
    def make(seed):
        sd = path(volatility, n)
        data = make_control_function(design, n, volatility=sd, random_state=seed, **options)
        return data.X, data.y

    return make


def variant(
    n,
    df=None,
    volatility="falling",
    *,
    scale=0,
    noise_scale=0,
    garch=False,
    n_instruments=1,
    first_stage=0,
    drift=0,
    outlier=None,
):
    """Design 1 with one thing changed. The errors' scales are powers of the volatility."""

    def make(seed):
        rng, sd = np.random.default_rng(seed), path(volatility, n)
        e, w = rng.standard_t(df, (2, n)) * np.sqrt(1 - 2 / df) if df else rng.normal(size=(2, n))
        for t in range(1, n * garch):
            sd[t] = np.sqrt(0.1 + sd[t - 1] ** 2 * (0.88 + 0.1 * e[t - 1] ** 2))
        e[n // 2] = outlier or e[n // 2]
        relative = sd / sd.mean()
        u = relative**scale * (0.9 * e + np.sqrt(0.19) * w * relative**noise_scale)
        X = pd.DataFrame(rng.normal(size=(n, n_instruments))).add_prefix("z")
        x = first_stage * X["z0"] + drift * np.arange(n) / n + sd * e
        return X.assign(x=x), x + u

    return make


def persistent(n, volatility, coefficient, with_lag=False):
    """Design 1 with no instrument, and x an autoregression. Its lag may be a regressor."""

    def make(seed):
        X, y = paper(1, n, volatility)(seed)
        x = pd.Series(lfilter([1], [1, -coefficient], X["x"]))
        return pd.DataFrame({"x": x} | ({"lag": x.shift()} if with_lag else {})), y - X["x"] + x

    return make


def two_regressors(n, second, correlation, first="falling"):
    """The regressors x and v, each with its own volatility and a slope of one."""

    def make(seed):
        a, b, w, c, z = np.random.default_rng(seed).standard_normal((5, n))
        angle = np.arcsin(correlation(np.arange(1, n + 1) / n)) / 2
        x = path(first, n) * (np.cos(angle) * a + np.sin(angle) * b) + 0.5 * c
        v = second(n) * (np.sin(angle) * a + np.cos(angle) * b)
        y = x + v + c + 0.6 * a + 0.6 * b + np.sqrt(0.28) * w
        return pd.DataFrame({"x": x, "v": v, "c": c, "z": z}), y

    return make


def measure(seed, make, settings):
    X, y = make(seed)
    instruments = [name for name in X if name.startswith("z")]
    model = ControlFunctionIV(**({"endog": ["x"], "instruments": instruments} | settings)).fit(X, y)
    errors = model.params_[model.endog] - 1
    row = {"error": errors["x"], "covers": abs(errors["x"]) <= 1.96 * model.std_errors_["x"]}
    if "v" in errors:
        row |= {
            "bias v": errors["v"],
            "covers v": abs(errors["v"]) <= 1.96 * model.std_errors_["v"],
        }
    return row | {
        "bandwidth": model.bandwidth_,
        "strength": model.identification_strength_,
        "warns": bool(model.summary().warnings),
        "endogeneity test": model.endogeneity_test_.pvalue < 0.05,
        "least squares": np.polyfit(X["x"], y, 1)[0] - 1 if "v" not in errors else np.nan,
    }


def summarise(results):
    errors = results.pop("error")
    return {"bias": errors.mean(), "sd": errors.std(), **results.mean()}


def tabulate(cases, count):
    show({name: summarise(replicate(measure, count, *case)) for name, case in cases.items()})


def accuracy(count):
    """Bias and coverage at the automatic bandwidth"""
    cases = {}
    for n in (200, 1000):
        cases[f"design 1, T={n}"] = paper(1, n), {}
        cases[f"design 2, T={n}"] = paper(2, n), {"case": 2}
    cases["design 2 at (0.05, 0.3), T=200"] = (
        paper(2, control=0.05, control_persistence=0.3),
        {"case": 2},
    )
    for name in list(PATHS)[2:]:
        cases[f"{name}, T=1000"] = paper(1, 1000, name), {}
    cases["design 2 in 5 cycles, T=1000"] = paper(2, 1000, "5 cycles"), {"case": 2}
    cases["design 2 in 4 steps, T=1000"] = paper(2, 1000, "4 steps"), {"case": 2}
    for df, n in [(5, 200), (5, 1000), (3, 1000)]:
        cases[f"t({df}), T={n}"] = variant(n, df), {}
    cases["t(3) in 5 cycles, T=1000"] = variant(1000, 3, "5 cycles"), {}
    cases["strong instrument, T=200"] = paper(first_stage=2.0), {}
    for k in (4, 10):
        cases[f"{k} irrelevant instruments, T=200"] = variant(200, n_instruments=k), {}
    cases["HAC, design 1, T=200"] = paper(), {"cov": "hac"}
    tabulate(cases, count)


def two_endogenous(count):
    """Two endogenous regressors, with an exogenous one"""
    cases, settings = {}, {"endog": ["x", "v"]}
    for n in (200, 1000):
        make = two_regressors(n, lambda n: path("falling", n)[::-1], lambda r: 0.5)
        cases[f"one falls, one rises, T={n}"] = make, settings
    make = two_regressors(1000, lambda n: path("5 cycles", n), lambda r: 1.2 * r - 0.6)
    cases["one falls, one cycles, correlation moves, T=1000"] = make, settings
    make = two_regressors(1000, lambda n: path("10 cycles", n), lambda r: 0.3, "doubling")
    cases["one doubles once, one has 10 cycles, T=1000"] = make, settings
    tabulate(cases, count)


def bootstrap(count):
    """The bootstrap, with 200 draws"""
    settings = {"cov": "bootstrap", "n_boot": 200}
    cases = {
        "design 1, T=200": (paper(), settings),
        "design 2, T=200": (paper(2), settings | {"case": 2}),
        "t(5), T=200": (variant(200, 5), settings),
    }
    tabulate(cases, count)


def diagnostics(count):
    """The warning with nothing identified, and the endogeneity test with nothing endogenous"""
    cases = {}
    for n in (200, 1000):
        cases[f"flat, T={n}"] = paper(1, n, "flat"), {}
        cases[f"exogenous, case 1, T={n}"] = paper(1, n, control=0.0), {}
        cases[f"exogenous, case 2, T={n}"] = paper(1, n, control=0.0), {"case": 2}
    cases["flat, no instrument, T=200"] = persistent(200, "flat", 0), {}
    for n, coefficient in [(200, 0.5), (200, 0.9), (1000, 0.9), (200, 1)]:
        cases[f"flat, AR({coefficient}), T={n}"] = persistent(n, "flat", coefficient), {}
    cases["flat, an outlier of 25, T=1000"] = variant(1000, None, "flat", outlier=25), {}
    cases["flat, t(3), T=1000"] = variant(1000, 3, "flat"), {}
    cases["flat, a mean F of 5, T=1000"] = paper(1, 1000, "flat", first_stage=0.063), {}
    for bandwidth in (0.02, 0.1):
        cases[f"flat, bandwidth {bandwidth}"] = paper(1, 200, "flat"), {"bandwidth": bandwidth}
    tabulate(cases, count)


def failure(count):
    """When the assumptions fail, at T=1000"""
    cases = {
        f"error's scale is volatility ** {power}": (variant(1000, scale=power), {})
        for power in (0.25, 0.5, 1)
    }
    cases["only its unrelated part, ** 1"] = variant(1000, noise_scale=1), {}
    cases["** 1, with a strong instrument"] = variant(1000, scale=1, first_stage=2), {}
    cases["x drifts by 4"] = variant(1000, drift=4), {}
    cases["bandwidth 0.5"] = paper(1, 1000), {"bandwidth": 0.5}
    cases["x is AR(0.7)"] = persistent(1000, "falling", 0.7), {"cov": "hac"}
    cases["with its lag as a regressor"] = persistent(1000, "falling", 0.7, with_lag=True), {}
    cases["GARCH(1, 1) volatility"] = variant(1000, garch=True), {}
    tabulate(cases, count)


def searched(seed, make, skipped):
    X, y = make(seed)
    folds = list(TimeSeriesSplit(5).split(X))[skipped:]
    search = GridSearchCV(ControlFunctionIV(**ROLES), {"bandwidth": BANDWIDTHS}, cv=folds)
    best = search.fit(X, y).best_estimator_
    error = best.params_["x"] - 1
    covers = abs(error) <= 1.96 * best.std_errors_["x"]
    return {"error": error, "covers": covers, "bandwidth": best.bandwidth_}


def grid_search(count):
    """The bandwidth that GridSearchCV picks, with TimeSeriesSplit(5)"""
    cases = {
        "design 1, T=200": (paper(1, 200), 0),
        "design 1, T=1000": (paper(1, 1000), 0),
        "5 cycles, T=1000": (paper(1, 1000, "5 cycles"), 0),
        "4 steps, T=1000": (paper(1, 1000, "4 steps"), 0),
        "4 steps, without the first fold": (paper(1, 1000, "4 steps"), 1),
    }
    show({name: summarise(replicate(searched, count, *case)) for name, case in cases.items()})


def against_2sls(seed, n):
    X, y = paper(1, n, "flat", first_stage=1.0)(seed)
    ours, theirs = ControlFunctionIV(**ROLES).fit(X, y), LinearIV(**ROLES).fit(X, y)
    return {
        "gap in standard errors": abs(ours.params_ - theirs.params_)["x"] / theirs.std_errors_["x"],
        "ratio of standard errors": ours.std_errors_["x"] / theirs.std_errors_["x"],
        "warns": bool(ours.summary().warnings),
    }


def strong_instrument(count):
    """Agreement with 2SLS, at constant variance"""
    show({f"T={n}": replicate(against_2sls, count, n).mean() for n in (200, 1000)})


def set_coverage(seed, n, cov, errors, first_stage):
    shocks = np.random.default_rng(seed).standard_normal((n + 50, 6))
    shocks = lfilter([1], [1, -0.5 * (errors == "autocorrelated")], shocks, axis=0)[50:]
    Z, u = shocks[:, :4], shocks[:, 4]
    if errors != "homoskedastic":
        u = u * (0.3 + abs(Z[:, 0]))
    x = first_stage * Z.sum(axis=1) + 0.9 * u + 0.44 * shocks[:, 5]
    model = LinearIV(instruments=[1, 2, 3, 4], cov=cov).fit(np.column_stack([x, Z]), x + u)
    sets = {test: model.confidence_set(test) for test in ("ar", "lm", "clr")}
    lower, upper = model.conf_int().loc["x0"]
    covers = {test: 1 in found for test, found in sets.items()}
    bounded = {f"{test} bounded": found.is_bounded for test, found in sets.items()}
    return covers | {"Wald": lower <= 1 <= upper} | bounded


def robust_sets(count):
    """Coverage of LinearIV's 95% sets, with four instruments"""
    cases = [
        (200, "unadjusted", "homoskedastic", 0),
        (200, "unadjusted", "heteroskedastic", 0),
        (200, "robust", "heteroskedastic", 0),
        (200, "robust", "autocorrelated", 0),
        (200, "hac", "autocorrelated", 0),
        (1000, "hac", "autocorrelated", 0),
        (200, "robust", "heteroskedastic", 0.5),
        (200, "hac", "autocorrelated", 0.5),
    ]
    show({case: replicate(set_coverage, count, *case).mean() for case in cases})


if __name__ == "__main__":
    studies = [accuracy, two_endogenous, diagnostics, failure, strong_instrument, robust_sets]
    run_studies([*studies, grid_search, bootstrap], __doc__, replications=1000)
