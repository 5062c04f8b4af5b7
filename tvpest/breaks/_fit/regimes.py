"""Coefficients and their covariance, given the dates."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvpest._checks import check_size, quote, warn
from tvpest._data.columns import Roles
from tvpest._data.sample import spread
from tvpest._inference.covariance import Sandwich, principal_axes, resolve_lags
from tvpest._inference.estimates import Estimates
from tvpest._inference.instability import Regression
from tvpest._inference.instruments import LEAST_SCALE, row_products
from tvpest._inference.partitions import regime_design
from tvpest._typing import Bools, Floats, Ints
from tvpest.breaks._model import PiecewiseModel
from tvpest.exceptions import IdentificationWarning


class RegimeEstimates(NamedTuple):
    coef: Floats  #: the columns of `regime_design` × outcomes
    identified: Bools  #: for each of those columns
    error_cov: Floats  #: regimes × outcomes × outcomes
    cov: Floats  #: for each outcome in turn, of its coefficients and then each regime's sigma
    lags: int


def fit_regimes(
    regression: Regression,
    breaks: Ints,
    cov: str,
    hac_lags: int | str,
    fitted: Regression | None = None,
) -> RegimeEstimates:
    """Least squares, which is efficient for several outcomes since they share their regressors.

    With the regressors' first-stage fits, it is two-stage least squares.
    """
    Y, design = regression.Y, regime_design(fitted or regression, breaks)
    (n, n_outcomes), n_coef, n_regimes = Y.shape, design.shape[1], len(breaks) + 1
    n_params = n_outcomes * (n_coef + n_regimes)
    check_size(n_params * max(n_params, regression.periods[-1]), f"{n_params} standard errors")
    axes = principal_axes(design)
    basis = design @ axes
    weights = basis @ axes.T
    coef, errors = weights.T @ Y, Y - basis @ (basis.T @ Y)
    if fitted:
        actual = regime_design(regression, breaks)
        weights = basis @ np.linalg.pinv(basis.T @ actual @ axes).T @ axes.T
        errors = Y - actual @ (coef := weights.T @ Y)
    directions = axes * np.linalg.norm(design, axis=0)[:, None]  # orthogonal, in the row space
    identified = np.sum(directions**2 / np.sum(directions**2, axis=0), axis=1) > 1 - 1e-10

    regimes = [slice(*ends) for ends in pairwise([0, *breaks, n])]
    freedom = 1 - np.sum(basis**2, axis=1)
    error_cov = np.empty((n_regimes, n_outcomes, n_outcomes))
    influence = np.zeros((n, n_outcomes, n_coef + n_regimes))
    influence[:, :, :n_coef] = row_products(errors, weights).reshape(n, n_outcomes, n_coef)
    plain = np.zeros((n_outcomes, n_coef + n_regimes) * 2)
    for j, rows in enumerate(regimes):
        own, df = errors[rows], max(freedom[rows].sum(), 1.0)
        error_cov[j] = own.T @ own / df + LEAST_SCALE**2 * np.eye(n_outcomes)
        sigma = np.sqrt(error_cov[j].diagonal())
        influence[rows, :, n_coef + j] = (own**2 - np.mean(own**2, axis=0)) / (2 * sigma * df)
        shared = weights[rows].T @ weights[rows]
        plain[:, :n_coef, :, :n_coef] += np.einsum("ab,ij->aibj", error_cov[j], shared)
        plain[:, n_coef + j, :, n_coef + j] = error_cov[j] ** 2 / np.outer(sigma, 2 * df * sigma)
    if cov == "unadjusted":
        return RegimeEstimates(coef, identified, error_cov, plain.reshape(n_params, n_params), 0)

    influence, steps = influence.reshape(n, n_params), regression.periods - regression.periods[0]
    scores = row_products(errors, basis) if n_coef else influence
    lags = int(resolve_lags(hac_lags, spread(scores, steps, 0.0))) if cov == "hac" else 0
    return RegimeEstimates(
        coef, identified, error_cov, Sandwich(steps, lags).long_run(influence), lags
    )


def label_regimes(
    found: RegimeEstimates,
    starts: Ints,
    moving: list[int],
    roles: Roles,
    y_unit: Floats,
    x_unit: Floats,
) -> tuple[PiecewiseModel, Estimates]:
    """In the user's units. It warns of coefficients and fits that mean nothing."""
    regimes = range(len(starts) + 1)
    fixed = [j for j in range(len(x_unit)) if j not in moving]
    columns = moving * len(regimes) + fixed
    names = [f"{name}[{i}]" for i in regimes for name in roles.names_of(moving)]
    names += roles.names_of(fixed)
    if lost := [name for name, ok in zip(names, found.identified, strict=True) if not ok]:
        warn(
            f"Within their regimes, {quote(lost)} are collinear or have only zeros. Their "
            "values are arbitrary, and have no standard error. Leave dummies out of "
            "time_varying.",
            IdentificationWarning,
        )
    sigma = np.sqrt(np.einsum("jaa->ja", found.error_cov))
    if (sigma <= 2 * LEAST_SCALE).any():
        warn(
            "The regressors fit y exactly in some regime (is y among them?), so its standard "
            "errors and the tests mean nothing.",
            IdentificationWarning,
        )
    units = np.outer(y_unit, np.append(1 / x_unit[columns], np.ones(len(regimes))))
    values = np.vstack([found.coef, sigma]).T * units
    known = np.where(np.append(found.identified, np.ones(len(regimes))), units, np.nan)
    names = roles.for_each_outcome(names + [f"sigma[{i}]" for i in regimes])
    estimates = Estimates(names, values.ravel(), found.cov * np.outer(known, known))

    coef = np.empty((len(regimes), len(x_unit), len(y_unit)))
    own, shared, _ = np.split(values.T, [len(columns) - len(fixed), len(columns)])
    coef[:, moving], coef[:, fixed] = own.reshape(len(regimes), -1, len(y_unit)), shared
    return PiecewiseModel(starts, coef, found.error_cov, y_unit), estimates
