"""Accuracy and coverage of TVPRegression and DynamicFactor."""

import numpy as np
import pandas as pd
from common import replicate, run_studies, show

from tvpest import DynamicFactor, TVPRegression
from tvpest.datasets import make_drift, make_factors, make_iv_score
from tvpest.statespace._tvp.fit.median_unbiased import STATISTICS


def estimated_lambda(seed, size, ar, both):
    long_run = 1 / (1 - ar)
    data = make_drift(
        200, intercept_lambda=size * long_run, slope_lambda=size * both, ar=ar, random_state=seed
    )
    X, y = (data.X, data.y) if both else (None, data.y - data.X["x"])
    ml = TVPRegression(ar_order=int(ar > 0)).fit(X, y)
    ratio = ml.state_variance_["intercept"] / ml.noise_variance_
    found = {"ml": 200 * ratio**0.5 * (1 - ml.params_.get("ar1", 0)), "ml at zero": ratio == 0}
    for statistic in STATISTICS:
        model = TVPRegression(method="median_unbiased", statistic=statistic, ar_order=int(ar > 0))
        lower, upper = model.fit(X, y).conf_int(0.9).loc["lambda"]
        found |= {statistic: model.params_["lambda"], f"{statistic} covers": lower <= size <= upper}
    return found


def median(count):
    """Median λ and 90% coverage in 200 rows, by true λ, AR(1) errors and whether a slope drifts"""
    rows = {}
    for case in [
        (3, 0, 0),
        (5, 0, 0),
        (10, 0, 0),
        (20, 0, 0),
        (10, 0, 1),
        (10, 0.5, 0),
        (20, 0.5, 0),
    ]:
        draws = replicate(estimated_lambda, count, *case)
        rows[str(case)] = draws.agg({name: "mean" if " " in name else "median" for name in draws})
    show(rows, 2)


def path_coverage(model, path, name):
    found = {}
    for smoothed in (False, True):
        bands = model.confidence_bands(smoothed=smoothed)[name]
        found["smoothed" if smoothed else "filtered"] = (
            path[name].between(bands["lower"], bands["upper"]).mean()
        )
    return found


def drift_covered(seed, size):
    data = make_drift(404, intercept_lambda=size, slope_lambda=size, random_state=seed)
    model = TVPRegression().fit(data.X[:400], data.y[:400])
    intervals, forecast = model.conf_int(), model.forecast(4, data.X[400:])
    truth = pd.Series([1, *[(size / 404) ** 2] * 2], intervals.index)
    return {
        **truth.between(intervals["lower"], intervals["upper"]),
        **path_coverage(model, data.path[:400], "x"),
        "forecast": data.y[400:].between(forecast["lower"], forecast["upper"]).mean(),
    }


def instrumented(seed):
    data = make_iv_score(design=3, n_periods=400, random_state=seed)
    model = TVPRegression(instruments=["z"], time_varying=["x"]).fit(data.X, data.y)
    plain = TVPRegression(time_varying=["x"]).fit(data.X[["x"]], data.y)
    errors = [np.mean(fit.smooth()["x"] - data.path["x"]) for fit in (model, plain)]
    return {**path_coverage(model, data.path, "x"), "bias": errors[0], "bias without": errors[1]}


def coverage(count):
    """95% coverage under maximum likelihood in 400 rows, by λ; a pile-up counts as a miss"""
    rows = {size: replicate(drift_covered, count, size).mean() for size in (5, 20, 100)}
    show(rows | {"endogenous": replicate(instrumented, count).mean()})


def factor_found(seed, n_series):
    data = make_factors(n_series=n_series, missing=0.2, random_state=seed)
    model, truth = DynamicFactor().fit(data.X), data.path["factor_0"]
    values = np.concatenate([data.loadings["factor_0"], data.noise_variance, [0.7]])
    hits = np.split(
        np.abs(model.params_ - values).lt(1.96 * model.std_errors_).to_numpy(), [n_series, -1]
    )
    return {
        "filtered": model.filter()["factor_0"].corr(truth),
        "smoothed": model.smooth()["factor_0"].corr(truth),
        "falls": np.diff(model.log_likelihoods_).min() < -1e-8,
        **dict(zip(["loadings", "noise", "ar"], map(np.mean, hits), strict=True)),
    }


def factors(count):
    """Correlation with the true factor and 95% coverage, by series; 300 periods, 20% missing"""
    draws = {n_series: replicate(factor_found, count, n_series) for n_series in (5, 15, 60)}
    show({n: {**d.mean(), "least filtered": d["filtered"].min()} for n, d in draws.items()})


if __name__ == "__main__":
    run_studies([median, coverage, factors], __doc__, 1000)
