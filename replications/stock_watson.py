"""Stock and Watson (2008), lecture 6: break dates, and a mean that drifts."""

import numpy as np
import pandas as pd
from scipy import optimize

from replications.data import read_dated, read_reference
from replications.montecarlo import Estimate, Run, quantile
from replications.results import Chart, Results, Table, panels
from tvpest import StructuralBreaks, TVPRegression
from tvpest.breaks._fit.dates import exceedance
from tvpest.stability import sup_wald
from tvpest.statespace._tvp.fit.median_unbiased import STATISTICS, lookup_table

#: The grid on which the lecture's G(υ) = |υ| + 2W(υ) is simulated, to each side of zero.
STEP, REACH = 0.01, 100
#: Stock and Watson's (1998) names for the statistics.
SHORT_NAMES = {"nyblom": "L", "mean_wald": "MW", "exp_wald": "EW", "sup_wald": "QLR"}


def date_quantiles(run: Run) -> Results:
    """The table of quantiles for the error in a break's date"""
    batches = run.size(100, 1)
    errors = np.concatenate(run.repeat(_distances_to_minimum, batches))
    steps = np.array([1.0, 4.0])  # the mean and the variance of G's change per unit of υ

    def closed_form(probability: float) -> float:
        return optimize.brentq(
            lambda c: 1 - 2 * exceedance(c, steps, steps) - probability, 0, REACH
        )

    rows = {
        f"{probability:.0%}": {
            "": closed_form(probability),
            "Simulated": quantile(errors, probability),
        }
        for probability in (0.5, 0.67, 0.8, 0.9, 0.95, 0.99)
    }
    caption = (
        "The bound that holds the date's scaled error with each probability. The last column is "
        f"from {len(errors):,} random walks."
    )
    yield Table("quantiles", caption, rows, 2)


def great_moderation(run: Run) -> Results:
    """The break in the variance of US growth"""
    growth = read_dated("us_real_gdp_quarterly_v2019.csv")["growth"]
    lags = pd.DataFrame({f"lag{i}": growth.shift(i) for i in range(1, 5)})
    rows: dict[str, dict[str, float | str]] = {}
    for first, last in [("1960", "2001"), ("1947", "2019")]:
        X, y = lags[first:last], growth[first:last]
        model = StructuralBreaks(1, target="variance").fit(X, y)
        ends = model.break_intervals(0.67, method="bai").iloc[0]
        found: dict[str, float | str] = {
            "p-value for a break in the coefficients": sup_wald(X, y, cov="robust").pvalue,
            "p-value for a break in the variance": sup_wald(X, y, target="variance").pvalue,
            "Its date": str(model.break_dates_[0]),
            "Its 67% interval": f"{ends['lower_date']} to {ends['upper_date']}",
        }
        for name, value in found.items():
            rows.setdefault(name, {})[f"{first} to {last}"] = value
    yield Table("break", "An AR(4) for US growth.", rows, 2)


def drift(run: Run) -> Results:
    """The median-unbiased estimate of the drift in US growth, with its figure"""
    growth = read_dated("sw1998_gdp_growth_quarterly.csv").iloc[:, 0]
    theirs = read_reference("sw1998_table3_lookup.csv", index_col=0)
    rows: dict[str, dict[str, float | Estimate]] = {}
    for order in (1, 4):
        model = TVPRegression(method="median_unbiased", ar_order=order).fit(growth)
        size, step = _drift_size(model), model.state_variance_["intercept"] ** 0.5
        ml = TVPRegression(ar_order=order).fit(growth)
        per_unit = step / size.value
        found = {
            "λ": size,
            "The errors' long-run s.d.": per_unit * len(growth),
            "A step's s.d.": Estimate(*np.multiply(size, per_unit)),
            "The s.d. of the change over the sample": Estimate(
                *np.multiply(size, per_unit * len(growth) ** 0.5)
            ),
            "A step's s.d. by maximum likelihood": ml.state_variance_["intercept"] ** 0.5,
        }
        for name, value in found.items():
            rows.setdefault(name, {})[f"AR({order}) errors"] = value
    yield Table("example", "The drift in US growth per head, 1947 to 1995.", rows, 2)

    figure, ax = panels(1, 1, 3)
    ax.plot(growth.to_timestamp(), color="0.7", linewidth=0.8, label="Growth per head")
    ax.plot(model.smooth()["intercept"].to_timestamp(), label="Its smoothed mean")
    ax.set(title="US growth and its drifting mean, with AR(4) errors", ylabel="Per cent a year")
    ax.legend(frameon=False, ncols=2)
    yield Chart("mean", figure)

    rows = {}
    for statistic, kind in STATISTICS.items():
        model.set_params(statistic=statistic).fit(growth)
        lambdas, table = lookup_table(kind, 500, 1)
        medians = np.interp(theirs.index, lambdas, np.median(table, axis=0))
        assert model.stability_test_ is not None
        ratios = medians / theirs[SHORT_NAMES[statistic]]
        rows[f"`{statistic}`"] = {
            "Statistic": model.stability_test_.statistic,
            "λ": _drift_size(model),
            "Least ratio": ratios.min(),
            "Greatest ratio": ratios.max(),
        }
    caption = (
        "Table 4 of Stock and Watson (1998), with AR(4) errors. The ratios are of our simulated "
        "medians to those of their Table 3, over λ from 0 to 30."
    )
    yield Table("statistics", caption, rows, 2)


def _distances_to_minimum(seed: int, count: int = 200) -> np.ndarray:
    shocks = np.random.default_rng(seed).standard_normal((count, 2, round(REACH / STEP)))
    walks = np.cumsum(STEP + 2 * np.sqrt(STEP) * shocks, axis=2)
    return STEP * (1 + walks.min(axis=1).argmin(axis=1))


def _drift_size(model: TVPRegression) -> Estimate:
    """λ is where a simulated probability is one half. From 10,000 draws, its error is 0.005."""
    lower, upper = model.conf_int(2 * 0.005).loc["lambda"]
    return Estimate(model.params_["lambda"], (upper - lower) / 2)
