"""
Is the US real interest rate stable? If not, did it break, switch or drift?
===========================================================================

The three tell much the same story of the past. They differ in what they expect next, so the last
step compares their forecasts.
"""

import warnings

import pandas as pd
from matplotlib import pyplot as plt

from tvpest import MarkovSwitchingRegression, StructuralBreaks, TVPRegression, stability
from tvpest.datasets import load_us_macro
from tvpest.exceptions import BoundaryWarning
from tvpest.model_selection import forecast_errors, rolling_forecast
from tvpest.plotting import plot_breaks, plot_path, plot_stability

rate = load_us_macro()["realint"].dropna()

warnings.simplefilter("ignore", BoundaryWarning)  # some moves between regimes never happen

print("1. Is the mean stable? These are p-values.\n")
tests = [stability.sup_wald, stability.mean_wald, stability.exp_wald, stability.nyblom]
pvalues = {
    cov: {test.__name__: test(rate, cov=cov).pvalue for test in tests}
    for cov in ("unadjusted", "hac")
}
print(pd.DataFrame(pvalues).round(3))
print(
    "\nThe rate is far from noise around one mean. But to a test for a single break, several\n"
    "that undo each other look like autocorrelation, so the HAC tests settle nothing."
)

print("\n2. Breaks\n")
breaks = StructuralBreaks("lwz", trim=0.1, cov="hac").fit(rate)
print(breaks.spells().round({"intercept": 2, "sigma": 2}), breaks.break_intervals(), sep="\n\n")

print("\n3. Regimes that recur\n")
regimes = MarkovSwitchingRegression(n_regimes=3, volatility="constant").fit(rate)
print("Means:", regimes.regime_intercept_.round(2))

print("\n4. Drift\n")
drift = TVPRegression().fit(rate)
print(f"The level moves by {drift.state_variance_['intercept'] ** 0.5:.2f} points a quarter.")

print(
    "\n5. Forecasts from 1985 on, each from the data up to its origin (root mean squared error)\n"
)
rivals = {"constant": StructuralBreaks(0), "breaks": breaks, "regimes": regimes, "drift": drift}
errors = {
    name: forecast_errors(
        rolling_forecast(model, None, rate, start="1984Q4", horizons=[1, 4, 12], refit_every=2)
    )["rmse"]
    for name, model in rivals.items()
}
print(pd.DataFrame(errors).round(2))

figure, (top, middle, bottom) = plt.subplots(3, figsize=(8, 9), sharex=True, layout="constrained")
plot_stability(stability.sup_wald(rate), ax=top).set_title(
    "A test for one break in the real rate's mean"
)
plot_breaks(breaks, ax=middle).set(title="Breaks", ylabel="Per cent a year")
plot_path(regimes, "intercept", smoothed=True, bands=False, label="Regimes", ax=bottom)
plot_path(drift, smoothed=True, label="Drift", ax=bottom).set_title("The smoothed mean")
figure.savefig("is_it_stable.png", dpi=120)
print("\nSaved is_it_stable.png")
