"""Hwu (2018), section 1.2: Markov switching when the errors are not normal."""

import pandas as pd
from matplotlib.axes import Axes

from replications.montecarlo import Estimate, Run, mean, rmse
from replications.results import Chart, Results, Table, panels
from tvpest import MarkovSwitchingRegression
from tvpest.datasets import make_markov_switching

#: Table 1.1's parameters: their names here, and their true values.
TRUTH = {
    "mean 0": ("intercept[0]", -0.5),
    "mean 1": ("intercept[1]", 1),
    "sigma 0": ("sigma[0]", 2),
    "sigma 1": ("sigma[1]", 1),
    "stay 0": ("transition[0, 0]", 0.9),
    "stay 1": ("transition[1, 1]", 0.95),
}
CASES = {1: "normal", 2: "Student's t", 3: "log χ²", 4: "three normals"}


def simulation(run: Run) -> Results:
    """Table 1.1: normal maximum likelihood under four kinds of error"""
    count = run.size(1000, 3)
    averages: dict[str, dict[str, Estimate]] = {}
    errors: dict[str, dict[str, Estimate]] = {}
    for n_periods in (500, 5000):
        for case in CASES:
            draws = run.replicate(_estimates, count, case, n_periods)
            for label, (name, truth) in TRUTH.items():
                row, column = f"T = {n_periods}, {label}", f"Case {case}"
                averages.setdefault(row, {})[column] = mean(draws[name])
                errors.setdefault(row, {})[column] = rmse(draws[name] - truth)
    yield Table("means", f"Table 1.1: mean estimates over {count:,} samples.", averages)
    yield Table("rmse", "Table 1.1: their root mean squared errors.", errors)


def probabilities(run: Run) -> Results:
    """Figure 1.1: the smoothed probabilities, averaged over samples of one path of regimes"""
    figure, axes = panels(2, 2, 2, sharex=True, sharey=True)
    # The path comes from a seed that no sample uses.
    truth = make_markov_switching(random_state=10**6).path
    count, rows = run.size(500, 3), {}
    for ax, (case, name) in zip(axes.flat, CASES.items(), strict=True):
        probabilities = pd.DataFrame(run.repeat(_smoothed, count, case, truth))
        draw_probabilities(ax, probabilities.mean(), truth["regime_1"], f"Case {case}: {name}")
        rows[f"Case {case}: {name}"] = {
            f"In regime {i}": mean(probabilities.loc[:, truth[f"regime_{i}"] == 1].mean(axis=1))
            for i in (0, 1)
        }
    figure.suptitle("Figure 1.1: the mean smoothed probability of regime 1, which is shaded")
    caption = f"Figure 1.1: the mean smoothed probability of regime 1, over {count} samples."
    yield Table("means", caption, rows)
    yield Chart("paths", figure)


def draw_probabilities(
    ax: Axes, probabilities: pd.Series, reference: pd.Series, title: str
) -> None:
    ax.fill_between(reference.index, reference, step="mid", color="0.85", linewidth=0)
    ax.plot(probabilities, linewidth=1)
    ax.set_title(title, size="medium")


def _smoothed(seed: int, case: int, truth: pd.DataFrame) -> pd.Series:
    data = make_markov_switching(case, random_state=seed)
    errors = (data.y - data.path["intercept"]) / data.path["sigma"]
    y = truth["intercept"] + truth["sigma"] * errors
    return MarkovSwitchingRegression().fit(y).smooth()["regime_1"]


def _estimates(seed: int, case: int, n_periods: int) -> pd.Series:
    y = make_markov_switching(case, n_periods, random_state=seed).y
    return MarkovSwitchingRegression().fit(y).params_
