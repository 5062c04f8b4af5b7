"""Whether a constant coefficient stays constant, on data like real ones."""

import warnings

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500
from common import ROLES, read_reference, replicate, run_studies, show
from false_movement_designs import DESIGNS, HARDER, autoregression, draw, products
from policy_rule import RULE_ROLES, draw_phillips_curve, draw_rule, us_regressors

from tvpest import GMM, GaMM, GaMMRegressor, IVScoreFilter, TVPRegression, datasets, moments
from tvpest.exceptions import MisspecificationWarning, TvpestWarning
from tvpest.stability import sup_wald

BOTH = {"ar_order": 1, "volatility": "garch"}
DEFAULTS = {
    "IVScoreFilter": IVScoreFilter(**ROLES),
    "GaMMRegressor": GaMMRegressor(**ROLES),
    "TVPRegression": TVPRegression(**ROLES),
    "median-unbiased": TVPRegression(**ROLES, method="median_unbiased"),
}


def complaints(model, *data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*data)
    return " ".join(str(w.message) for w in caught if w.category is MisspecificationWarning)


def rejections(seed, design):
    model = TVPRegression(**ROLES, time_varying=["x"], drift=0)  # any of them has this test
    return {
        slope: model.fit(*draw(design, seed, slope)[:2])
        .time_variation_test(199, random_state=seed)
        .pvalue
        <= 0.05
        for slope in ("constant", "break", "cycle")
    }


def test(count):
    """How often time_variation_test rejects at 5%"""
    show(
        {name: replicate(rejections, count, key).mean() for key, name in (DESIGNS | HARDER).items()}
    )


def verdicts(seed, design, slope):
    row = {}
    for name, model in DEFAULTS.items():
        warns = bool(complaints(model, *draw(design, seed, slope)[:2]))
        moves = (model.conf_int().filter(regex="^(gain|state_variance)", axis=0)["lower"] > 0).any()
        if name == "median-unbiased":
            moves = model.stability_test_.pvalue < 0.05
        row |= {
            (name, "moves"): moves,
            (name, "silently"): moves and not warns,
            (name, "warns"): warns,
        }
    return row


def defaults(count):
    """Default fits: a significant movement, one with no warning, and any warning"""
    cases = {name: (key, "constant") for key, name in DESIGNS.items()}
    cases |= {f"1, with a {slope}": (1, slope) for slope in ("break", "cycle")}
    show({name: replicate(verdicts, count, *case).mean() for name, case in cases.items()}, 2)


def path_errors(seed, model, design):
    row = {}
    for slope in ("constant", "break"):
        X, y, truth = draw(design, seed, slope)
        row[slope] = np.sqrt(np.mean((model.fit(X, y).filter()["x"] - truth)[10:] ** 2))
        if isinstance(model, TVPRegression):
            row[f"{slope}, covered"] = (
                model.confidence_bands()["x"].assign(b=truth).eval("lower < b < upper").mean()
            )
        if isinstance(model, IVScoreFilter):  # it has no diffuse start to leave out
            row[slope] = np.sqrt(np.mean((model.filter()["x"] - truth) ** 2))
    return row


def options(count):
    """The slope's median path RMSE, with and without a model of the nuisance"""
    rows = {}
    for design, settings in [(4, BOTH), ("7h", {"first_stage": "moving"})]:
        for cls in (IVScoreFilter, GaMMRegressor, TVPRegression):
            for given in ({}, settings) if set(settings) <= set(cls().get_params()) else ():
                found = replicate(
                    path_errors, count, cls(**ROLES, time_varying=["x"], **given), design
                )
                summary = found.median().where(~found.columns.str.contains("covered"), found.mean())
                rows[f"{design}, {cls.__name__}, {list(given)}"] = summary
    show(rows)


def gains(seed, model, gain):
    X, y, _ = draw(8, seed, n=2000)
    x = X["x"].to_numpy()
    fitted = 0.6 + 0.7 * X["z"].to_numpy()
    y = y.to_numpy().copy()
    deviation = 0
    for t, step in enumerate(fitted / np.mean(fitted**2) * (y - 1 - x)):
        y[t] += x[t] * deviation
        deviation = 0.9 * deviation + gain * step
    model.fit(X.assign(y=y)) if isinstance(model, GaMM) else model.fit(X, y)
    significant = model.conf_int().loc["gain[all]", "lower"] > 0
    return {"significant": significant, **model.params_[["gain[all]", "persistence[all]"]]}


def lag_instrument(count):
    """GaMM on design 8 with 2,000 periods: the share of significant gains, and median estimates"""
    cases = {
        "constant": (GaMMRegressor(**ROLES), 0),
        "constant, plain products": (GaMM(products, {"intercept": 0.0, "x": 0.0}), 0),
        "gain 0.02, persistence 0.9": (GaMMRegressor(**ROLES, time_varying=["x"]), 0.02),
    }
    found = {name: replicate(gains, count, *case) for name, case in cases.items()}
    show(
        {
            name: {**rows.median(), "significant": rows["significant"].mean()}
            for name, rows in found.items()
        }
    )


def rule_estimates(seed, us, settings):
    model = TVPRegression(**RULE_ROLES, **settings)
    warns, mean = bool(complaints(model, *draw_rule(seed, us))), model.smooth().mean()
    covered = (
        model.confidence_bands(smoothed=True)["lagged_rate"].eval("lower < 0.8 < upper").mean()
    )
    response = mean["inflation"] / (1 - mean["lagged_rate"])
    return {"lag": mean["lagged_rate"], "long run": response, "covered": covered, "warns": warns}


