"""Hwu (2018), section 1.6: recessions in US industrial production."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from replications.data import read_dated
from replications.hwu_regimes import draw_probabilities
from replications.montecarlo import Run, means
from replications.results import Chart, Results, Table, panels
from tvpest import MarkovSwitchingRegression

ERRORS = {"Normal": "normal", "Student": "t", "Mixture": "dpm"}
#: Section 1.6.2.
PRIOR = {
    "mean": (2, 0.5**0.5),
    "gap": (1.5, 0.5**0.5),
    "mean_shift": ([-0.5, -1], 0.5**0.5),
    "gap_shift": ([-0.5, -1], 0.5**0.5),
    "narrowing": True,
    "ar": (0.3, 0.5**0.5),
    "variance": (2, 1),
    "variance_ratio": (1, 2),
    "transition": ([0.8, 0.9], [0.2, 0.1]),
    "volatility_transition": (0.9, 0.1),
    "era_transition": ([24.9, 19.9], 0.1),
    "df": (1.5, 0.5),
    "concentration": (1, 2),
    "component_spread": 1,
}
#: Section 1.6.4.
DIFFUSE = PRIOR | {
    "transition": ([0.16, 0.18], [0.04, 0.02]),
    "volatility_transition": (0.18, 0.02),
}


class Posterior(NamedTuple):
    """One run of the sampler."""

    draws: pd.DataFrame
    path: pd.DataFrame
    scores: dict[str, float]


def production(run: Run) -> Results:
    """Tables 1.2 to 1.4 and Figures 1.2 to 1.6: recessions in US industrial production"""
    data, count = read_dated("us_indpro_monthly_v2017.csv", "M").dropna(), run.size(8, 2)
    fits = _runs(data, PRIOR, count, run)
    summaries: dict[str, tuple[str, Callable[[pd.Series], float]]] = {
        "mean": ("posterior means", pd.Series.mean),
        "sd": ("posterior standard deviations", pd.Series.std),
        "median": ("posterior medians", pd.Series.median),
        "lower": ("the lower ends of the shortest 90% intervals", lambda x: shortest(x, 0.9)[0]),
        "upper": ("the upper ends of the shortest 90% intervals", lambda x: shortest(x, 0.9)[1]),
    }
    for stem, (what, summary) in summaries.items():
        caption = f"Tables 1.2 to 1.4: {what}, averaged over {count} runs of the sampler."
        found = {name: [fit.draws.apply(summary) for fit in runs] for name, runs in fits.items()}
        yield Table(stem, caption, _mean_over_runs(found))
    yield Table("fit", "Tables 1.2 to 1.4 and Figure 1.3: the fit.", _scores(fits))

    fewer = run.size(4, 2)
    loose = _runs(data, DIFFUSE, fewer, run)
    yield Table("diffuse", f"Figure 1.6: the diffuse priors, in {fewer} runs.", _scores(loose))
    ours = _runs(data, None, fewer, run)
    yield Table("default", f"Our default priors, in {fewer} runs.", _scores(ours))

    recessions = data["usrec"].to_timestamp()
    for stem, number, group in [("recessions", 3, fits), ("diffuse_recessions", 6, loose)]:
        figure, axes = panels(3, 1, 1.6, sharex=True)
        for ax, (name, runs) in zip(axes, group.items(), strict=True):
            draw_probabilities(ax, _mean_path(runs)["regime_0"], recessions, f"{name} errors")
        figure.suptitle(f"Figure 1.{number}: the probability of a recession; the NBER's are shaded")
        yield Chart(stem, figure)
    path = _mean_path(fits["Mixture"])
    figure, axes = panels(4, 1, 1.6, sharex=True)
    lines = {
        "Figure 1.2: log production, from its start": data["growth"].cumsum().to_timestamp(),
        "Figure 1.2: its monthly growth": data["growth"].to_timestamp(),
        "Figure 1.4: its volatility": path["sigma"],
        "Figure 1.5: its long-run mean": path["long_run_mean"],
    }
    for ax, (title, line) in zip(axes, lines.items(), strict=True):
        ax.plot(line, linewidth=1)
        ax.set_title(title, size="medium")
    figure.supylabel("Per cent", size="medium")
    yield Chart("paths", figure)


def shortest(draws: pd.Series, level: float) -> tuple[float, float]:
    """The highest-density interval, if the density has one peak."""
    ordered, inside = np.sort(draws), int(np.ceil(level * len(draws)))
    first = np.argmin(ordered[inside - 1 :] - ordered[: len(ordered) - inside + 1])
    return ordered[first], ordered[first + inside - 1]


def _runs(
    data: pd.DataFrame, prior: dict | None, count: int, run: Run
) -> dict[str, list[Posterior]]:
    return {name: run.repeat(_sample, count, data, e, prior, run) for name, e in ERRORS.items()}


def _sample(seed: int, data: pd.DataFrame, errors: str, prior: dict | None, run: Run) -> Posterior:
    model = MarkovSwitchingRegression(
        ar_order=1, volatility=3, n_breaks=2, distribution=errors, prior=prior, random_state=seed
    )
    if run.quick:
        model.set_params(n_draws=20, n_burn=20, n_chains=2)
    path = model.fit(data["growth"]).smooth()
    scores = {
        "WAIC": model.waic_,
        "Brier score against the NBER": np.mean((path["regime_0"] - data["usrec"]) ** 2),
        "Area under the ROC curve": roc_auc_score(data["usrec"], path["regime_0"]),
        "Share of runs that pass the R-hat check": model.converged_,
    }
    draws = {name: values.ravel() for name, values in model.posterior_.items()}
    return Posterior(_in_his_symbols(draws), path, scores)


def _in_his_symbols(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """His tables have each era's change from the one before, and ratios of standard deviations."""
    recession, boom = (
        np.array([draws[f"intercept[{regime}, era {era}]"] for era in range(3)])
        for regime in (0, 1)
    )
    steps = [*np.diff(boom, axis=0, prepend=0), *np.diff(recession - boom, axis=0, prepend=0)]
    found = dict(zip(["δ₀₁", "δ₀₂", "δ₀₃", "δ₁₁", "δ₁₂", "δ₁₃"], steps, strict=True))
    low, middle, high = (draws[f"volatility_sigma[{state}]"] for state in range(3))
    found |= {"φ": draws["ar1"], "h₁": low, "g₂": middle / low, "g₃": high / middle}
    found["Stay in a boom"] = draws["transition[1, 1]"]
    found["Stay in a recession"] = draws["transition[0, 0]"]
    for i, j in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 1), (2, 2)]:
        found[f"Volatility {i + 1} to {j + 1}"] = draws[f"volatility_transition[{i}, {j}]"]
    for era in (0, 1):
        found[f"Stay in era {era + 1}"] = draws[f"era_transition[{era}, {era}]"]
    for name, label in [("error_df", "Degrees of freedom"), ("n_components", "Components")]:
        if name in draws:
            found[label] = draws[name]
    return pd.DataFrame(found)


def _mean_over_runs(columns: dict[str, list[Any]]) -> dict[str, dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for column, runs in columns.items():
        for row, estimate in means(pd.DataFrame(runs)).items():
            rows.setdefault(row, {})[column] = estimate
    return rows


def _scores(fits: dict[str, list[Posterior]]) -> dict[str, dict[str, Any]]:
    return _mean_over_runs({name: [fit.scores for fit in runs] for name, runs in fits.items()})


def _mean_path(runs: list[Posterior]) -> pd.DataFrame:
    return pd.concat(fit.path for fit in runs).groupby(level=0).mean().to_timestamp()
