"""The variances by either method, then the constant coefficients, and what each warns of."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tvpest._checks import quote, warn
from tvpest._data.columns import Roles
from tvpest._data.design import Design
from tvpest._inference import instability
from tvpest._inference.autoregression import largest_root
from tvpest._inference.covariance import principal_axes
from tvpest._inference.drift import ScaledSample
from tvpest._inference.estimates import Estimates, warn_of_no_convergence
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.instruments import LEAST_SCALE, partial_out
from tvpest._typing import Bools, Floats
from tvpest.exceptions import BoundaryWarning, IdentificationWarning
from tvpest.statespace._tvp.fit import median_unbiased as unbiased
from tvpest.statespace._tvp.fit.likelihood import DriftLikelihood, Variances
from tvpest.statespace._tvp.model.regression import TVPModel, constant_columns
from tvpest.statespace._tvp.model.walks import RandomWalks, one_step_errors


class TVPOptions(NamedTuple):
    method: str
    statistic: str
    ar_order: int
    max_iter: int


class TVPFit(NamedTuple):
    """What the intervals of a median-unbiased estimate need."""

    inversion: unbiased.Inversion | None = None
    unit_drift: Floats | None = None  #: the drift variances if λ were 1


class TVPResult(NamedTuple):
    model: TVPModel
    fit: TVPFit
    estimates: Estimates
    variances: Variances
    stability_test: TestResult | None
    log_likelihood: float
    n_params: int


def fit_drift(
    sample: ScaledSample, moving: list[int], roles: Roles, options: TVPOptions
) -> TVPResult:
    design, units, first_stage, _ = sample
    fixed, names = [j for j in range(design.X.shape[1]) if j not in moving], roles.names_of(moving)
    constant = constant_columns(design, fixed, first_stage)
    columns = np.ascontiguousarray(np.column_stack([design.X[:, moving], constant, design.y]))
    fit, test = TVPFit(), None
    if not sample.can_move(len(moving) + options.ar_order):
        variances = _no_drift(columns, design.n_obs, len(moving), options.ar_order)
    elif options.method == "median_unbiased" and moving:
        found, test = _invert_test(columns, design.observed, names, options)
        variances, fit = found.variances, TVPFit(found.inversion, found.unit_drift)
    else:
        variances = _maximise(columns, design.observed, names, options)

    walks = variances.walks
    coef, control_variance, shocks, constant_cov = _fit_constants(
        design, columns, walks, len(fixed)
    )
    model = TVPModel(units, walks, moving, fixed, first_stage, coef, control_variance, shocks)
    size = None
    if options.method == "median_unbiased":
        size = fit.inversion.estimate if fit.inversion else 0.0
    estimates = _in_user_units(model, roles, linalg.block_diag(constant_cov, variances.cov), size)
    if len(walks.ar) and largest_root(walks.ar[None]) > unbiased.LARGEST_ROOT - 1e-6:
        warn(
            "The errors' autoregression is at or near a unit root, so it cannot be told from "
            "a drifting intercept. Is y a level that should be differenced?",
            IdentificationWarning,
        )
    errors, precisions = one_step_errors([walks], model.columns(design), design.observed)
    terms = np.log(precisions / (2 * np.pi * units.y**2)) - precisions * errors**2
    n_params = columns.shape[1] + (1 if test else len(moving)) + options.ar_order
    return TVPResult(model, fit, estimates, variances, test, float(terms.sum()) / 2, n_params)


def _maximise(columns: Floats, observed: Bools, names: list[str], options: TVPOptions) -> Variances:
    found = DriftLikelihood(columns, observed, len(names), options.ar_order).maximise(
        options.max_iter
    )
    if not found.converged:
        warn_of_no_convergence(found.n_iter, options.max_iter)
    if still := list(compress(names, found.walks.drift.diagonal() == 0)):
        warn(
            f"The state variance of {quote(still)} has piled up at zero, and has no standard "
            "error. Maximum likelihood often does that when the drift is small but real: "
            "method='median_unbiased' gives an estimate and an interval for that case.",
            BoundaryWarning,
        )
    if found.walks.noise == 0:
        warn(
            "The noise variance has piled up at zero, so the coefficients fit every row "
            "exactly. Is y a level that should be differenced, are its errors autocorrelated "
            "(see ar_order), or are its lags regressors (try method='median_unbiased')?",
            BoundaryWarning,
        )
    values = np.concatenate([[found.walks.noise], found.walks.drift.diagonal()])
    if np.isnan(found.cov.diagonal()[: len(values)][values > 0]).any():
        warn(
            "The likelihood is flat at the estimates, so they have no standard errors.",
            IdentificationWarning,
        )
    return found


def _invert_test(
    columns: Floats, observed: Bools, names: list[str], options: TVPOptions
) -> tuple[unbiased.Unbiased, TestResult]:
    kind = unbiased.STATISTICS[options.statistic]
    n_rows = np.count_nonzero(unbiased.usable_rows(observed, options.ar_order))
    needed = columns.shape[1] + len(names) + options.ar_order + 1
    if n_rows < needed:
        raise ValueError(
            f"Too few rows: the median-unbiased estimator needs {needed} complete ones"
            + f" that each follow {options.ar_order} others" * (options.ar_order > 0)
            + f", and there are {n_rows}."
        )
    found = unbiased.estimate(columns, observed, len(names), options.ar_order, kind)
    null, name = instability.describe_null("coefficients", names), instability.NAMES[kind]
    test = TestResult(*found.sequence.test(kind), found.sequence.df, null, name)
    if found.inversion.estimate == 0:
        warn(
            "The statistic is below its median under no drift, so lambda is zero. The upper "
            "end of its interval says how much drift the sample leaves room for.",
            BoundaryWarning,
        )
    elif np.isinf(found.inversion.at(0.5)):
        warn(
            f"The drift is too large for the median-unbiased estimator, and lambda is held at "
            f"{found.inversion.estimate:g}, the end of its table. Use method='ml'.",
            BoundaryWarning,
        )
    elif options.ar_order and found.drift_share > 0.05:
        warn(
            "The drift is large enough to pass for autocorrelation, so lambda and its interval "
            "are likely too low. Use method='ml', which estimates the two together.",
            IdentificationWarning,
        )
    return found, test


def _no_drift(columns: Floats, n_rows: int, n_moving: int, ar_order: int) -> Variances:
    """Least squares."""
    errors, df = partial_out(columns[:, -1], columns[:, :-1]), n_rows - columns.shape[1] + 1
    noise = max(float(errors @ errors) / df, LEAST_SCALE**2)
    cov = np.full((1 + n_moving + ar_order,) * 2, np.nan)
    cov[0, 0] = 2 * noise**2 / df
    return Variances(RandomWalks(np.zeros((n_moving, n_moving)), np.zeros(ar_order), noise), cov)


def _fit_constants(
    design: Design, columns: Floats, walks: RandomWalks, n_fixed: int
) -> tuple[Floats, float, Floats, Floats]:
    """By generalised least squares: the last three fields of a `TVPModel`, and the covariance."""
    m, k = len(walks.drift), columns.shape[1] - 1
    if k == m:
        return np.empty(0), 0.0, np.empty((0, 0)), np.empty((0, 0))
    axes = principal_axes(design.Z) if design.endog else np.empty((0, 0))
    instruments = design.Z[:, : len(axes)] @ axes
    coef, root = walks.regress(np.hstack([columns, instruments]), design.observed, k)
    control = columns[design.observed, m + n_fixed : k] @ coef[m + n_fixed :, 0]
    variance = float(np.mean(control**2))
    # An error in the first stage leaves a combination of the instruments in y.
    errors = np.hstack([root[m:, m:], np.sqrt(variance) * coef[m:, 1:]])
    shocks = linalg.block_diag(np.zeros((k - m, k - m)), np.sqrt(variance) * axes)
    shocks[: k - m] = -errors
    return coef[m:, 0], variance, shocks, errors @ errors.T


def _in_user_units(model: TVPModel, roles: Roles, cov: Floats, size: float | None) -> Estimates:
    """`size` is λ, if it is to be reported."""
    units, walks = model.units, model.walks
    endog = [roles.coef_names.index(name) for name in roles.endog_names]
    names = [
        *roles.names_of(model.fixed),
        *(f"control[{name}]" for name in roles.endog_names),
        "noise_variance",
        *(f"state_variance[{name}]" for name in roles.names_of(model.moving)),
        *(f"ar{lag + 1}" for lag in range(len(walks.ar))),
    ]
    constants, steps = units.coef[model.fixed + endog], units.coef[model.moving] ** 2
    scale = np.concatenate([constants, [units.y**2], steps, np.ones(len(walks.ar))])
    values = np.concatenate([model.coef, [walks.noise], walks.drift.diagonal(), walks.ar]) * scale
    if size is not None:
        names, values = [*names, "lambda"], np.append(values, size)
        cov, scale = linalg.block_diag(cov, np.nan), np.append(scale, 1)
    scale[np.isnan(cov.diagonal())] = np.nan
    if (scale > 1e150).any():
        raise ValueError(
            "The variances are too large to have standard errors in floating point. Look for "
            "an outlier in y, or divide y by a power of ten."
        )
    return Estimates(names, values, cov * scale * scale[:, None])
