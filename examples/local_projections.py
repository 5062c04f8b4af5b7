"""
Has unemployment's response to the interest rate changed?
=========================================================

A local projection regresses unemployment h quarters on upon today's bill rate, given today's
unemployment and inflation and last quarter's values. With a recursive ordering, the rate's
coefficient is the response to a surprise in it. Each horizon has its own path here, as in Inoue,
Rossi and Wang (2024).
"""

import pandas as pd
from matplotlib import pyplot as plt

from tvpest import LaggedRegressor, MuellerPetalasRegression
from tvpest.datasets import load_us_macro

macro = load_us_macro()
# The rate's change and its last level span the same lags, and keep the level out of the path.
X = pd.DataFrame(
    {"rise": macro["tbilrate"].diff(), "rate": macro["tbilrate"].shift(), "infl": macro["infl"]}
)
model = LaggedRegressor(
    MuellerPetalasRegression(time_varying=["intercept", "rise_lag1"]),
    y_lags=2,
    x_lags=1,
    strategy="direct",
    max_horizon=12,
).fit(X, macro["unemp"])

# A row is dated by its outcome, so the surprise came h quarters earlier.
responses = {}
for h, fit in model.estimators_.items():
    bands = fit.confidence_bands(0.9, smoothed=True)["rise_lag1"]
    responses[h] = bands.assign(response=fit.smooth()["rise_lag1"]).shift(-h)
responses = pd.concat(responses, names=["horizon", "date"])
print(responses["response"].unstack("horizon").loc[["1970Q1", "1985Q1", "2000Q1"]].round(2))
print("qLL p-values:", *(f"{fit.qll_test_.pvalue:.2f}" for fit in model.estimators_.values()))

figure, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(9, 4), layout="constrained")
for date in ["1970Q1", "1985Q1", "2000Q1"]:
    at_date = responses.xs(pd.Period(date), level="date")
    left.plot(at_date["response"], label=f"A surprise in {date}")
    left.fill_between(at_date.index, at_date["lower"], at_date["upper"], alpha=0.15)
left.set(xlabel="Quarters after", ylabel="Points of unemployment", title="With 90% bands")
left.legend(frameon=False)
by_date = responses.loc[8].to_timestamp()
right.plot(by_date["response"])
right.fill_between(by_date.index, by_date["lower"], by_date["upper"], alpha=0.15)
right.set(xlabel="Date of the surprise", title="After two years")
figure.suptitle("Unemployment's response to a rise of one point in the bill rate")
figure.savefig("local_projections.png", dpi=120)
print("\nSaved local_projections.png")
