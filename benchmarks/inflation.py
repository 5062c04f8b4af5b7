"""The accuracy of the trend inflation models, and the coverage of their intervals."""

import warnings

import numpy as np
import pandas as pd
from common import SOUND, core_inflation, replicate, run_studies, show

from tests.statespace import joint
from tests.statespace.exact import enumerate_paths
from tvpest import UCSV, AtkesonOhanian, UCInflation
from tvpest.datasets import make_uc_inflation, make_ucsv
from tvpest.exceptions import TvpestWarning

N_PERIODS, AHEAD = 228, 12


def against_enumeration(seed):
    data = make_uc_inflation(4, 6, random_state=seed)
    model = UCInflation(fixed_params=data.params, n_init=1).fit(data.y)
    log_likelihood, exact = enumerate_paths(data.y.to_numpy(), data.params)
    gaps = (model.smooth() - pd.DataFrame(exact)).abs()
    trend, probabilities = gaps["trend"] / exact["trend_std"], gaps.filter(like="high_").max(axis=1)
    return {
        "log likelihood": abs(model.log_likelihood_ - log_likelihood),
        "filtered trend, in sd": trend.iloc[-1],
        "filtered probability": probabilities.iloc[-1],
        "smoothed trend, in sd": trend.max(),
        "smoothed probability": probabilities.max(),
    }


def enumeration(count):
    """Kim's absolute errors against all 262,144 paths of six periods of Model 4"""
    draws = replicate(against_enumeration, count)
    show({"median": draws.median(), "90%": draws.quantile(0.9), "largest": draws.max()}, 4)


def covers(model, data):
    """Bands over the sample, and intervals from origins 12 periods apart, reached by update."""
    truth, found = data.path["trend"][:N_PERIODS], {}
    for name, smoothed in [("filtered", False), ("smoothed", True)]:
        band = model.confidence_bands(smoothed=smoothed)["trend"]
        found[name] = truth.between(band["lower"], band["upper"]).mean()
    found["rmse"] = np.sqrt(np.mean((model.filter()["trend"] - truth) ** 2))
    hits = []
    for origin in range(N_PERIODS, len(data.y) - AHEAD + 1, AHEAD):
        future = data.y[origin : origin + AHEAD]
        hit = {}
        for target, outcomes in [("point", future), ("average", future.expanding().mean())]:
            bounds = model.forecast(AHEAD, target=target)
            inside = outcomes.between(bounds["lower"], bounds["upper"]).to_numpy()
            hit |= {
                f"{target} {h}": inside[h - 1] for h in (1, 4, 12) if (target, h) != ("average", 1)
            }
        hits.append(hit)
        model.update(future)
    return found | dict(pd.DataFrame(hits).mean())


def cover_model_4(seed, how):
    data = make_uc_inflation(4, N_PERIODS + 4 * AHEAD, random_state=seed)
    model = UCInflation(fixed_params=data.params, n_init=1) if how == "true" else UCInflation()
    model.fit(data.y[:N_PERIODS])
    if how == "true":
        return covers(model, data)
    optima, found = model.optima_.query(SOUND), {}
    highest = UCInflation(start_params=optima.loc[optima["log_likelihood"].idxmax()])
    for name, fit in [("default", model), ("highest", highest.fit(data.y[:N_PERIODS]))]:
        lower, upper = fit.conf_int().loc["rho"]
        results = covers(fit, data) | {
            "interior": fit.optima_["interior"][0],
            "rho < 0": fit.params_["rho"] < 0,
            "rho has an interval": not np.isnan(lower),
            "which covers": np.nan if np.isnan(lower) else lower <= data.params["rho"] <= upper,
        }
        found |= {(name, key): value for key, value in results.items()}
    return found


def cover_ucsv(seed):
    data = make_ucsv(N_PERIODS + 4 * AHEAD, random_state=seed)
    model = UCSV(random_state=seed).fit(data.y[:N_PERIODS])
    return covers(model, data) | {"converged": model.converged_}


def coverage(count):
    """Of 95% bands for the trend, and of intervals from four origins after 228 periods"""
    estimated = replicate(cover_model_4, count, "estimated").mean()
    estimated.index = pd.MultiIndex.from_tuples(estimated.index)
    rows = {
        "Model 4, true parameters": replicate(cover_model_4, count, "true").mean(),
        "Model 4, default": estimated["default"],
        "Model 4, highest": estimated["highest"],
        "UCSV": replicate(cover_ucsv, count).mean(),
    }
    show(rows)


def cover_average(seed):
    data = make_ucsv(N_PERIODS + AHEAD, vol_of_vol=0, random_state=seed)
    found = {}
    for n_periods in (40, N_PERIODS):
        model = AtkesonOhanian().fit(data.y[N_PERIODS - n_periods : N_PERIODS].to_numpy())
        _, lower, upper = model.forecast(AHEAD).to_numpy().T
        inside = data.y[N_PERIODS:].between(lower, upper).to_numpy()
        found |= {f"{n_periods} rows, horizon {h}": inside[h - 1] for h in (1, AHEAD)}
    return found


def moving_average(count):
    """AtkesonOhanian's 95% intervals under constant volatility; ten times as many samples"""
    show({"coverage": replicate(cover_average, 10 * count).mean()})


def search_longer(seed):
    y = make_uc_inflation(random_state=seed).y
    fits = (UCInflation(n_init=n).fit(y) for n in (None, 96))
    default, longer = (fit.optima_.query(SOUND)["log_likelihood"] for fit in fits)
    return {"chosen": abs(longer[0] - default[0]), "highest": longer.max() - default.max()}


def search(count):
    """Model 4's log likelihood with 96 starts against the default; a fifth as many samples"""
    draws = replicate(search_longer, max(count // 5, 1))
    show({"differs by over 0.1": (draws > 0.1).mean(), "by over 2": (draws > 2).mean()}, 2)


def filter_again(seed, y):
    model = UCSV(random_state=seed, n_draws=4, n_burn=0, n_chains=1).fit(y)
    return model.filter()["trend"].to_dict()


def particles(count):
    """UCSV on the 2026 vintage: the filtered trend's spread over seeds, and the chains' verdict"""
    y = core_inflation(2026)
    spread = replicate(filter_again, count, y).std().to_numpy()
    share = spread / UCSV(random_state=0).fit(y).filter()["trend_std"]
    print(
        f"In its own sd: median {share.median():.3f}, largest {share.max():.3f}, {share.idxmax()}"
    )
    for size in (0.2, "estimate"):
        fits = [UCSV(vol_of_vol=size, random_state=s, n_jobs=-1).fit(y) for s in range(20)]
        print(f"vol_of_vol={size}: {sum(fit.converged_ for fit in fits)} of 20 seeds converge")


def joint_distribution(count):
    """The UCSV sampler's largest |z| against its prior, with 1,000 samples per replication"""
    for name, setup in joint.SETUPS.items():
        scores = pd.Series(joint.z_scores(*setup, 1000 * count)).abs()
        print(f"{name}: {scores.max():.2f}, of {len(scores)} statistics")


if __name__ == "__main__":
    warnings.simplefilter("ignore", TvpestWarning)
    studies = [enumeration, coverage, moving_average]
    studies += [search, particles, joint_distribution]
    run_studies(studies, __doc__, replications=100)
