"""
When was the US economy in recession, judged by GDP growth alone?
=================================================================

Two regimes with their own variances, the usual first try, find the calm that began in 1984
instead. A constant variance makes them follow the business cycle. So does Hwu's (2018) model,
which gives volatility a chain of its own, and lets the regimes' means break.
"""

import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from tvpest import MarkovSwitchingRegression
from tvpest.datasets import load_us_macro
from tvpest.exceptions import TvpestWarning
from tvpest.plotting import plot_error_density, plot_regimes

warnings.simplefilter("ignore", TvpestWarning)  # the summary repeats them

growth = 400 * np.log(load_us_macro()["realgdp"]).diff().dropna()

# The National Bureau of Economic Research's dates: the quarter after each peak, and the trough.
OFFICIAL = [
    ("1960Q3", "1961Q1"),
    ("1970Q1", "1970Q4"),
    ("1974Q1", "1975Q1"),
    ("1980Q2", "1980Q3"),
    ("1981Q4", "1982Q4"),
    ("1990Q4", "1991Q1"),
    ("2001Q2", "2001Q4"),
    ("2008Q1", "2009Q2"),
]
official = pd.Series(0, growth.index)
for first, last in OFFICIAL:
    official[first:last] = 1

models = {
    "Variance by regime": MarkovSwitchingRegression(),
    "Constant variance": MarkovSwitchingRegression(volatility="constant"),
    "Volatility chain, a break, mixture errors": MarkovSwitchingRegression(
        volatility=2, n_breaks=1, distribution="dpm", n_draws=1000, random_state=0
    ),
}
print("Brier scores against the official dates (lower is better):")
for name, model in models.items():
    model.fit(growth)
    scores = [((p["regime_0"] - official) ** 2).mean() for p in (model.smooth(), model.filter())]
    print(f"  {name:42} smoothed {scores[0]:.3f}, filtered {scores[1]:.3f}")

_, plain, bayesian = models.values()
print(f"\n{plain.summary()}\n")
print(plain.spells(pointwise=True).query("regime == 0").to_string(index=False), end="\n\n")
print(plain.forecast(4).join(plain.forecast_regimes(4)).round(2))

figure, axes = plt.subplots(4, figsize=(8, 11), layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=False):
    plot_regimes(model, reference=OFFICIAL, reference_label="NBER recession", ax=ax).set_title(name)
plot_error_density(bayesian, ax=axes[3]).set_title("The last model's errors")
figure.savefig("recessions.png", dpi=150)