def rule_break(seed, us):
    model = TVPRegression(**RULE_ROLES, method="median_unbiased")
    text = complaints(model, *draw_rule(seed, us, (0.166, 0.43), volatile=False))
    return {
        "nyblom rejects": model.stability_test_.pvalue < 0.05,
        "disagreement": "disagree" in text,
    }


def rule(count):
    """A constant rule (0.8 on the lag, 1.5 in the long run) with US volatility; then a break"""
    us, cases = us_regressors(), {"default": {}, "garch": {"volatility": "garch"}}
    show({name: replicate(rule_estimates, count, us, case).mean() for name, case in cases.items()})
    show({"from 0.83 to 2.15": replicate(rule_break, count, us).mean()})


def outlier_errors(seed, distribution):
    rng = np.random.default_rng(seed)
    x, level = rng.standard_normal((204, 1)), np.cumsum(0.05 * rng.standard_normal(204))
    y = level + x[:, 0] + 0.6 * rng.standard_normal(204)
    model = TVPRegression(distribution=distribution)
    warns = bool(complaints(model, x[:200], y[:200] + np.pad([-40, 38], (198, 0))))
    return {"square": np.mean((model.predict(x[200:]) - y[200:]) ** 2), "warns": warns}


def outliers(count):
    """Forecasts of four periods after outliers of −40 and +38"""
    found = {name: replicate(outlier_errors, count, name).mean() for name in ("normal", "t")}
    show(
        {name: {"RMSE": row["square"] ** 0.5, "warns": row["warns"]} for name, row in found.items()}
    )


def differenced(seed):
    row = {}
    for cls in (IVScoreFilter, GaMMRegressor, TVPRegression):
        model = cls(endog=["expected"], instruments=["z1", "z2", "z3"], ar_order=1, time_varying=[])
        row[cls.__name__] = "ar_order=0" in complaints(model, *draw_phillips_curve(seed))
    return row


def forward_looking(count):
    """How often ar_order=1 warns in a hybrid Phillips curve"""
    show({"warns": replicate(differenced, count).mean()})


def mean_rejections(seed):
    shocks, after = np.random.default_rng(seed).standard_normal(203), np.arange(103) >= 79
    samples = {f"AR {ar}": autoregression(shocks, ar)[100:] for ar in (0, 0.5, 0.8)}
    samples |= {f"break {size}": shocks[100:] + size * after for size in (1, 2, 5, 20)}
    return {name: sup_wald(y, cov="hac").pvalue <= 0.05 for name, y in samples.items()}


def hac_mean(count):
    """How often the HAC sup-Wald test of a mean rejects at 5%, with 103 rows"""
    show({"rejects": replicate(mean_rejections, count).mean()})


def moment_rejections(seed):
    y, euler = np.random.default_rng(seed).standard_normal(300), moments.EulerEquation(discount=1.0)
    cases = {
        "MA(1)": (moments.MA1(), datasets.make_ma1(random_state=seed).X),
        "CKLS": (moments.CKLS(), datasets.make_ckls(random_state=seed).X),
        "Euler": (euler, datasets.make_euler_equation(5.0, random_state=seed).X),
        "Euler, a break": (euler, datasets.make_euler_equation("break", random_state=seed).X),
        "variance": (moments.Variance(), y),
        "variance, a break": (moments.Variance(), y * np.repeat([1, 1.5], 150)),
    }
    return {
        name: GMM(model).fit(X).stability_test(99).pvalue <= 0.05
        for name, (model, X) in cases.items()
    }


def moment_conditions(count):
    """How often GMM.stability_test rejects at 5%"""
    show({"rejects": replicate(moment_rejections, count).mean()})


def returns(_):
    """One-step errors for the small-value portfolio, and the Nasdaq's beta in 2008–2010"""
    warnings.simplefilter("ignore", TvpestWarning)
    six = read_reference("ff6_portfolios_monthly.csv", index_col=0)
    X, y = six.filter(like="big").mean(axis=1).to_frame("mkt"), six["small_high"]
    first, implicit = six.index.get_loc("1970-01"), {"update_rule": "implicit"}
    market = X["mkt"].rolling(60)
    beta = market.cov(y) / market.var()
    rolled = (y.rolling(60).mean() - beta * market.mean()).shift() + beta.shift() * X["mkt"]
    rows = {"60-month least squares": {"RMSE": np.sqrt(np.mean((y - rolled)[first:] ** 2))}}
    garch, heavy, slope = {"volatility": "garch"}, {"distribution": "t"}, {"time_varying": ["mkt"]}
    for model in [
        IVScoreFilter(),
        IVScoreFilter(**implicit, **heavy),
        IVScoreFilter(**implicit, **heavy, **garch),
        GaMMRegressor(),
        GaMMRegressor(**slope, **implicit, **garch),
        TVPRegression(),
        TVPRegression(**slope, **heavy, **garch),
        TVPRegression(**slope, **heavy, **garch, mean_reverting=True),
    ]:
        predictions = model.fit(X[:first], y[:first]).predict_one_step(X[first:], y[first:])
        row = {"RMSE": np.sqrt(np.mean((y[first:] - predictions) ** 2))}
        row["log score"] = model.log_density(X[first:], y[first:]).mean()
        daily, index = (
            100 * one.load()["Adj Close"].pct_change().dropna() for one in (sp500, nasdaq)
        )
        daily = pd.DataFrame({"mkt": daily})
        path = model.fit(daily[:"2007"], index[:"2007"]).filter(
            daily["2008":"2010"], index["2008":"2010"]
        )
        rows[" ".join(repr(model).split())] = row | path["mkt"].agg(["min", "max"]).to_dict()
    show(rows)


if __name__ == "__main__":
    studies = [test, defaults, options, lag_instrument, rule, outliers, forward_looking]
    run_studies([*studies, hac_mean, moment_conditions, returns], __doc__, 500)
