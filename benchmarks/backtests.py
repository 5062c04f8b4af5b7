"""Whether forecast distributions are calibrated, and what a backtest of them costs."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import ROLES, core_inflation, replicate, run_studies, show
from scipy import signal, stats
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import tvpest
from tvpest import LaggedRegressor, MarkovSwitchingRegression, TVPRegression, datasets
from tvpest.model_selection import fluctuation_test, rolling_forecast

STEPS = [1, 4, 12]
N_FITTED = 400


def drifting(rng, n):
    """The intercept is a random walk, and the lag's coefficient an AR(1) around 0.5."""
    level = np.cumsum(0.05 * rng.standard_normal(n))
    slope = 0.5 + signal.lfilter([1], [1, -0.97], 0.04 * rng.standard_normal(n))
    return level, slope, np.ones(n)


#: The intercept, the lag's coefficient and the error's standard deviation, by regime.
REGIMES, SWITCH = np.array([[-0.5, 1.5], [0.8, 0.2], [0.6, 1.2]]), 0.05


def switching(rng, n):
    return REGIMES[:, np.cumsum(rng.random(n) < SWITCH) % 2]


DESIGNS = {
    "drift": (drifting, TVPRegression()),
    "regimes": (switching, MarkovSwitchingRegression(time_varying=["intercept", "y_lag1"])),
}


def simulate(seed, paths):
    rng, y = np.random.default_rng([seed, 21]), [0.0]
    for level, slope, scale in zip(*paths(rng, N_FITTED + 88), strict=True):
        y.append(rng.normal(level + slope * y[-1], scale))
    return y


def covered_by_truth(seed, n_paths=5000):
    """The same outcomes with regimes, by Hamilton's filter and paths at the true parameters."""
    y, rng, inside = simulate(seed, switching), np.random.default_rng(seed), []
    (level, slope, scale), shares = REGIMES, np.full(2, 0.5)
    for t in range(1, N_FITTED + 80):
        shares = (1 - SWITCH) * shares + SWITCH * shares[::-1]
        shares *= stats.norm.pdf(y[t], level + slope * y[t - 1], scale)
        shares /= shares.sum()
        if t >= N_FITTED and t % 4 == 0:
            regime, paths, hits = (rng.random(n_paths) < shares[1]).astype(int), y[t], {}
            for step in range(1, max(STEPS) + 1):
                regime ^= rng.random(n_paths) < SWITCH
                paths = rng.normal(level[regime] + slope[regime] * paths, scale[regime])
                hits[step] = 0.05 <= np.mean(paths <= y[t + step]) <= 0.95
            inside.append(hits)
    return pd.DataFrame(inside)[STEPS].mean()


def covered(seed, design, strategy):
    """The share of 20 origins, four periods apart, after one fit."""
    paths, inner = DESIGNS[design]
    found = rolling_forecast(
        LaggedRegressor(inner, strategy=strategy, max_horizon=12),
        None,
        simulate(seed, paths),
        start=N_FITTED,
        step=4,
        refit_every=99,
        horizons=STEPS,
        quantiles=[0.05, 0.95],
    )
    inside = found["actual"].between(found["q0.05"], found["q0.95"])
    return inside[found["origin"] < N_FITTED + 80].groupby(found["horizon"]).mean()


def coverage(count):
    """Coverage of LaggedRegressor's 90% intervals, and its standard error"""
    rows = {}
    for design in DESIGNS:
        for strategy in ("iterated", "direct"):
            found = replicate(covered, count, design, strategy)
            rows[f"{design}, {strategy}"] = {**found.mean(), "error": found.sem().max()}
    found = replicate(covered_by_truth, count)
    show(rows | {"regimes, true parameters": {**found.mean(), "error": found.sem().max()}})


def change_points(n_periods, random_state):
    rng = np.random.default_rng(random_state)
    spell = np.cumsum(rng.random(n_periods) < 0.03)
    return None, rng.normal(0, 2, spell[-1] + 1)[spell] + rng.standard_normal(n_periods)


