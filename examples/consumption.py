"""
How much does US consumption growth follow income growth, over time?
====================================================================

This is equation 15 of Blasques and Stegehuis (2024). Their instrument, the Federal Reserve
staff's forecast of income, is not public. Growth rates lagged at least twice stand in for it,
and they are weak. Consumption here includes durable goods.
"""

import warnings

import numpy as np
from matplotlib import pyplot as plt

from tvpest import IVScoreFilter, LaggedRegressor
from tvpest.datasets import load_us_macro
from tvpest.exceptions import TvpestWarning
from tvpest.plotting import plot_forecast, plot_path

warnings.simplefilter("ignore", TvpestWarning)  # the summary repeats them

macro = load_us_macro()
per_head = macro[["realcons", "realdpi"]].div(macro["pop"], axis=0)
growth = (400 * np.log(per_head).diff()).set_axis(["consumption", "income"], axis=1)
X, y = growth[["income"]], growth["consumption"]

earlier = {"income": [2, 3, 4], "y": [2, 3, 4]}
model = LaggedRegressor(IVScoreFilter(endog=["income"]), instrument_lags=earlier).fit(X, y)
plain = LaggedRegressor(IVScoreFilter(time_varying=["income"])).fit(X, y)
print(model.summary())
print(
    f"\nThe instruments are weak: the first-stage F is "
    f"{model.first_stage_tests_['income'].statistic:.1f}, where 10 is the usual minimum.\n"
    "The path may be biased and its band too narrow, so do not read it as a causal effect."
)

figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), layout="constrained")
plot_path(model, "income", label="With weak instruments, and 95% band", ax=top)
plot_path(plain, "income", label="Without instruments", bands=False, ax=top)
top.set_title("The response of consumption growth to income growth")
plot_forecast(model.fit(X[:-8], y[:-8]), X=X[-8:], ax=bottom)
bottom.plot(y.index[-8:].to_timestamp(), y[-8:], "o", color="0.25", markersize=3, label="Outcome")
bottom.legend(frameon=False)
bottom.set(title="Consumption growth, forecast given income", ylabel="Per cent a year")
figure.savefig("consumption.png", dpi=120)
print("\nSaved consumption.png")
