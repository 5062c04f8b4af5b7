"""GMM's coverage and size on each built-in model, and GaMM's on variances and risk aversion."""

from functools import partial

import numpy as np
import pandas as pd
from common import replicate, run_studies, show
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tvpest import GMM, GaMM, datasets
from tvpest.moments import CKLS, MA1, EulerEquation, StochasticVolatility, StudentT, Variance

FIVE = ["abs", "square", "abs_lag1", "abs_lag5", "abs_lag10"]


def with_a_bill(n_periods, random_state):
    """Two risky assets, and a return that ignores growth and so identifies the discount."""
    rng = np.random.default_rng(random_state)
    data = datasets.make_euler_equation(4.0, n_periods, discount=0.95, n_assets=2, random_state=rng)
    price = 0.95 * np.exp(-4 * 0.041 + (4 * 0.09) ** 2 / 2)
    data.X["bill"] = 1 / price + rng.normal(0, 0.02, n_periods)
    return data


def constant_parameters(n_periods, random_state):
    data = datasets.make_variance(n_periods, random_state=random_state)
    data.params = data.params[:2]
    return data


DESIGNS = {
    "StudentT, df 10": (GMM(StudentT()), datasets.make_student_t),
    "MA1": (GMM(MA1()), datasets.make_ma1),
    "SV, 24": (GMM(StochasticVolatility()), datasets.make_stochastic_volatility),
    "SV, 5": (GMM(StochasticVolatility(FIVE)), datasets.make_stochastic_volatility),
    "SV, 5, prewhitened": (
        GMM(StochasticVolatility(FIVE), prewhiten=True),
        datasets.make_stochastic_volatility,
    ),
    "Euler, 3 assets": (GMM(EulerEquation()), with_a_bill),
    "CKLS": (GMM(CKLS(1 / 12)), datasets.make_ckls),
    "Variance, of GARCH": (GMM(Variance()), constant_parameters),
}


def judge(seed, model, make, n_periods):
    """A missing standard error counts as a miss."""
    data = make(n_periods, random_state=seed)
    model.fit(data.X)
    results = {("median", name): model.params_[name] for name in data.params.index}
    errors = (model.params_ - data.params).abs()
    results |= {
        ("covers", name): errors[name] < 1.96 * model.std_errors_[name]
        for name in data.params.index
    }
    results |= {("rmse", name): errors[name] ** 2 for name in data.params.index}
    results["", "converged"] = model.converged_
    if model.j_test_ and model.j_test_.df:
        results["", "J rejects"] = model.j_test_.pvalue < 0.05
    return results


def study(count, model, make, sizes):
    rows = {}
    for n_periods in sizes:
        table = replicate(judge, count, model, make, n_periods)
        rules = {"median": pd.Series.median, "rmse": lambda column: np.sqrt(column.mean())}
        rows[n_periods] = {key: rules.get(key[0], pd.Series.mean)(table[key]) for key in table}
    print(pd.DataFrame(rows).round(3).to_string(), end="\n\n", flush=True)


def built_in(count):
    """Two-step GMM: medians, coverage of 95% intervals, and size of the 5% J test"""
    for name, (model, make) in DESIGNS.items():
        print(name, make(10, random_state=0).params.to_dict())
        study(count, model, make, [1000, 10_000])


def leverage(count):
    """GaMM on GARCH(1, 1) with leverage"""
    make = partial(datasets.make_variance, leverage=-0.1)
    for likelihood in (True, False):
        for method in ("prediction", "gmm"):
            print(f"likelihood={likelihood}, method={method}")
            study(count, GaMM(Variance(likelihood), drivers=["mean"], method=method), make, [2000])


def doubt_constancy(seed, model, make):
    model.fit(make(1000, random_state=seed).X)
    return {"gain over 2 s.e.": model.params_["gain[all]"] > 2 * model.std_errors_["gain[all]"]}


def constancy(count):
    """GaMM on 1,000 periods of constant parameters"""
    designs = {
        name: DESIGNS[name]
        for name in ("StudentT, df 10", "MA1", "SV, 5", "Euler, 3 assets", "CKLS")
    }
    show(
        {
            name: replicate(doubt_constancy, count, GaMM(model.moments), make).mean()
            for name, (model, make) in designs.items()
        }
    )


KNOWN_DISCOUNT = EulerEquation(discount=1.0)
TRACKERS = {
    "constant": GMM(KNOWN_DISCOUNT),
    "λ 0.98": GaMM(KNOWN_DISCOUNT, ewma_lambda=0.98),
    "λ 0.99": GaMM(KNOWN_DISCOUNT, ewma_lambda=0.99),
    "λ 1": GaMM(KNOWN_DISCOUNT),
    "λ searched": GridSearchCV(
        GaMM(KNOWN_DISCOUNT), {"ewma_lambda": [0.98, 0.99, 1.0]}, cv=TimeSeriesSplit(3)
    ),
    "λ 0.99, gmm": GaMM(KNOWN_DISCOUNT, ewma_lambda=0.99, method="gmm"),
}


def track(seed, design, model):
    data = datasets.make_euler_equation(design, random_state=seed)
    fit = getattr(model.fit(data.X), "best_estimator_", model)
    return {
        "rmse": np.sqrt(np.mean((fit.filter() - data.path).to_numpy() ** 2)),
        "diverges": fit is not model and model.cv_results_["mean_test_score"].min() < -1e6,
        "converged": fit.converged_,
        "no root": any("as many conditions" in message for message in fit.summary().warnings),
    }


def risk_aversion(count):
    """GaMM on a moving risk aversion: the path's RMSE over 1,000 periods"""
    rows = {}
    for design in ("break", "ar1"):
        for name, model in TRACKERS.items():
            table = replicate(track, count, design, model)
            rows[design, name] = {
                "median": table["rmse"].median(),
                "90th percentile": table["rmse"].quantile(0.9),
                "over 3": (table["rmse"] > 3).mean(),
                **table[["converged", "no root", "diverges"]].mean(),
            }
    show(rows)


if __name__ == "__main__":
    run_studies([built_in, leverage, constancy, risk_aversion], __doc__, 500)