def moving_average(n_periods, random_state):
    shocks = np.random.default_rng(random_state).standard_normal(n_periods)
    return None, signal.lfilter([1], [1, *[-0.25] * 4], shocks)


def autoregression(n_periods, random_state):
    shocks = np.random.default_rng(random_state).standard_normal(n_periods)
    return None, signal.lfilter([1], [1, -0.5, -0.3], shocks)


SAMPLER = {"n_draws": 500, "n_burn": 500, "n_chains": 2, "random_state": 0}
OWN_MODELS = {
    "LinearIV": (ROLES, "make_control_function", {"first_stage": 1.0, "volatility": 1.0}),
    "ControlFunctionIV": (ROLES, "make_control_function", {}),
    "IVScoreFilter": (ROLES, "make_iv_score", {}),
    "GaMMRegressor": (ROLES, "make_gamm_regression", {}),
    "TVPRegression": ({}, "make_drift", {}),
    "StructuralBreaks": ({}, "make_breaks", {"fractions": (0.2, 0.4)}),
    "MarkovSwitchingRegression": ({}, "make_markov_switching", {}),
    "ChangePointRegression": (SAMPLER, change_points, {}),
    "UCInflation": ({"n_init": 4}, "make_uc_inflation", {}),
    "UCSV": (SAMPLER, "make_ucsv", {}),
    "AtkesonOhanian": ({}, moving_average, {}),
    "LaggedRegressor": ({"y_lags": 2}, autoregression, {}),
}


def own_pits(seed, name):
    settings, maker, design = OWN_MODELS[name]
    make = maker if callable(maker) else getattr(datasets, maker)
    data = make(n_periods=N_FITTED + 100, random_state=seed, **design)
    X, y = data if callable(maker) else (data.get("X"), data.y)
    found = rolling_forecast(
        getattr(tvpest, name)(**settings),
        X if X is not None and X.shape[1] else None,
        y,
        start=N_FITTED - 1,
        step=4,
        refit_every=99,
        horizons=[1, 4],
        density=True,
        conditional=True,
    )
    return found.dropna().set_index(["horizon", "origin"])["pit"]


def factor_pits(seed, _):
    """Of the first series, from the same origins."""
    X = np.asarray(datasets.make_factors(N_FITTED + 100, n_series=10, random_state=seed).X)
    model, found = tvpest.DynamicFactor().fit(X[:N_FITTED]), {}
    for origin in range(N_FITTED, len(X), 4):
        later = X[origin : origin + 4]
        first = model.forecast_distribution(4)["x0"].cdf(later[:, 0])
        found |= {(step, origin): first.iloc[step - 1] for step in (1, 4)}
        model.update(later)
    return found


def pits(count):
    """The share of PITs in each tail of 5%, and their distance from the uniform (Kolmogorov)"""
    rows = {}
    for name, draw in (
        dict.fromkeys(OWN_MODELS, own_pits) | {"DynamicFactor": factor_pits}
    ).items():
        found, rows[name] = replicate(draw, count, name), {}
        for step in (1, 4):
            values = found[[key for key in found if key[0] == step]].to_numpy().ravel()
            rows[name] |= {
                (step, "low"): np.mean(values < 0.05),
                (step, "high"): np.mean(values > 0.95),
                (step, "distance"): stats.kstest(values, "uniform").statistic,
            }
    show(rows)


#: The two forecasts' standard deviations of error, in each half of the sample.
CONTESTS = {"equal": [[1, 1], [1, 1]], "one better": [[1, 1], [2, 2]], "reversed": [[1, 2], [2, 1]]}


