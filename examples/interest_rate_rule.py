"""
Has the response of US interest rates to inflation changed?
===========================================================

The bill rate is regressed on inflation and last quarter's unemployment. Inflation responds to
the same shocks as the rate does, so its four lags serve as instruments. A first fit finds a large
movement. It does not survive a model of the rate's own inertia and volatility.
"""

import warnings

import pandas as pd
from matplotlib import pyplot as plt
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tvpest import IVScoreFilter, LaggedRegressor, LinearIV, TVPRegression
from tvpest.datasets import load_us_macro
from tvpest.exceptions import TvpestWarning
from tvpest.model_selection import diebold_mariano, forecast_errors, log_score, rolling_forecast
from tvpest.plotting import plot_path

warnings.simplefilter("ignore", TvpestWarning)  # the summaries repeat them


def heading(text):
    print(f"\n\n# {text}\n")


macro = load_us_macro()
X = macro[["infl", "unemp"]].set_axis(["inflation", "unemployment"], axis=1)
rate, roles = macro["tbilrate"], {"endog": ["inflation"]}


def with_lags(model, y_lags=2):
    lags = {"x_lags": {"unemployment": 1}, "instrument_lags": {"inflation": 4}}
    return LaggedRegressor(model, y_lags=y_lags, **lags)


heading("A first fit, which warns that its movement may not be there")
first = with_lags(IVScoreFilter(**roles), y_lags=0).fit(X, rate)
print(first.summary())

heading("With two lags of the rate, GARCH and Student-t errors, in a pipeline")
# Inflation's slope moves, so it is left as it is: centring it would change the model.
from_six = FunctionTransformer(lambda X: X.assign(unemployment=X["unemployment"] - 6))
errors = {"volatility": "garch", "distribution": "t"}
rule = make_pipeline(from_six, with_lags(IVScoreFilter(**roles, **errors))).fit(X, rate)
print(rule[-1].summary())
print(f"\n{(test := rule[-1].time_variation_test())}")

heading("A Kalman filter, with the size of the drift chosen out of sample")
search = GridSearchCV(
    with_lags(TVPRegression(**roles, **errors, time_varying=["inflation"])),
    {"estimator__drift": [0, 5, 10, 20, 40]},
    cv=TimeSeriesSplit(3, test_size=30),
    scoring=log_score,
).fit(X, rate)
scores = pd.DataFrame(search.cv_results_)[["param_estimator__drift", "mean_test_score"]]
print(scores.round(3).to_string(index=False, header=["drift", "log score"]))

heading("Forecasts of next quarter's rate given its inflation, from 1990Q1")
contenders = {
    "moving, no lags": first,
    "moving": rule,
    "constant": with_lags(IVScoreFilter(**roles, **errors, time_varying=[])),
    "two-stage least squares": with_lags(LinearIV(**roles)),
}
forecasts = {
    name: rolling_forecast(model, X, rate, start="1989Q4", refit_every=4, conditional=True)
    for name, model in contenders.items()
}
table = forecast_errors(forecasts).loc[1]
table["p-value against constant"] = [
    diebold_mariano(forecasts[name], forecasts["constant"]).pvalue for name in table.index
]
print(table.round(3))
verdict = "has changed" if test.pvalue < 0.05 else "shows no sign of change"
print(f"\nGiven the rate's own lags, its response to inflation {verdict} (p = {test.pvalue:.2f}).")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
plot_path(
    first, bands=first.confidence_bands(n_boot=200), label="IV score filter, with 95% band", ax=top
)
top.set(title="The bill rate's response to inflation, with no lags", ylabel="Points per point")
bands = rule[-1].confidence_bands(n_boot=200)
plot_path(rule, "inflation", bands=bands, label="IV score filter, with 95% band", ax=bottom)
bottom.set(title="Its response within the quarter, given its lags and volatility")
bottom.set(ylabel="Points per point")
figure.savefig("interest_rate_rule.png", dpi=120)
print("\nSaved interest_rate_rule.png")
