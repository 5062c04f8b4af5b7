"""
How much does US consumption growth respond to the real interest rate?
======================================================================

The realised real rate is endogenous, and the usual instruments are lags, which are doubtful. But
the rate was far more volatile in some decades than in others, and the control function of Hwu
(2018) can use that instead. Consumption here includes durable goods.
"""

import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tvpest import ControlFunctionIV, LaggedRegressor, LinearIV
from tvpest.datasets import load_us_macro
from tvpest.exceptions import IdentificationWarning
from tvpest.plotting import plot_bandwidth, plot_volatility

macro = load_us_macro()
growth = 400 * np.log(macro["realcons"] / macro["pop"]).diff()
X = pd.DataFrame({"rate": macro["realint"], "inflation": macro["infl"]})

earlier = {"rate": [2], "inflation": [2], "y": [2]}
linear = LaggedRegressor(
    LinearIV(cov="hac"), y_lags=0, x_lags={"inflation": []}, instrument_lags=earlier
).fit(X, growth)
print(f"With lags as instruments, 2SLS gives {linear.params_['rate']:.2f}.")
print(linear.effective_f_test_, linear.j_test_, linear.confidence_set("ar"), sep="\n")
if linear.j_test_.pvalue < 0.05:
    print("The instruments disagree, so neither the estimate nor the set deserves much trust.")

# With its own lags among the regressors, what is left of the rate is news, as the method assumes.
X = X[["rate"]]
model = LaggedRegressor(ControlFunctionIV(cov="hac"), y_lags=0, x_lags=[0, 1, 2]).fit(X, growth)
print("\nWith no instrument:\n", model.summary(), sep="\n")

grid = {"estimator__bandwidth": [0.07, 0.1, 0.15, 0.2, 0.3, 0.5]}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", IdentificationWarning)  # the table shows the strength
    search = GridSearchCV(model, grid, cv=TimeSeriesSplit(4, test_size=20)).fit(X, growth)
rows = {
    name: [
        fit.bandwidth_,
        fit.params_["rate"],
        fit.std_errors_["rate"],
        fit.identification_strength_,
    ]
    for name, fit in [("automatic", model), ("searched", search.best_estimator_)]
}
print(
    "",
    pd.DataFrame(rows, ["bandwidth", "response", "std. error", "strength (weak below 5)"]).round(2),
    sep="\n",
)

calm = model.smooth()["volatility[rate]"].rank(pct=True) <= 0.5
spreads = model.residuals_.groupby(calm).std()
print(
    f"\nThe errors' standard deviation is {spreads[True]:.1f} while the rate is calm, and "
    f"{spreads[False]:.1f} otherwise.\nThe further apart those are, the less the estimate can be "
    "trusted."
)

figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), layout="constrained")
plot_volatility(model, ax=top).set(title="The real rate's volatility", ylabel="Per cent a year")
plot_bandwidth(model, ax=bottom).set_title("The response of consumption growth")
figure.savefig("real_rate.png", dpi=120)
print("\nSaved real_rate.png")
