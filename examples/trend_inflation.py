"""
What is trend inflation today, how sure can we be, and which model should forecast it?
======================================================================================

The data are quarterly US consumer prices through 2009Q3, so "today" follows the collapse of oil
prices in late 2008.
"""

import warnings

from matplotlib import pyplot as plt

from tvpest import UCSV, AtkesonOhanian, UCInflation
from tvpest.datasets import load_us_macro
from tvpest.exceptions import TvpestWarning
from tvpest.model_selection import diebold_mariano, forecast_errors, rolling_forecast
from tvpest.plotting import plot_decomposition

warnings.simplefilter("ignore", TvpestWarning)  # the summary repeats them

inflation = load_us_macro()["infl"]
hwu, stock_watson = UCInflation(model=4).fit(inflation), UCSV(random_state=0).fit(inflation)
print(hwu.summary(), end="\n\n")
print(hwu.optima_[["log_likelihood", "interior", "phi0", "phi1", "rho"]].head().round(2))

print("\nThe trend in 2009Q3, and mean inflation over the next two years, with 90% intervals:")
for name, model in {"Model 4": hwu, "UCSV": stock_watson}.items():
    trend, band = model.filter()["trend"].iloc[-1], model.confidence_bands(0.9)["trend"].iloc[-1]
    mean, lower, upper = model.forecast(8, level=0.9, target="average").iloc[-1]
    print(
        f"  {name:8} {trend:.1f} ({band['lower']:.1f} to {band['upper']:.1f})"
        f"    {mean:.1f} ({lower:.1f} to {upper:.1f})"
    )

# The first two have nothing to re-estimate, so they are fitted once and then updated.
entrants = {
    "Moving average": (AtkesonOhanian(), 100),
    "UCSV": (UCSV(random_state=0), 100),
    "Model 1": (UCInflation(model=1), 4),
    "Model 4": (UCInflation(model=4), 4),
}
target = {"start": "1989Q4", "horizons": 4, "target": "average", "warm_start": True}
results = {
    name: rolling_forecast(model, None, inflation, refit_every=every, **target)
    for name, (model, every) in entrants.items()
}
print("\nForecasts of the next year's inflation, since 1989:")
print(forecast_errors(results).round(2))
print(diebold_mariano(results["Model 4"], results["UCSV"]))

profile = hwu.profile_likelihood(values=[-1, -0.75, -0.5, 0, 0.5, 0.75, 1])
figure, axes = plt.subplots(3, figsize=(8, 10), layout="constrained")
plot_decomposition(hwu, smoothed=True, ax=axes[0]).set_title("Model 4")
plot_decomposition(stock_watson, smoothed=True, ax=axes[1]).set_title("UCSV")
profile["log_likelihood"].plot(
    ax=axes[2], marker="o", xlabel="rho", title="Model 4's profile log likelihood"
)
figure.savefig("trend_inflation.png", dpi=150)
