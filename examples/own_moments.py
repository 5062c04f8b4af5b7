"""
Your own moment conditions, from constant to time-varying: has US growth become calmer?
=======================================================================================

Quarterly growth is an AR(1) with normal shocks. That implies four conditions for its three
parameters, since the shocks' mean size and mean square both give their standard deviation.
"""

import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tvpest import GMM, GaMM
from tvpest.datasets import load_us_macro
from tvpest.exceptions import BoundaryWarning
from tvpest.plotting import plot_path


def autoregression(theta, X):
    mean, ar, sd = theta
    growth, lag = X[:, 0], X[:, 1]
    shock = growth - mean - ar * (lag - mean)
    size = np.abs(shock) - sd * np.sqrt(2 / np.pi)
    return np.column_stack([shock, shock * lag, size, shock**2 - sd**2])


growth = 400 * np.log(load_us_macro()["realgdp"]).diff()
X = pd.DataFrame({"growth": growth, "lag": growth.shift()})
start, bounds = {"mean": 3.0, "ar": 0.0, "sd": 3.0}, {"sd": (0, None)}

constant = GMM(autoregression, start, bounds=bounds, cov="hac").fit(X)
print(constant.summary())
print("\nNormal shocks of one size are rejected. A size that changes would look like that.\n")

model = GaMM(autoregression, start, bounds=bounds)
grid = [{"time_varying": [[]]}, {"time_varying": [["sd"]], "ewma_lambda": [0.95, 1.0]}]
with warnings.catch_warnings():
    warnings.simplefilter("ignore", BoundaryWarning)  # a fold may find that nothing moves
    search = GridSearchCV(model, grid, cv=TimeSeriesSplit(4, test_size=25)).fit(X)
print("Scores out of sample, where higher is better:")
print(
    pd.Series(search.cv_results_["mean_test_score"], ["constant", "lambda 0.95", "lambda 1"])
    .round(3)
    .to_string()
)

moving = search.best_estimator_
print("", moving.summary(), sep="\n")
sd = moving.filter()["sd"]
before, after = sd[:"1983Q4"].mean(), sd["1984Q1":].mean()
print(f"\nThe shocks' size averages {before:.1f} through 1983, and {after:.1f} since.")

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
shocks = moving.residuals_["moment_0"].abs()
ax.plot(shocks.index.to_timestamp(), shocks, ".", color="0.7", label="absolute shock")
ax.axhline(constant.params_["sd"], color="0.3", linestyle="--", label="constant")
plot_path(moving, label="time-varying", ax=ax)
ax.set(title="The standard deviation of shocks to US growth", ylabel="Per cent a year")
figure.savefig("own_moments.png", dpi=120)
print("\nSaved own_moments.png")
