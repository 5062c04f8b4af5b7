"""Hwu (2018), section 2.4: four models of the trend in US core inflation."""

from typing import Any

import pandas as pd

from replications.data import core_inflation
from replications.montecarlo import Run
from replications.results import Chart, Results, Table, panels
from tvpest import UCSV, UCInflation
from tvpest.datasets import make_uc_inflation

MODELS = (1, 2, 3, 4)
LABELS = {
    "trend": "Trend inflation",
    "trend_volatility": "The trend's volatility",
    "gap_volatility": "The gap's volatility",
    "persistence": "The gap's persistence",
}
#: For each chart: the dissertation's figures, the fits, and the columns of their paths.
CHARTS = {
    "benchmarks": ("2.1 to 2.4", ["UCSV", "Model 1", "Model 2"], list(LABELS)[:3]),
    "persistent": ("2.5 to 2.7", ["Model 3", "Model 4"], list(LABELS)),
    "uncorrelated": (
        "2.8 and 2.9",
        ["Model 3, ρ = 0", "Model 4, ρ = 0"],
        ["trend", "persistence"],
    ),
}


def estimates(run: Run) -> Results:
    """Table 2.1: the four models' estimates, and the likelihood's other optima"""
    y = core_inflation(2016)
    fits = {f"Model {model}": _from_published(model, y) for model in MODELS}
    order = fits["Model 4"].params_.index
    rows = _by_name({name: fit.params_ for name, fit in fits.items()}, order)
    rows["Log likelihood"] = {name: fit.log_likelihood_ for name, fit in fits.items()}
    yield Table("parameters", "Table 2.1: estimates, from the published ones as a start.", rows)
    rows = _by_name({name: fit.std_errors_ for name, fit in fits.items()}, order)
    yield Table("standard_errors", "Table 2.1: their standard errors.", rows)

    n_init = run.size(200, 2)
    searches: dict[str, dict[str, Any]] = {
        "Default": {},
        '`optimum="highest"`': {"optimum": "highest"},
        f"The same with `n_init={n_init}`": {"optimum": "highest", "n_init": n_init},
        "`rho` fixed at 0": {"fixed_params": {"rho": 0}},
    }
    rows = {name: {} for name in searches}
    for name, settings in searches.items():
        for model in MODELS:
            fit = UCInflation(model=model, **_search(run) | settings).fit(y)
            rho = f" ({fit.params_['rho']:.2f})" if "rho" in fit.params_ else ""
            rows[name][f"Model {model}"] = f"{fit.log_likelihood_:.2f}{rho}"
    yield Table("optima", "The log likelihood, and `rho`, when the search starts afresh.", rows)

    values = [-0.9, -0.5, 0, 0.5, 0.9][:: run.size(1, 4)]
    profile = UCInflation(**_search(run)).fit(y).profile_likelihood("rho", values)
    heights = {f"ρ = {rho:g}": value for rho, value in profile["log_likelihood"].items()}
    yield Table("profile", "Model 4's profile likelihood.", {"Log likelihood": heights}, 2)


def paths(run: Run) -> Results:
    """Figures 2.1 to 2.9: filtered trends, volatilities and persistence"""
    y = core_inflation(2016)
    fits = {"UCSV": UCSV(random_state=0).fit(y)}
    fits |= {f"Model {model}": _from_published(model, y) for model in MODELS}
    for model in (3, 4):
        restricted = UCInflation(model=model, fixed_params={"rho": 0}, **_search(run))
        fits[f"Model {model}, ρ = 0"] = restricted.fit(y)
    found = {name: fit.filter() for name, fit in fits.items()}
    rows = {name: _describe(path, found["Model 1"]) for name, path in found.items()}
    yield Table("summary", "Figures 2.1 to 2.9: summaries of the filtered paths.", rows, 2)

    for stem, (numbers, names, columns) in CHARTS.items():
        figure, axes = panels(len(columns), 1, 1.7, sharex=True)
        axes[0].plot(y.to_timestamp(), color="0.75", linewidth=0.8, label="Inflation")
        for ax, column in zip(axes, columns, strict=True):
            for name in names:
                ax.plot(found[name][column].to_timestamp(), linewidth=1, label=name)
            ax.set_title(LABELS[column], size="medium")
        axes[0].legend(frameon=False, ncols=2)
        figure.suptitle(f"Figures {numbers}")
        yield Chart(stem, figure)


def _from_published(model: int, y: pd.Series) -> UCInflation:
    return UCInflation(model=model, start_params=make_uc_inflation(model).params).fit(y)


def _search(run: Run) -> dict[str, Any]:
    return {"n_init": 2 if run.quick else None, "n_jobs": run.jobs}


def _by_name(columns: dict[str, pd.Series], order: pd.Index) -> dict[str, dict[str, Any]]:
    return {
        f"`{name}`": {column: values[name] for column, values in columns.items() if name in values}
        for name in order
    }


def _describe(path: pd.DataFrame, benchmark: pd.DataFrame) -> dict[str, float]:
    seventies = path["1970":"1979Q4"].mean()
    found = {
        "S.d. of the trend's changes": path["trend"].diff().std(),
        "Mean distance from Model 1's trend": (path["trend"] - benchmark["trend"]).abs().mean(),
        "Trend volatility, 1970s": seventies["trend_volatility"],
        "Gap volatility, 1970s": seventies["gap_volatility"],
    }
    if "persistence" in path:
        found["Persistence, 1970s"] = seventies["persistence"]
        found["Persistence since 1990"] = path["persistence"]["1990":].mean()
    return found
