"""Blasques and Stegehuis (2024): the score filter with and without an instrument."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter, YearLocator

from replications.data import read_dated, read_reference
from replications.montecarlo import Run, mean, means, sd
from replications.results import Chart, Results, Table, panels
from tvpest import IVScoreFilter, LinearIV
from tvpest.datasets import make_iv_score

ROLES: dict[str, Any] = {"endog": ["x"], "instruments": ["z"]}
DESIGNS = {
    2: "a break",
    3: "a random walk",
    4: "an invalid instrument",
    5: "a large error variance",
    6: "outliers",
}
COLOURS = {"IV-score": "C0", "Score": "C1", "IV": "C2", "OLS": "C3"}
#: The true paths take seeds from here on, and so share no shocks with the samples.
PATH_SEEDS = 1_000_000


def simulation(run: Run) -> Results:
    """Table 1 and Figures 1 and 2: an endogenous slope that follows an AR(1)"""
    n_paths, each = run.size(100, 2), run.size(10, 2)
    draws = run.replicate(_estimates, n_paths * each, each)
    by_path = draws.groupby(draws.index // each).mean()
    rows = {
        name: {"": mean(path), "S.d. between paths": sd(path)} for name, path in by_path.items()
    }
    caption = f"Table 1: mean estimates over {n_paths} true paths, with {each} samples of each."
    yield Table("estimates", caption, rows)

    truth, medians = _true_path(1, 0), _median(run.repeat(_paths, run.size(200, 3), 1))
    figure, (left, right) = panels(1, 2, 3.2, width_ratios=[2, 1])
    _draw_paths(left, truth, medians, "Figure 1: median paths")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    for name in ("IV-score", "Score"):
        right.plot(truth, medians[name], ".", color=COLOURS[name], markersize=2)
    right.axline((0, 0), slope=1, color="black", linewidth=0.8)
    right.set(title="Figure 2: against the truth", xlabel="True slope", ylabel="Median estimate")
    yield Chart("paths", figure)


def robustness(run: Run) -> Results:
    """Figures 6 to 10: breaks, a random walk, a bad instrument, noise and outliers"""
    figure, axes = panels(3, 2, 2.2)
    rows, count = {}, run.size(200, 3)
    for ax, (design, name) in zip(axes.flat, DESIGNS.items(), strict=False):
        paths = run.repeat(_paths, count, design)
        truth = _true_path(design, 0)
        _draw_paths(ax, truth, _median(paths), f"Figure {design + 4}: {name}")
        errors = pd.DataFrame(path.sub(truth, axis=0).mean() for path in paths)
        rows[f"Figure {design + 4}: {name}"] = means(errors)
    axes[-1, -1].axis("off")
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    caption = f"Figures 6 to 10: the slope's mean error, over {count} samples of one true path."
    yield Table("bias", caption, rows)
    yield Chart("paths", figure)


def consumption(run: Run) -> Results:
    """Figures 3 and 4: consumption's response to income, with lags for the paper's instrument"""
    levels = read_dated("us_consumption_income_quarterly_v2016.csv")
    growth = (400 * np.log(levels).diff()).set_axis(["y", "x"], axis=1)
    lags = pd.concat([growth.shift(lag).add_suffix(f"_lag{lag}") for lag in (2, 3, 4)], axis=1)
    data = growth.assign(y_lag1=growth["y"].shift()).join(lags)["1978":"2010Q4"]
    X, y = data.drop(columns="y"), data["y"]
    roles: dict[str, Any] = ROLES | {"instruments": list(lags)}
    fits = {
        "OLS": LinearIV().fit(X[["x", "y_lag1"]], y),
        "IV": LinearIV(**roles).fit(X, y),
        "Score": IVScoreFilter(time_varying=["x"]).fit(X[["x", "y_lag1"]], y),
        "IV-score": IVScoreFilter(**roles).fit(X, y),
    }
    paths = _slopes(fits, y.index)
    rows = {f"{name}: mean response": path.mean() for name, path in paths.items()}
    rows |= {f"{name}: gain": fits[name].params_["gain[x]"] for name in ("Score", "IV-score")}
    rows["IV-score: τ"] = fits["IV-score"].params_["control[x]"]
    rows["IV: p-value for exogeneity"] = fits["IV"].endogeneity_test_.pvalue
    rows["IV: first-stage F"] = fits["IV"].first_stage_tests_["x"].statistic
    caption = "Figure 3, with growth rates lagged two to four quarters as the instruments."
    yield Table("response", caption, {name: {"": value} for name, value in rows.items()})

    band = _band(fits["IV-score"], run).to_timestamp()
    figure, axes = panels(1, 2, 3.2, width_ratios=[2, 1], sharey=True)
    spans = {"Figure 3, with weak instruments": "1978", "Figure 4: the crisis": "2007"}
    for ax, (title, first) in zip(axes, spans.items(), strict=True):
        shown = band[first:]
        ax.fill_between(shown.index, shown["lower"], shown["upper"], color="0.88", label="90% band")
        _draw_paths(ax, None, paths.to_timestamp()[first:], title)
        ax.set_xlabel("")
    axes[1].xaxis.set_major_locator(YearLocator())
    axes[1].xaxis.set_major_formatter(DateFormatter("%Y"))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    yield Chart("paths", figure)


def fish(run: Run) -> Results:
    """Figure 5: the price elasticity of demand at the Fulton fish market"""
    data = read_reference("fulton_fish_daily.csv").rename(columns={"log_price": "x", "stormy": "z"})
    fits = _fit_all(data[["x", "z"]], data["log_quantity"], intercept=True)
    paths = _slopes(fits, data.index)
    band = _band(fits["IV-score"], run)
    figure, ax = panels(1, 1, 3.2)
    ax.fill_between(band.index, band["lower"], band["upper"], color="0.88", label="90% band")
    _draw_paths(ax, None, paths, "Figure 5: the price elasticity of demand for whiting")
    ax.set_xlabel("Trading day")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)

    static = LinearIV(**ROLES, cov="unadjusted").fit(data[["x", "z"]], data["log_quantity"])
    rows = {f"{name}: mean elasticity": path.mean() for name, path in paths.items()}
    rows["IV: standard error"] = static.std_errors_["x"]
    rows |= {f"{name}: gain": fits[name].params_["gain[x]"] for name in ("IV-score", "Score")}
    yield Table("elasticity", "Figure 5.", {name: {"": value} for name, value in rows.items()})
    yield Chart("paths", figure)


def _true_path(design: int, which: int) -> pd.Series:
    return make_iv_score(design, random_state=PATH_SEEDS + which).path["x"]


def _sample(seed: int, design: int, truth: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """The paper draws the slope's path once, and all else anew for each sample."""
    data = make_iv_score(design, random_state=seed)
    return data.X, data.y + (truth - data.path["x"]) * data.X["x"]