def fluctuations(seed, n, horizon):
    shocks = np.random.default_rng(seed).standard_normal((2, n + horizon))
    errors = signal.lfilter(np.ones(horizon), [1], shocks)[:, horizon:]
    pairs = {name: errors * np.repeat(sizes, n // 2, axis=1) for name, sizes in CONTESTS.items()}
    return {
        name: fluctuation_test(*pair, horizon=horizon).pvalue < 0.05 for name, pair in pairs.items()
    }


def fluctuation(count):
    """Rejections at 5%, by forecasts and horizon, in ten samples for each replication"""
    cases = [(n, horizon) for n in (60, 200) for horizon in (1, 4)]
    show({case: replicate(fluctuations, 10 * count, *case).mean() for case in cases})


def seconds(tasks):
    """The CPU time of each, as the median of five rounds in which they take turns."""
    times = {name: [] for name in tasks}
    for _ in range(6):
        for name, task in tasks.items():
            start = time.process_time()
            task()
            times[name].append(time.process_time() - start)
    return pd.DataFrame(times)[1:].median()  # the first round loads the kernels


def cost(_):
    """Seconds for a backtest of points, and of densities with 20 quantiles"""
    warnings.simplefilter("ignore", tvpest.exceptions.TvpestWarning)
    y, rows = core_inflation(2026), {}
    whole = {"density": True, "quantiles": np.arange(1, 21) / 21}
    for name, model, refit_every in [
        ("AR(4)", LaggedRegressor(y_lags=4), 1),
        ("AR(4), one fit", LaggedRegressor(y_lags=4), 999),
        ("local level", TVPRegression(), 1),
        ("local level, one fit", TVPRegression(), 999),
        ("UCSV, one fit", tvpest.UCSV(random_state=0), 999),
    ]:
        settings = {"start": "1990Q1", "horizons": [1, 4], "refit_every": refit_every}
        backtest = partial(rolling_forecast, model, None, y, **settings)
        times = seconds({"points": backtest, "densities": partial(backtest, **whole)})
        rows[name] = {**times, "ratio": times["densities"] / times["points"]}
    show(rows, 2)


def search(_):
    """Seconds to choose among four lag orders on three folds, at each of 20 origins"""
    from skforecast.model_selection import TimeSeriesFold, grid_search_forecaster
    from skforecast.recursive import ForecasterRecursive
    from sklearn.linear_model import LinearRegression
    from sktime.forecasting.compose import make_reduction
    from sktime.forecasting.model_selection import ForecastingGridSearchCV
    from sktime.split import ExpandingWindowSplitter

    y, lags = datasets.load_us_macro()["infl"][1:].to_timestamp().asfreq("QS-OCT"), [1, 2, 4, 8]
    origins = range(len(y) - 20, len(y))

    def skforecast(steps):
        """With `steps` at 1 it scores the same errors as we do. At 8, a fold is one forecast."""
        forecasts = []
        for origin in origins:
            model = ForecasterRecursive(LinearRegression(), lags=1)
            grid_search_forecaster(
                model,
                y[: origin + 1],
                TimeSeriesFold(steps, origin - 23, refit=8 // steps, fixed_train_size=False),
                {"fit_intercept": [True]},
                "mean_squared_error",
                lags_grid=lags,
                n_jobs=1,
                verbose=False,
                show_progress=False,
            )
            forecasts.append(model.predict(4).iloc[-1])
        return forecasts

    def sktime():
        for origin in origins:
            folds = ExpandingWindowSplitter(list(range(1, 9)), origin - 23, step_length=8)
            model = make_reduction(LinearRegression())
            model = ForecastingGridSearchCV(model, folds, {"window_length": lags}, backend=None)
            model.fit(y[: origin + 1].to_period("Q")).predict([4])

    ours = GridSearchCV(LaggedRegressor(), {"y_lags": lags}, cv=TimeSeriesSplit(3, test_size=8))
    backtest = partial(rolling_forecast, ours, None, y, start=origins[0], horizons=[4])
    times = seconds(
        {
            "tvpest": backtest,
            "skforecast, one step": partial(skforecast, 1),
            "skforecast, eight steps": partial(skforecast, 8),
            "sktime, eight steps": sktime,
        }
    )
    show({"seconds": times, "ratio": times / times["tvpest"]}, 2)
    n_same = np.isclose(backtest()["forecast"], skforecast(1)).sum()
    print(f"{n_same} of the {len(origins)} forecasts equal skforecast's.")


if __name__ == "__main__":
    run_studies([coverage, pits, fluctuation, cost, search], __doc__, 100)
