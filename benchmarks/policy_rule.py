"""Interest rate rules and a Phillips curve whose truth is known."""

import numpy as np
import pandas as pd
from scipy import signal

from tvpest import LinearIV
from tvpest.datasets import load_us_macro

LAGS = [f"inflation_lag{lag}" for lag in range(1, 5)]
RULE_ROLES = {"endog": ["inflation"], "instruments": LAGS}


def us_regressors():
    """Inflation, its lags and an output gap for 1960–2007, and the real rule's volatility."""
    macro = load_us_macro()
    output = 100 * np.log(macro["realgdp"])
    gap = output - np.polyval(np.polyfit(range(len(output)), output, 2), range(len(output)))
    lags = {name: macro["infl"].shift(lag) for lag, name in enumerate(LAGS, 1)}
    X = pd.DataFrame({"inflation": macro["infl"], "gap": gap, **lags})
    X = X.assign(lagged_rate=macro["tbilrate"].shift())["1960":"2007"]
    residuals = LinearIV(**RULE_ROLES).fit(X, macro["tbilrate"]["1960":"2007"]).residuals_
    return X, np.sqrt((residuals**2).rolling(13, center=True, min_periods=1).mean()).bfill()


def draw_rule(seed, us, responses=(0.3, 0.3), volatile=True):
    """A rule with 0.8 on the lagged rate and 0.1 on the gap. Its response changes after 1979."""
    X, volatility = us
    volatility = volatility if volatile else np.sqrt(np.mean(volatility**2))
    shocks = volatility * np.random.default_rng(seed).standard_normal(len(X))
    response = np.where(X.index.year < 1980, *responses)
    pushes = 0.2 + response * X["inflation"] + 0.1 * X["gap"] + shocks
    rate = pd.Series(signal.lfilter([1], [1, -0.8], pushes, zi=[0.8 * 3.0])[0], X.index)
    return X.assign(lagged_rate=rate.shift()), rate


def draw_phillips_curve(seed, n=1000, forward=0.6, backward=0.35, slope=0.3):
    """A hybrid curve, solved under rational expectations, with an AR(2) gap."""
    rng, gap_ar = np.random.default_rng(seed), np.array([[1.2, -0.4], [1, 0]])
    root = (1 - np.sqrt(1 - 4 * forward * backward)) / (2 * forward)
    discount, (news, cost) = forward / (1 - forward * root), rng.standard_normal((2, n + 104))
    gap = signal.lfilter([1], [1, *-gap_ar[0]], news)
    weights = np.linalg.inv(np.eye(2) - discount * gap_ar)[0] * slope * discount / forward
    pushes = signal.lfilter(weights, [1], gap) + 0.5 * discount / forward * cost
    inflation, gap = pd.Series(signal.lfilter([1], [1, -root], pushes)), pd.Series(gap)
    X = pd.DataFrame({"expected": inflation.shift(-1), "lag": inflation.shift(), "gap": gap})
    X = X.assign(z1=gap.shift(), z2=gap.shift(2), z3=inflation.shift(2))
    return X[103:-1].reset_index(drop=True), inflation[103:-1].reset_index(drop=True)
