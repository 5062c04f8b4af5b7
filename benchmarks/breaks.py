"""Size, power and coverage of the stability tests and of StructuralBreaks."""

import numpy as np
import pandas as pd
from common import replicate, run_studies, show
from scipy import signal

from tvpest import LinearIV, StructuralBreaks, stability
from tvpest.breaks._fit import search as _search
from tvpest.datasets import make_breaks, make_drift

TESTS = [stability.sup_wald, stability.mean_wald, stability.exp_wald, stability.nyblom]


def autoregression(shocks, coefficient=0.5):
    return signal.lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], shocks, axis=0)


def rejections(seed, n_regressors, errors, options):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((400, n_regressors)), rng.standard_normal(400)
    if errors == "heteroskedastic":
        y *= np.sqrt(0.5 + 0.5 * X[:, 0] ** 2)
    if errors == "AR(1)":
        X, y = autoregression(X), autoregression(y)
    if errors == "sigma halves":
        y[:160] *= 2
    if errors == "t(5)":
        y = rng.standard_t(5, 400)
    return {t.__name__: t(X if n_regressors else None, y, **options).pvalue < 0.05 for t in TESTS}


def size(count):
    """Rejections at 5% of a true null, with 400 rows"""
    robust, hac, variance = {"cov": "robust"}, {"cov": "hac"}, {"target": "variance"}
    cases = [
        (0, "normal", {}),
        (2, "normal", {}),
        (2, "normal", {"time_varying": [0]}),
        (1, "heteroskedastic", {}),
        (1, "heteroskedastic", robust),
        (2, "normal", robust),
        (0, "sigma halves", {}),
        (0, "sigma halves", robust),
        (0, "normal", hac),
        (2, "normal", hac),
        (0, "AR(1)", {}),
        (0, "AR(1)", hac),
        (2, "AR(1)", hac),
        (2, "normal", variance),
        (2, "t(5)", variance),
    ]
    show({str(case): replicate(rejections, count, *case).mean() for case in cases})


def detections(seed, fractions):
    if fractions is None:
        data = make_drift(intercept_lambda=7, slope_lambda=7, random_state=seed)
    else:
        data = make_breaks(fractions=fractions, size=0.25, random_state=seed)
    return {test.__name__: test(data.X, data.y).pvalue < 0.05 for test in TESTS}


def power(count):
    """Rejections at 5% of breaks of 0.25 at these fractions, or of a drift with λ = 7"""
    cases = [(0.5,), (0.15,), (0.3, 0.7), None]
    show({str(case or "drift"): replicate(detections, count, case).mean() for case in cases})


def counted(seed, size, persistence):
    data = make_breaks(size=size, random_state=seed)
    mean = data.path["intercept"] + data.path["x"] * data.X["x"]
    y = mean + autoregression(data.y - mean, persistence)
    rules = {rule: StructuralBreaks(rule) for rule in ("bic", "lwz", "sequential")}
    rules["sequential, HAC"] = StructuralBreaks("sequential", cov="hac")
    return {name: rule.fit(data.X, y).n_breaks_ == 2 * (size > 0) for name, rule in rules.items()}


def number(count):
    """How often the number of breaks is right, by their size and the errors' autocorrelation"""
    cases = [(0, 0), (0, 0.5), (0.5, 0), (1, 0), (1, 0.5)]
    show({str(case): replicate(counted, count, *case).mean() for case in cases})


def covered(seed, case):
    rng, late = np.random.default_rng(seed), np.arange(400) >= 160
    x, noise, other = rng.standard_normal((3, 400))
    many = rng.standard_normal((400, 10))
    X, y, options = {
        "mean, 0.3": (None, 0.3 * late + noise, {}),
        "mean, 0.5": (None, 0.5 * late + noise, {}),
        "mean, 1": (None, late + noise, {}),
        "mean, 1; sigma doubles": (None, late + noise * (1 + late), {}),
        "mean, 1; AR(1)": (None, late + autoregression(noise), {}),
        "mean, 1; AR(1), HAC": (None, late + autoregression(noise), {"cov": "hac"}),
        "slope alone, 1": (x[:, None], late * x + noise, {"time_varying": [0]}),
        "two means, 0.5": (None, 0.5 * late[:, None] + np.column_stack([noise, other]), {}),
        "ten means, 0.15": (None, 0.15 * late[:, None] + many, {}),
        "ten means, 0.3": (None, 0.3 * late[:, None] + many, {}),
        "sigma halves": (None, noise * (2 - late), {"target": "variance"}),
    }[case]
    lower, upper = StructuralBreaks(1, **options).fit(X, y).break_intervals().iloc[0, :2]
    return {"coverage": lower <= 160 <= upper, "length": upper - lower}


def dates(count):
    """95% intervals for one break after row 160 of 400: coverage, and median length"""
    cases = ["mean, 0.3", "mean, 0.5", "mean, 1", "mean, 1; sigma doubles", "mean, 1; AR(1)"]
    cases += ["mean, 1; AR(1), HAC", "slope alone, 1", "two means, 0.5"]
    cases += ["ten means, 0.15", "ten means, 0.3", "sigma halves"]
    summary = {"coverage": "mean", "length": "median"}
    show({case: replicate(covered, count, case).agg(summary) for case in cases})


def coefficients_covered(seed, size):
    data = make_breaks(size=size, random_state=seed)
    intervals = StructuralBreaks(2).fit(data.X, data.y).conf_int()
    truth = pd.Series([0, 1, size, 1 + size, 0, 1, 1, 1, 1], intervals.index)
    return truth.between(intervals["lower"], intervals["upper"])


def coefficients(count):
    """Coverage of 95% intervals by regime, with two breaks of this size"""
    show({size: replicate(coefficients_covered, count, size).mean() for size in (0.5, 1)})


def searches_agree(seed, n_outcomes):
    rng = np.random.default_rng(seed)
    X, y = (
        autoregression(rng.standard_normal((150, 2)), 0.95),
        rng.standard_normal((150, n_outcomes)),
    )
    y = (y + (np.arange(150) > 50)[:, None]).squeeze()
    found, usual = [], _search.MOST_PARTITIONS
    for most in (10**9, 0):
        _search.MOST_PARTITIONS = most
        model = StructuralBreaks(trim=0.12, time_varying=["intercept"] if n_outcomes == 1 else None)
        found.append(model.fit(X, y).criteria_)
    _search.MOST_PARTITIONS = usual
    return (found[0]["breaks"] == found[1]["breaks"])[2:]


def local_search(count):
    """How often the local search has the exhaustive one's dates, by their number, in 150 rows"""
    cases = {"intercept alone": 1, "three outcomes": 3}
    show({name: replicate(searches_agree, count // 4, n).mean() for name, n in cases.items()})


def slope_covered(seed, drift, persistence):
    data = make_drift(intercept_lambda=drift, slope_lambda=0, random_state=seed)
    X = autoregression(data.X, persistence)
    y = data.y - data.X["x"] + X[:, 0]
    lower, upper = LinearIV().fit(X, y).conf_int().loc["x0"]
    return {"covers": lower < 1 < upper, "detected": stability.nyblom(X, y).pvalue < 0.05}


def nuisance(count):
    """A constant fit's 95% interval for a slope, by the intercept's λ and the persistence of x"""
    cases = [(drift, persistence) for persistence in (0, 0.95) for drift in (5, 10, 30)]
    show({str(case): replicate(slope_covered, count, *case).mean() for case in cases})


if __name__ == "__main__":
    run_studies([size, power, number, dates, coefficients, local_search, nuisance], __doc__, 2000)