def _fit_all(X: pd.DataFrame, y: pd.Series, intercept: bool = False) -> dict:
    return {
        "OLS": LinearIV().fit(X[["x"]], y),
        "IV": LinearIV(**ROLES).fit(X, y),
        "Score": IVScoreFilter(fit_intercept=intercept).fit(X[["x"]], y),
        "IV-score": IVScoreFilter(**ROLES, fit_intercept=intercept).fit(X, y),
    }


def _slopes(fits: dict, index: pd.Index) -> pd.DataFrame:
    slopes = {
        name: fit.params_["x"] if isinstance(fit, LinearIV) else fit.filter()["x"]
        for name, fit in fits.items()
    }
    return pd.DataFrame(slopes, index)


def _band(model: IVScoreFilter, run: Run) -> pd.DataFrame:
    """The paper's band, which allows only for error in the parameters."""
    bands = model.confidence_bands(0.9, run.size(500, 20), tracking_error=False, n_jobs=run.jobs)
    return bands["x"]


def _estimates(seed: int, each: int) -> dict[str, float]:
    """In the paper's symbols."""
    truth = _true_path(1, seed // each)
    X, y = _sample(seed, 1, truth)
    fits = _fit_all(X, y)
    errors = _slopes(fits, y.index).sub(truth, axis=0)
    row: dict[str, float] = {}
    for name, fit in fits.items():
        params = fit.params_
        if isinstance(fit, LinearIV):
            found = {"b₀": params["intercept"], "b₁": params["x"]}
        else:
            variance = params["error_scale"] ** 2
            found = {
                "ω": params["x"] * (1 - params["persistence[x]"]),
                "α": params["gain[x]"] * variance / np.mean(X["x"] ** 2),
                "γ": params["persistence[x]"],
                "β₀": fit.initial_coef_["x"],
                "σ²": variance,
            }
        if name == "IV":
            first_stage = LinearIV().fit(X[["z"]], X["x"])
            found["τ"] = np.polyfit(first_stage.residuals_, fit.residuals_, 1)[0]
        elif name == "IV-score":
            found["τ"] = params["control[x]"]
        found["MSE"] = np.mean(errors[name] ** 2)
        row |= {f"{name} {symbol}": value for symbol, value in found.items()}
    return row


def _paths(seed: int, design: int) -> pd.DataFrame:
    X, y = _sample(seed, design, _true_path(design, 0))
    return _slopes(_fit_all(X, y), y.index)


def _median(paths: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(paths).groupby(level=0).median()


def _draw_paths(ax: Axes, truth: pd.Series | None, paths: pd.DataFrame, title: str) -> None:
    if truth is not None:
        ax.plot(truth, color="black", linewidth=0.8, label="Truth")
    for name, colour in COLOURS.items():
        style = "--" if name in ("IV", "OLS") else "-"
        ax.plot(paths[name], style, color=colour, linewidth=1, label=name)
    ax.set(title=title, xlabel="Period", ylabel="Slope")
