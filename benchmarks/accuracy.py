"""How well the estimators track a known path, on the papers' designs with 1,000 periods."""

import numpy as np
from common import ROLES, replicate, run_studies, show
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tvpest import GaMMRegressor, IVScoreFilter
from tvpest.datasets import make_gamm_regression, make_iv_score

FILTERS = {
    "explicit": {},
    "implicit": {"update_rule": "implicit"},
    "explicit, t": {"distribution": "t"},
    "implicit, t": {"distribution": "t", "update_rule": "implicit"},
}
LAMBDAS = [0.9, 0.95, 0.98, 0.99, 1.0]


def slope_errors(model, data):
    return model.filter()["x"] - data.path["x"]


def iv_score_draw(seed, design):
    data = make_iv_score(design, random_state=seed)
    models = {
        name: IVScoreFilter(**ROLES, fit_intercept=False, **settings).fit(data.X, data.y)
        for name, settings in FILTERS.items()
    }
    models["no instrument"] = IVScoreFilter(fit_intercept=False).fit(data.X[["x"]], data.y)
    return {name: np.mean(slope_errors(model, data) ** 2) for name, model in models.items()}


def iv_score(count):
    """IVScoreFilter: median path MSE"""
    show({f"design {d}": replicate(iv_score_draw, count, d).median() for d in range(1, 7)})


def gamm_draw(seed, first_stage_variance, state_variance, settings):
    data = make_gamm_regression(
        first_stage_variance=first_stage_variance, state_variance=state_variance, random_state=seed
    )
    model = GaMMRegressor(**settings).fit(data.X if settings else data.X[["x"]], data.y)
    errors, params = slope_errors(model, data), model.params_
    is_degenerate = "gain[all]" in params and (
        params["gain[all]"] <= 0
        or params["persistence[all]"] < 0.5
        or model.lyapunov_exponent_ >= 0
    )
    return {
        "bias": errors.mean(),
        "|bias|": abs(errors.mean()),
        "RMSE": np.sqrt(np.mean(errors**2)),
        "degenerate": is_degenerate,
    }


def gamm(count):
    """GaMMRegressor: medians for the slope, and the share of degenerate fits"""
    variants = {
        "prediction": ROLES,
        "gmm": {**ROLES, "method": "gmm"},
        "2SLS": {**ROLES, "time_varying": []},
        "no instrument": {},
    }
    rows = {}
    for variances in [(0.5, 0.01), (0.5, 0.25), (4, 0.01)]:
        for name, settings in variants.items():
            draws = replicate(gamm_draw, count, *variances, settings)
            rows[*variances, name] = {**draws.median(), "degenerate": draws["degenerate"].mean()}
    show(rows)


def lambda_draw(seed):
    data, model = make_gamm_regression(random_state=seed), GaMMRegressor(**ROLES)
    search = GridSearchCV(model, {"ewma_lambda": LAMBDAS}, cv=TimeSeriesSplit(5))
    models = {value: clone(model).set_params(ewma_lambda=value) for value in LAMBDAS}
    models = {value: model.fit(data.X, data.y) for value, model in models.items()}
    models["searched"] = search.fit(data.X, data.y).best_estimator_
    return {name: np.sqrt(np.mean(slope_errors(m, data) ** 2)) for name, m in models.items()}


def ewma_lambda(count):
    """GaMMRegressor: the slope's mean RMSE, by ewma_lambda"""
    means = replicate(lambda_draw, count).mean()
    show({"mean RMSE": means, "over the best fixed": means / means[LAMBDAS].min()})


if __name__ == "__main__":
    run_studies([iv_score, gamm, ewma_lambda], __doc__, replications=500)
