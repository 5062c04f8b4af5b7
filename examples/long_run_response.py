"""
Does the interest rate rise more than inflation, in the long run?
=================================================================

A rule with the lagged rate has a long-run response of β / (1 − ρ), and the Taylor principle asks
that it exceed 1. Three methods give its path with hindsight. Each band comes from joint draws of
the two coefficients, so it is skewed, and widest where ρ may be near 1.
"""

import warnings

import pandas as pd
from matplotlib import pyplot as plt

from tvpest import KernelIV, LaggedRegressor, MuellerPetalasRegression, TVPRegression
from tvpest.datasets import load_us_macro
from tvpest.plotting import plot_path

macro = load_us_macro()
X = pd.DataFrame({"inflation": macro["infl"].rolling(4).mean(), "unemployment": macro["unemp"]})
moving = {"endog": ["inflation"], "time_varying": ["inflation"]}
methods = {
    "Müller-Petalas": MuellerPetalasRegression(**moving),
    "Kernel IV": KernelIV(endog=["inflation"], bandwidth=0.25),
    "Kalman smoother": TVPRegression(**moving, method="median_unbiased"),
}


def long_run(b):
    return b["inflation"] / (1 - b["y_lag1"])


figure, axes = plt.subplots(3, sharex=True, figsize=(8, 8), layout="constrained")
for (name, method), ax in zip(methods.items(), axes, strict=True):
    rule = LaggedRegressor(method, x_lags={"unemployment": 1}, instrument_lags={"inflation": 2})
    with warnings.catch_warnings(record=True) as caught:
        rule.fit(X, macro["tbilrate"])
    bands = rule.confidence_bands(0.9, smoothed=True, function=long_run)
    print(f"\n{name}", *(f"Warning: {warning.message}" for warning in caught), sep="\n")
    print(bands["function"].loc[["1970Q1", "1985Q1", "2000Q1"]].round(2))
    plot_path(rule, bands=bands, smoothed=True, function=long_run, label=f"{name}, 90% band", ax=ax)
    ax.axhline(1, color="0.4", linewidth=0.8)
    ax.set(ylim=(-2, 4), ylabel="Points per point")
axes[0].set_title("The bill rate's long-run response to inflation over the past year")
figure.savefig("long_run_response.png", dpi=120)
print("\nSaved long_run_response.png")
