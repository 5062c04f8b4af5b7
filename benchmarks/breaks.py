"""Size, power and coverage of the stability tests and of StructuralBreaks."""

import numpy as np
import pandas as pd
from common import replicate, run_studies, show
from scipy import signal

from tvpest import LinearIV, StructuralBreaks, stability
from tvpest._inference import partitions as _search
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
    if seed % 20 == 0:  # its bootstraps take a second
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
    return date_coverage(StructuralBreaks(1, **options).fit(X, y), 160)


def date_coverage(model, date):
    row = {}
    for method in ("both", "bai"):
        lower, upper = model.break_intervals(method=method).iloc[0, :2]
        row |= {f"{method} covers": lower <= date <= upper, f"{method} length": upper - lower}
    return row


def summarise(results):
    """Lengths and delays are medians, and the rest are means."""
    return results.mean().mask(results.columns.str.contains("length|delay"), results.median())


def dates(count):
    """95% intervals for one break after row 160 of 400: coverage, and median length"""
    cases = ["mean, 0.3", "mean, 0.5", "mean, 1", "mean, 1; sigma doubles", "mean, 1; AR(1)"]
    cases += ["mean, 1; AR(1), HAC", "slope alone, 1", "two means, 0.5"]
    cases += ["ten means, 0.15", "ten means, 0.3", "sigma halves"]
    show({case: summarise(replicate(covered, count // 4, case)) for case in cases})


def kink_covered(seed, jump):
    time, noise = np.arange(1.0, 1001), np.random.default_rng(seed).standard_normal(1000)
    y = 0.1 * time + (time > 500) * (0.3 * (time - 500) + jump) + 30 * noise
    return date_coverage(StructuralBreaks(1).fit(time[:, None], y), 500)


def trend_rejections(seed, cov):
    walk, noise = np.random.default_rng(seed).standard_normal((2, 200))
    X = np.column_stack([np.arange(200.0), walk.cumsum()])
    y = autoregression(noise) if cov == "hac" else noise
    return {test.__name__: test(X, y, cov=cov).pvalue <= 0.05 for test in (TESTS[0], TESTS[3])}


def trends(count):
    """A trend that bends after row 500 of 1,000, by its jump; and the size of tests with a trend"""
    show({jump: summarise(replicate(kink_covered, count // 4, jump)) for jump in (0, 30)})
    show(
        {cov: replicate(trend_rejections, count // 10, cov).mean() for cov in ("unadjusted", "hac")}
    )


def instrumented(seed, first_stage_shift, slope_shift):
    (z, u, e), time = np.random.default_rng(seed).standard_normal((3, 400)), np.arange(400)
    X = pd.DataFrame({"x": (1 + first_stage_shift * (time >= 240)) * z + u, "z": z})
    y = 1 + (1 + slope_shift * (time >= 160)) * X["x"] + 0.7 * (u + e)
    model = StructuralBreaks(endog=["x"], instruments=["z"]).fit(X, y)
    row = {"structural": model.n_breaks_ > 0, "first stage": model.first_stage_breaks_.size > 0}
    row["sequential"] = model.set_params(n_breaks="sequential").fit(X, y).n_breaks_ > 0
    if slope_shift:
        errors = model.set_params(n_breaks=1).fit(X, y).regime_coef_[:, 0] - [1, 1 + slope_shift]
        row |= {"bias": errors.mean(), **date_coverage(model, 160)}
        row["least squares' bias"] = StructuralBreaks(1).fit(X[["x"]], y).regime_coef_[0, 0] - 1
    return row


def instruments(count):
    """Breaks found, by the shift in the first stage after row 240 and in the slope after row 160"""
    cases = [(0, 0), (1, 0), (0.3, 0), (0, 1), (1, 1)]
    show({str(case): summarise(replicate(instrumented, count // 4, *case)) for case in cases})


def new_rejections(seed, errors, cov):
    noise, time = np.random.default_rng(seed).standard_normal(200), np.arange(200)
    y = (
        autoregression(noise)
        if errors == "AR(1)"
        else noise * (1 + (errors != "normal") * (time < 80))
    )
    row = {}
    for suffix, shifted in [("", y), (" power", y + (time >= 100))]:
        tests = {
            "chow": stability.chow(shifted, date=100, cov=cov),
            "recursive": stability.cusum(shifted, cov=cov),
            "ols": stability.cusum(shifted, residuals="ols", cov=cov),
        }
        if not suffix or seed % 5 == 0:
            tests["udmax"] = stability.udmax(shifted, cov=cov)
        row |= {name + suffix: test.pvalue <= 0.05 for name, test in tests.items()}
    return row


def others(count):
    """Chow, CUSUM and UDmax at 5%, for a mean over 200 rows: constant, and with a break of 1"""
    cases = [("normal", "unadjusted"), ("sigma halves", "robust"), ("AR(1)", "hac")]
    show({str(case): replicate(new_rejections, count // 10, *case).mean() for case in cases})


def monitored(seed, n_history, persistence, cov):
    y = autoregression(np.random.default_rng(seed).standard_normal(11 * n_history), persistence)
    row = {"false alarms": stability.monitor(y, start=n_history - 1, cov=cov).alarm is not None}
    for name, first in [("at once", n_history), ("a history later", 2 * n_history)]:
        alarm = stability.monitor(
            y + (np.arange(len(y)) >= first), start=n_history - 1, cov=cov
        ).alarm
        row[f"delay {name}"] = np.inf if alarm is None else alarm + 1 - first
    return row


def monitoring(count):
    """Over ten times the history: false alarms, and the median delay for a break of one s.d."""
    settings = [(0, "unadjusted"), (0, "hac"), (0.5, "unadjusted"), (0.5, "hac")]
    cases = [(n_history, *setting) for n_history in (50, 100, 250) for setting in settings]
    show({str(case): summarise(replicate(monitored, count // 2, *case)) for case in cases})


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
    studies = [size, power, others, monitoring, number, dates, trends, instruments, coefficients]
    run_studies([*studies, local_search, nuisance], __doc__, 2000)
