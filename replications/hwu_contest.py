"""Hwu (2018), section 2.5: forecasts of mean core PCE inflation over 4, 8 and 12 quarters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from replications.data import core_inflation
from replications.montecarlo import Run, means
from replications.results import Results, Table
from tvpest import UCSV, AtkesonOhanian, UCInflation
from tvpest.datasets import make_uc_inflation
from tvpest.model_selection import diebold_mariano, forecast_errors, rolling_forecast

HORIZONS, START = [4, 8, 12], "1989Q4"
#: For models with nothing to re-estimate: one fit, and then updates.
ONCE: dict[str, Any] = {"refit_every": 1000}
#: The rows of UCInflation.optima_ that could be reported.
SOUND = "(converged and not collapsed) or index == 0"


def contest(run: Run) -> Results:
    """Tables 2.2 and 2.3: the inflation forecasting contest"""
    y, n_seeds = core_inflation(2016), run.size(10, 2)
    results, seeds = _contestants(y, run), run.repeat(_ucsv, n_seeds, y)

    def over_seeds(name: str, measure: Callable[..., dict], *args: object) -> dict[str, Any]:
        """Only UCSV's forecasts depend on a seed."""
        if name != "UCSV":
            return measure(results[name], *args)
        return means(pd.DataFrame(measure(rival, *args) for rival in seeds))

    caption = f"Table 2.2: root mean squared errors. UCSV's are means over {n_seeds} seeds."
    yield Table("errors", caption, {name: over_seeds(name, _rmse) for name in results})
    for field, what in [("statistic", "statistics"), ("pvalue", "p-values")]:
        rows = {
            f"{name} against {rival}": over_seeds(rival, _compare, results[name], field)
            for rival in ("AO", "UCSV", "Model 1")
            for name in ("Model 2", "Model 3", "Model 4")
        }
        yield Table(field, f"Table 2.3: Diebold-Mariano {what}.", rows, 2)


def optima(run: Run) -> Results:
    """Table 2.2's Model 4, with other ways to choose among the likelihood's optima"""
    y = core_inflation(2016)
    origins = y[START:].index[:: run.size(1, 60)]
    each = pd.concat(run.repeat(_forecast_from_each_peak, len(origins), y, origins))
    warmed = _roll(UCInflation(), y, warm_start=True, refit_every=run.size(1, 60))
    each = each.merge(warmed.drop(columns="forecast"), on=["origin", "horizon"])
    each["miss"] = (each["forecast"] - each["actual"]).abs()
    groups = each.dropna().groupby(["origin", "horizon"])
    choices = {
        "The highest optimum at each origin": each.loc[groups["log_likelihood"].idxmax()],
        "The optimum with the lowest `rho`": each.loc[groups["rho"].idxmin()],
        "The optimum with the highest `rho`": each.loc[groups["rho"].idxmax()],
        "The mean forecast over optima": groups[["forecast", "actual"]].mean().reset_index(),
        "Warm starts from the first origin's default": warmed,
    }
    rows = {name: _rmse(forecasts) for name, forecasts in choices.items()}
    first = UCInflation().fit(y[:START]).optima_.query(SOUND)
    followed = run.replicate(_follow, run.size(len(first), 2), first, y, run)
    rows[f"Warm starts from each of its {len(followed)} optima: least errors"] = followed.min()
    rows["The same: greatest errors"] = followed.max()
    rows["Not a forecast: the optimum that turns out best"] = _rmse(
        each.loc[groups["miss"].idxmin()]
    )
    rho = each[each["row"] == 0].groupby("origin")["rho"].first()
    caption = (
        "Model 4's root mean squared errors, by the choice of optimum. A search finds a median of "
        f"{groups.size().median():.0f} usable optima at an origin. The default's `rho` is ±1 at "
        f"{np.mean(rho.abs() > 0.999):.0%} of origins, and changes sign "
        f"{np.count_nonzero(np.diff(rho > 0))} times."
    )
    yield Table("errors", caption, rows)


