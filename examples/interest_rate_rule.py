"""
How strongly have US interest rates responded to inflation, over time?
======================================================================

The bill rate is regressed on inflation and last quarter's unemployment. Inflation responds to
the same shocks as the rate does, so its four lags serve as instruments.
"""

import warnings

import pandas as pd
from matplotlib import pyplot as plt
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tvpest import GaMMRegressor, IVScoreFilter
from tvpest.datasets import load_us_macro
from tvpest.exceptions import BoundaryWarning
from tvpest.model_selection import diebold_mariano, forecast_errors, rolling_forecast
from tvpest.plotting import plot_path

# Some short windows find no time variation. The summaries still say so where it matters.
warnings.simplefilter("ignore", BoundaryWarning)


def heading(text):
    print(f"\n\n# {text}\n")


macro = load_us_macro()
lags = {f"inflation_lag{lag}": macro["infl"].shift(lag) for lag in range(1, 5)}
X = pd.DataFrame({"inflation": macro["infl"], "unemployment": macro["unemp"].shift(), **lags})
rate = macro["tbilrate"]
roles = {"endog": ["inflation"], "instruments": list(lags)}

heading("The IV score filter, in a pipeline that measures unemployment from 6 per cent")
# Inflation's slope moves, so it is left as it is: centring it would change the model.
from_six = FunctionTransformer(lambda X: X.assign(unemployment=X["unemployment"] - 6))
score_filter = make_pipeline(from_six, IVScoreFilter(**roles)).fit(X, rate)
print(score_filter[-1].summary())
print(f"\n{score_filter[-1].time_variation_test()}")

heading("GaMM, with ewma_lambda chosen out of sample")
search = GridSearchCV(
    GaMMRegressor(**roles, time_varying=["inflation"]),
    {"ewma_lambda": [0.95, 0.98, 0.99, 1.0]},
    cv=TimeSeriesSplit(3, test_size=20),
).fit(X, rate)
scores = pd.DataFrame(search.cv_results_)[["param_ewma_lambda", "mean_test_score"]]
print(scores.round(3).to_string(index=False, header=["ewma_lambda", "score"]), end="\n\n")
gamm = search.best_estimator_
print(gamm.summary())

heading("The same question, with last quarter's rate as a regressor")
X_lagged = X.assign(lagged_rate=rate.shift())
with_lag = IVScoreFilter(**roles).fit(X_lagged, rate)
print(with_lag.summary())

heading("The mean response to inflation, by era")
constant = GaMMRegressor(**roles, time_varying=[]).fit(X, rate)
models = {"IV score": score_filter[-1], "GaMM": gamm, "constant": constant, "with lag": with_lag}
paths = pd.DataFrame({name: model.filter()["inflation"] for name, model in models.items()})
eras = [("1971", "1979"), ("1981", "1986"), ("2002", "2005")]
print(pd.DataFrame({f"{a}-{b}": paths[a:b].mean() for a, b in eras}).round(2))

heading("Forecasts of next quarter's rate given its inflation, from 1990Q1")
contenders = {
    "IV score": (score_filter, X),
    "GaMM": (search, X),  # the search is repeated inside each window
    "constant": (constant, X),
    "constant with lag": (constant, X_lagged),
}
forecasts = {
    name: rolling_forecast(model, columns, rate, start="1989Q4", refit_every=4)
    for name, (model, columns) in contenders.items()
}
table = forecast_errors(forecasts).loc[1]
table["p-value against constant"] = [
    diebold_mariano(forecasts[name], forecasts["constant"]).pvalue for name in table.index
]
print(table.round(3))
print(
    "\nA moving response forecasts better than a constant one. But its errors are autocorrelated,\n"
    "and a constant rule with the lagged rate does better still and leaves no movement to find.\n"
    "What looks like a changing response may be only a rate that adjusts slowly."
)

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
plot_path(score_filter, label="IV score filter, with 95% band", ax=top)
top.axhline(constant.params_["inflation"], color="0.3", linestyle="--", label="Constant (2SLS)")
plot_path(gamm, label="GaMM", ax=top)
top.set(title="The bill rate's response to inflation", ylabel="Points per point of inflation")
plot_path(with_lag, "inflation", label="IV score filter, with 95% band", ax=bottom)
bottom.set(title="Its response within the quarter, given the lagged rate", ylim=top.get_ylim())
figure.savefig("interest_rate_rule.png", dpi=120)
print("\nSaved interest_rate_rule.png")
