"""The inflation forecasting contest of Hwu (2018), Tables 2.2 and 2.3.

Forecasts are of mean core PCE inflation over the next 4, 8 and 12 quarters, from every origin
since 1989Q4. TVPEST_DATA must name the folder of reference data.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import SOUND, core_inflation, show
from joblib import Parallel, delayed
from tqdm import tqdm

from tvpest import UCSV, AtkesonOhanian, UCInflation
from tvpest.datasets import make_uc_inflation
from tvpest.exceptions import TvpestWarning
from tvpest.model_selection import diebold_mariano, forecast_errors, rolling_forecast

HORIZONS, START = [4, 8, 12], "1989Q4"
#: For models with nothing to re-estimate: one fit, and then updates.
ONCE = {"refit_every": 1000}


def tables() -> None:
    """Root mean squared errors and Diebold-Mariano tests, on each vintage"""
    for vintage in (2016, 2026):
        y = core_inflation(vintage)
        averages = [roll(AtkesonOhanian(window=h), y, horizons=[h], **ONCE) for h in HORIZONS]
        results = {"AO": pd.concat(averages), "UCSV": roll(UCSV(random_state=0), y, **ONCE)}
        for model in (1, 2, 3, 4):
            results[f"Model {model}"] = roll(UCInflation(model=model), y, n_jobs=-1, verbose=True)
        print(f"\nVintage {vintage}, outcomes through {y.index[-1]}")
        show_errors(results)
        if vintage == 2026:
            print("Of those, origins from 2016Q1")
            show_errors({name: rows[rows["origin"] >= "2016Q1"] for name, rows in results.items()})
        print("Statistic (p-value); positive favours the first")
        pairs = [(f"Model {m}", rival) for rival in ("AO", "UCSV", "Model 1") for m in (2, 3, 4)]
        pairs.append(("UCSV", "AO"))
        show({f"{a} vs. {b}": compare(results[a], results[b]) for a, b in pairs})


def optima() -> None:
    """Model 4 on the 2016 vintage, with other ways to choose among the optima"""
    y = core_inflation(2016)
    origins = tqdm(y[START:].index, desc="Origins")
    each = pd.concat(Parallel(n_jobs=-1)(delayed(each_optimum)(y[:origin]) for origin in origins))
    warmed = roll(UCInflation(), y, warm_start=True, verbose=True)
    each = each.merge(warmed.drop(columns="forecast"), on=["origin", "horizon"])
    each["miss"] = (each["forecast"] - each["actual"]).abs()
    groups = each.dropna().groupby(["origin", "horizon"])
    chosen = each[each["row"] == 0]
    show_errors(
        {
            "default": chosen,
            "highest optimum": each.loc[groups["log_likelihood"].idxmax()],
            "lowest rho": each.loc[groups["rho"].idxmin()],
            "highest rho": each.loc[groups["rho"].idxmax()],
            "mean over optima": groups[["forecast", "actual"]].mean().reset_index(),
            "warm starts": warmed,
            "hindsight: worst optimum": each.loc[groups["miss"].idxmax()],
            "hindsight: best optimum": each.loc[groups["miss"].idxmin()],
        }
    )
    rho = chosen.groupby("origin")["rho"].first()
    print(
        f"Median optima per origin: {groups.size().median():.0f}. The default's rho is positive at "
        f"{np.mean(rho > 0):.0%} of origins, is ±1 at {np.mean(rho.abs() > 0.999):.0%}, and "
        f"changes sign {np.count_nonzero(np.diff(rho > 0))} times."
    )


def warm() -> None:
    """Model 4 on the 2016 vintage, with warm starts from each optimum of the first origin"""
    y = core_inflation(2016)
    peaks = UCInflation().fit(y[:START]).optima_.query(SOUND)
    tasks = (delayed(follow)(peak, y) for _, peak in tqdm(list(peaks.iterrows()), desc="Optima"))
    errors = pd.DataFrame(Parallel(n_jobs=-1)(tasks)).set_axis(peaks["log_likelihood"].round(3))
    show(pd.concat([errors, errors.agg(["min", "median", "max"])]).T)


def follow(peak: pd.Series, y: pd.Series) -> pd.Series:
    warnings.simplefilter("ignore", TvpestWarning)
    model = UCInflation(start_params=peak, optimum="highest")
    return forecast_errors(roll(model, y, warm_start=True))["rmse"]


def hindsight() -> None:
    """A diagnostic, not forecasts: Model 4 with starts or parameters from the whole 2016 sample"""
    y = core_inflation(2016)
    published = make_uc_inflation().params
    peaks = {"published": published}
    for row, peak in UCInflation().fit(y).optima_.iterrows():
        if row < 2 or peak["interior"]:
            peaks[f"{peak['log_likelihood']:.2f}, rho {peak['rho']:.2f}"] = peak
    results = {}
    for name, peak in peaks.items():
        results[f"held at {name}"] = roll(UCInflation(fixed_params=peak, n_init=1), y, **ONCE)
        results[f"started at {name}"] = roll(UCInflation(start_params=peak), y, n_jobs=-1)
    following = UCInflation(start_params=published, optimum="highest")
    results["warm starts from published"] = roll(following, y, warm_start=True)
    for origin in y[START:].index:
        following.set_params(warm_start=True).fit(y[:origin])
    print("Those warm starts end at", following.optima_.iloc[0].astype(float).round(2).to_dict())
    for model in (1, 2, 3):
        held = UCInflation(model=model, fixed_params=make_uc_inflation(model).params, n_init=1)
        results[f"Model {model} held at published"] = roll(held, y, **ONCE)

    # The dissertation's formula keeps the level shift and the persistence where they are.
    held = UCInflation(fixed_params=published, n_init=1).fit(y)
    template = results["held at published"]
    paths = {
        "filtered": held.filter(),
        "filtered a quarter too late": held.filter().shift(-1),
        "smoothed": held.smooth(),
    }
    for name, path in paths.items():
        now, h = path.loc[template["origin"]].reset_index(), template["horizon"]
        decay = now["persistence"] * (1 - now["persistence"] ** h) / (1 - now["persistence"]) / h
        forecast = now["trend"] + now["shift"] + decay * now["gap"]
        results[f"held at published, its formula, {name}"] = template.assign(forecast=forecast)
    show_errors(results)


def roll(estimator, y, horizons=HORIZONS, **options) -> pd.DataFrame:
    return rolling_forecast(
        estimator, None, y, start=START, horizons=horizons, target="average", **options
    )


def each_optimum(y: pd.Series) -> pd.DataFrame:
    warnings.simplefilter("ignore", TvpestWarning)
    rows = []
    for row, peak in UCInflation().fit(y).optima_.query(SOUND).iterrows():
        model = UCInflation(fixed_params=peak, n_init=1).fit(y)
        means = model.predict(np.zeros((max(HORIZONS), 1)))
        known = {"origin": y.index[-1], "row": row, **peak[["log_likelihood", "rho"]]}
        rows += [known | {"horizon": h, "forecast": means[:h].mean()} for h in HORIZONS]
    return pd.DataFrame(rows)


def show_errors(results: dict[str, pd.DataFrame]) -> None:
    errors = forecast_errors(results)["rmse"]
    show({name: errors.xs(name, level="model") for name in results})


def compare(first: pd.DataFrame, second: pd.DataFrame) -> dict[int, str]:
    tests = {h: diebold_mariano(second, first, horizon=h) for h in HORIZONS}
    return {h: f"{test.statistic:.2f} ({test.pvalue:.2f})" for h, test in tests.items()}


if __name__ == "__main__":
    studies = {study.__name__: study for study in (tables, optima, warm, hindsight)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=list(studies), default="tables")
    study, began = studies[parser.parse_args().study], time.perf_counter()
    warnings.simplefilter("ignore", TvpestWarning)
    print(f"## {study.__doc__}")
    study()
    print(f"Took {(time.perf_counter() - began) / 60:.1f} minutes.")