def hindsight(run: Run) -> Results:
    """Table 2.2's models, with starts or parameters from the whole sample"""
    y, results = core_inflation(2016), {}
    for model in (2, 3, 4):
        held = UCInflation(model=model, fixed_params=make_uc_inflation(model).params, n_init=1)
        forecasts = _roll(held, y, **ONCE)
        results[f"Model {model} held at the published parameters"] = forecasts

    # The dissertation's formula keeps the level shift and the persistence where they are.
    path = held.fit(y).filter()
    for name, known in [
        ("The same, with the dissertation's forecast formula", path),
        ("That formula, given one quarter of the future", path.shift(-1)),
        ("That formula, given the smoothed states", held.smooth()),
    ]:
        now, h = known.loc[forecasts["origin"]].reset_index(), forecasts["horizon"]
        decay = now["persistence"] * (1 - now["persistence"] ** h) / (1 - now["persistence"]) / h
        results[name] = forecasts.assign(forecast=now["trend"] + now["shift"] + decay * now["gap"])

    default, published = UCInflation().fit(y).optima_.iloc[0], make_uc_inflation().params
    results["Model 4 held at the whole sample's default"] = _roll(
        UCInflation(fixed_params=default, n_init=1), y, **ONCE
    )
    results["Each origin started from the published parameters"] = _roll(
        UCInflation(start_params=published), y, **_refits(run)
    )
    following, step = UCInflation(start_params=published, optimum="highest"), run.size(1, 60)
    results["Warm starts, the first from the published parameters"] = _roll(
        following, y, warm_start=True, refit_every=step
    )
    for origin in y[START:].index[::step]:
        following.set_params(warm_start=True).fit(y[:origin])
    caption = (
        "Root mean squared errors with knowledge of later data. These are diagnostics, and not "
        f"forecasts. The last row ends at a log likelihood of {following.log_likelihood_:.2f}, "
        f"with `rho` = {following.params_['rho']:.2f} and `Q0` = {following.params_['Q0']:.2f}."
    ).replace("-", "−")
    yield Table("errors", caption, {name: _rmse(rows) for name, rows in results.items()})


def later(run: Run) -> Results:
    """The same contest with ten more years of data, which the dissertation does not have"""
    results = _contestants(core_inflation(2026), run)
    rows = {
        name: _rmse(each)
        | {f"From 2016: {h}": value for h, value in _rmse(each[each["origin"] >= "2016Q1"]).items()}
        for name, each in results.items()
    }
    caption = "Root mean squared errors to 2026Q1, from all origins and from those since 2016."
    yield Table("errors", f"{caption} UCSV has one seed.", rows)
    pairs = [(name, "AO") for name in results if name != "AO"]
    rows = {
        f"{name} against {rival}": _compare(results[rival], results[name], "statistic")
        for name, rival in [*pairs, ("Model 4", "UCSV"), ("Model 4", "Model 1")]
    }
    yield Table("statistic", "Diebold-Mariano statistics over all those origins.", rows, 2)


def _roll(estimator: Any, y: pd.Series, **options: Any) -> pd.DataFrame:
    options = {"horizons": HORIZONS} | options
    return rolling_forecast(estimator, None, y, start=START, target="average", **options)


def _contestants(y: pd.Series, run: Run) -> dict[str, pd.DataFrame]:
    """Each model's forecasts from every origin."""
    averages = [_roll(AtkesonOhanian(window=h), y, horizons=[h], **ONCE) for h in HORIZONS]
    results = {"AO": pd.concat(averages), "UCSV": _ucsv(0, y)}
    for model in (1, 2, 3, 4):
        results[f"Model {model}"] = _roll(UCInflation(model=model), y, **_refits(run))
    return results


def _refits(run: Run) -> dict[str, int]:
    return {"refit_every": run.size(1, 60), "n_jobs": run.jobs}


def _ucsv(seed: int, y: pd.Series) -> pd.DataFrame:
    return _roll(UCSV(random_state=seed), y, **ONCE)


def _rmse(forecasts: pd.DataFrame) -> dict[str, float]:
    return {f"{h} quarters": value for h, value in forecast_errors(forecasts)["rmse"].items()}


def _compare(rival: pd.DataFrame, forecasts: pd.DataFrame, field: str) -> dict[str, float]:
    """A positive statistic favours `forecasts`."""
    tests = {h: diebold_mariano(rival, forecasts, horizon=h) for h in HORIZONS}
    return {f"{h} quarters": getattr(test, field) for h, test in tests.items()}


def _forecast_from_each_peak(which: int, y: pd.Series, origins: pd.Index) -> pd.DataFrame:
    y, rows = y[: origins[which]], []
    for row, optimum in UCInflation().fit(y).optima_.query(SOUND).iterrows():
        model = UCInflation(fixed_params=optimum, n_init=1).fit(y)
        path = model.predict(np.zeros((max(HORIZONS), 1)))
        known = {"origin": y.index[-1], "row": row, **optimum[["log_likelihood", "rho"]]}
        rows += [known | {"horizon": h, "forecast": path[:h].mean()} for h in HORIZONS]
    return pd.DataFrame(rows)


def _follow(which: int, starts: pd.DataFrame, y: pd.Series, run: Run) -> dict[str, float]:
    model = UCInflation(start_params=starts.iloc[which], optimum="highest")
    return _rmse(_roll(model, y, warm_start=True, refit_every=run.size(1, 60)))
