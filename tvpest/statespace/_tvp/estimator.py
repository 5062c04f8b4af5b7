"""A regression whose coefficients follow random walks."""

from itertools import compress
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from tvpest._base.estimator import Report
from tvpest._checks import check_choice, check_integer, quote
from tvpest._data.design import Design
from tvpest._inference import instability
from tvpest._inference.autoregression import largest_root
from tvpest._inference.covariance import principal_axes
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.instruments import LEAST_SCALE, measure_units, partial_out
from tvpest._storage import public, stored
from tvpest._typing import Bools, ColumnSpec, Floats
from tvpest.exceptions import BoundaryWarning, ConvergenceWarning, IdentificationWarning
from tvpest.statespace._tvp.fit import median_unbiased as unbiased
from tvpest.statespace._tvp.fit.likelihood import DriftLikelihood, Variances
from tvpest.statespace._tvp.model.regression import Equation, RandomWalkRegressor, constant_columns
from tvpest.statespace._tvp.model.walks import RandomWalks, check_filter_size, one_step_errors

_MOST_LAGS = 24


@public
class TVPRegression(RandomWalkRegressor):
    """Coefficients that drift as random walks, by the Kalman filter with an exact diffuse start.

    The model is::

        y[t] = x[t]' coef[t] + control[t] + error[t]
        coef[t] = coef[t−1] + step[t]

    where the errors may be autoregressive. With no regressors it is the local level model.

    Parameters
    ----------
    endog : list of str or int, optional
        The endogenous columns of X. With instruments, the default is every regressor. Their
        first-stage residuals enter with constant coefficients, as the control term.
    instruments : list of str or int, optional
        The columns of X that are instruments, and not regressors.
    time_varying : list of str or int, optional
        The regressors whose coefficients drift, and perhaps "intercept". The default is all.
    fit_intercept : bool, default=True
    method : {"ml", "median_unbiased"}, default="ml"
        Maximum likelihood gives each coefficient its own independent steps, and often finds a
        variance of exactly zero when the drift is small. Stock and Watson's (1998) estimator is
        for that case, and has one parameter λ for all moving coefficients.
    statistic : {"nyblom", "mean_wald", "exp_wald", "sup_wald"}, default="nyblom"
        The stability test that the median-unbiased estimator inverts.
    ar_order : int, default=0
        The lags of the errors' autoregression, at most 24.
    max_iter : int, default=200
        For each start of the likelihood's search.

    Attributes
    ----------
    params_, std_errors_ : pandas.Series
        The constant coefficients under their own names, then ``control[x]``, ``noise_variance``,
        ``state_variance[x]``, ``ar1``... and, if it is median-unbiased, ``lambda``. `conf_int` has
        intervals for that and the state variances, though they then lack standard errors.
    cov_params_ : pandas.DataFrame
    noise_variance_ : float
        Of the errors, or of their shocks if they are autoregressive.
    state_variance_ : pandas.Series
        Of each coefficient's steps; zero for one that is constant.
    coef_, intercept_ : numpy.ndarray, float
        For the period after the last row.
    fitted_values_, residuals_ : pandas.Series
        One step ahead, and so NaN in the first row for each moving coefficient.
    stability_test_ : TestResult or None
        The test that gave a median-unbiased estimate.
    first_stage_tests_ : dict of TestResult
    log_likelihood_, aic_, bic_ : float
        From the sum of `log_density`, which leaves out those first rows.
    n_obs_, n_iter_ : int
    converged_ : bool

    Notes
    -----
    Under "median_unbiased" the steps have the covariance (λ/T)² σ² M⁻¹, where M is the second
    moment of the moving regressors after the errors' autoregression has filtered them, and σ² the
    noise variance. For a level, a step's standard deviation is λ/T times the errors' long-run one.

    Examples
    --------
    >>> from tvpest import TVPRegression
    >>> from tvpest.datasets import load_nile
    >>> model = TVPRegression().fit(load_nile())
    >>> round(model.noise_variance_), round(model.state_variance_["intercept"])
    (15099, 1469)
    >>> model.smooth()["intercept"].iloc[[0, -1]].round().tolist()
    [1112.0, 798.0]
    """

    stability_test_: TestResult | None
    _inversion = stored(unbiased.Inversion)

    def __init__(
        self,
        *,
        endog: ColumnSpec = None,
        instruments: ColumnSpec = None,
        time_varying: ColumnSpec = None,
        fit_intercept: bool = True,
        method: str = "ml",
        statistic: str = "nyblom",
        ar_order: int = 0,
        max_iter: int = 200,
    ) -> None:
        self.endog = endog
        self.instruments = instruments
        self.time_varying = time_varying
        self.fit_intercept = fit_intercept
        self.method = method
        self.statistic = statistic
        self.ar_order = ar_order
        self.max_iter = max_iter

    def _check_params(self) -> None:
        check_choice("method", self.method, ("ml", "median_unbiased"))
        check_choice("statistic", self.statistic, list(unbiased.STATISTICS))
        check_integer("ar_order", self.ar_order, 0, _MOST_LAGS)
        check_integer("max_iter", self.max_iter, 1)

    def _estimate(self, design: Design, previous: Self | None) -> None:
        moving = self._roles.moving(self.time_varying)
        fixed = [j for j in range(design.X.shape[1]) if j not in moving]
        check_filter_size(len(moving) + self.ar_order, len(design.y), len(moving) + 1)
        self._units = measure_units(design)
        scaled = self._units.divide(design).zero_filled()
        first_stage = self._fit_first_stage(scaled)
        constant = constant_columns(scaled, fixed, first_stage)
        columns = np.ascontiguousarray(np.column_stack([scaled.X[:, moving], constant, scaled.y]))
        self._equation = Equation(moving, fixed, first_stage, np.empty(0), 0.0, np.empty((0, 0)))

        self.stability_test_ = None
        if not self._can_move(scaled, first_stage, len(moving) + self.ar_order):
            variances = _no_drift(columns, design.n_obs, len(moving), self.ar_order)
        elif self.method == "median_unbiased" and moving:
            variances = self._invert_test(columns, design.observed)
        else:
            variances = self._maximise(columns, design.observed)
        self._walks, self.n_iter_, self.converged_ = variances.walks, *variances[2:]
        self._set_results(variances, self._fit_constants(scaled, columns))
        errors, precisions = one_step_errors([self._walks], self._columns(scaled), design.observed)
        densities = (
            np.log(precisions / (2 * np.pi * self._units.y**2)) - precisions * errors**2
        ) / 2
        n_drifts = 1 if self.stability_test_ else len(moving)
        n_params = columns.shape[1] + n_drifts + self.ar_order
        self._set_likelihood(densities.sum(), n_params)

    def _maximise(self, columns: Floats, observed: Bools) -> Variances:
        names = self._moving_names()
        found = DriftLikelihood(columns, observed, len(names), self.ar_order).maximise(
            self.max_iter
        )
        if not found.converged:
            advice = "Raise max_iter" if found.n_iter >= self.max_iter else "Try a smaller model"
            self._warn(
                f"The optimiser did not converge in {found.n_iter} iterations. {advice}.",
                ConvergenceWarning,
            )
        if still := list(compress(names, found.walks.drift.diagonal() == 0)):
            self._warn(
                f"The state variance of {quote(still)} has piled up at zero, and has no standard "
                "error. Maximum likelihood often does that when the drift is small but real: "
                "method='median_unbiased' gives an estimate and an interval for that case.",
                BoundaryWarning,
            )
        if found.walks.noise == 0:
            self._warn(
                "The noise variance has piled up at zero, so the coefficients fit every row "
                "exactly. Is y a level that should be differenced, are its errors autocorrelated "
                "(see ar_order), or are its lags regressors (try method='median_unbiased')?",
                BoundaryWarning,
            )
        values = np.concatenate([[found.walks.noise], found.walks.drift.diagonal()])
        if np.isnan(found.cov.diagonal()[: len(values)][values > 0]).any():
            self._warn(
                "The likelihood is flat at the estimates, so they have no standard errors.",
                IdentificationWarning,
            )
        return found

    def _invert_test(self, columns: Floats, observed: Bools) -> Variances:
        names, kind = self._moving_names(), unbiased.STATISTICS[self.statistic]
        n_rows = np.count_nonzero(unbiased.usable_rows(observed, self.ar_order))
        needed = columns.shape[1] + len(names) + self.ar_order + 1
        if n_rows < needed:
            raise ValueError(
                f"Too few rows: the median-unbiased estimator needs {needed} complete ones"
                + f" that each follow {self.ar_order} others" * (self.ar_order > 0)
                + f", and there are {n_rows}."
            )
        found = unbiased.estimate(columns, observed, len(names), self.ar_order, kind)
        self._inversion, self._unit_drift = found.inversion, found.unit_drift
        null, name = instability.describe_null("coefficients", names), instability.NAMES[kind]
        self.stability_test_ = TestResult(*found.sequence.test(kind), found.sequence.df, null, name)
        if found.inversion.estimate == 0:
            self._warn(
                "The statistic is below its median under no drift, so lambda is zero. The upper "
                "end of its interval says how much drift the sample leaves room for.",
                BoundaryWarning,
            )
        elif np.isinf(found.inversion.at(0.5)):
            self._warn(
                f"The drift is too large for the median-unbiased estimator, and lambda is held at "
                f"{found.inversion.estimate:g}, the end of its table. Use method='ml'.",
                BoundaryWarning,
            )
        elif self.ar_order and found.drift_share > 0.05:
            self._warn(
                "The drift is large enough to pass for autocorrelation, so lambda and its interval "
                "are likely too low. Use method='ml', which estimates the two together.",
                IdentificationWarning,
            )
        return found.variances

    def _fit_constants(self, design: Design, columns: Floats) -> Floats:
        """Complete `_equation` by generalised least squares, and return its coefficients' cov."""
        equation, k = self._equation, columns.shape[1] - 1
        m, n_fixed = len(equation.moving), len(equation.fixed)
        if k == m:
            return np.empty((0, 0))
        axes = principal_axes(design.Z) if design.endog else np.empty((0, 0))
        instruments = design.Z[:, : len(axes)] @ axes
        coef, root = self._walks.regress(np.hstack([columns, instruments]), design.observed, k)
        control = columns[design.observed, m + n_fixed : k] @ coef[m + n_fixed :, 0]
        variance = float(np.mean(control**2))
        # An error in the first stage leaves a combination of the instruments in y.
        errors = np.hstack([root[m:, m:], np.sqrt(variance) * coef[m:, 1:]])
        estimation_shocks = linalg.block_diag(np.zeros((k - m, k - m)), np.sqrt(variance) * axes)
        estimation_shocks[: k - m] = -errors
        self._equation = equation._replace(
            coef=coef[m:, 0], control_variance=variance, estimation_shocks=estimation_shocks
        )
        return errors @ errors.T

    def _set_results(self, variances: Variances, constant_cov: Floats) -> None:
        roles, units, equation, walks = self._roles, self._units, self._equation, self._walks
        endog = [roles.coef_names.index(name) for name in roles.endog_names]
        names = [
            *(roles.coef_names[j] for j in equation.fixed),
            *(f"control[{name}]" for name in roles.endog_names),
            "noise_variance",
            *(f"state_variance[{name}]" for name in self._moving_names()),
            *(f"ar{lag + 1}" for lag in range(len(walks.ar))),
        ]
        values = np.concatenate([equation.coef, [walks.noise], walks.drift.diagonal(), walks.ar])
        steps = units.coef[equation.moving] ** 2
        constants = units.coef[equation.fixed + endog]
        scale = np.concatenate([constants, [units.y**2], steps, np.ones(len(walks.ar))])
        values, cov = values * scale, linalg.block_diag(constant_cov, variances.cov)
        if self.method == "median_unbiased":
            estimate = self._inversion.estimate if self.stability_test_ else 0.0
            names, values = [*names, "lambda"], np.append(values, estimate)
            cov, scale = linalg.block_diag(cov, np.nan), np.append(scale, 1)
        scale[np.isnan(cov.diagonal())] = np.nan
        if (scale > 1e150).any():
            raise ValueError(
                "The variances are too large to have standard errors in floating point. Look for "
                "an outlier in y, or divide y by a power of ten."
            )
        self._set_estimates(names, values, cov * scale * scale[:, None])
        self.noise_variance_ = walks.noise * units.y**2
        drifts = np.zeros(len(roles.coef_names))
        drifts[equation.moving] = walks.drift.diagonal() * steps
        self.state_variance_ = pd.Series(drifts, pd.Index(roles.coef_names, dtype=object))
        if len(walks.ar) and largest_root(walks.ar[None]) > unbiased.LARGEST_ROOT - 1e-6:
            self._warn(
                "The errors' autoregression is at or near a unit root, so it cannot be told from "
                "a drifting intercept. Is y a level that should be differenced?",
                IdentificationWarning,
            )

    def _interval(self, level: float) -> tuple[Floats, Floats]:
        """A variance's is normal in its root, or else follows from that of lambda."""
        lower, upper = super()._interval(level)
        first, m = len(self._equation.coef), len(self._equation.moving)
        variances = slice(first, first + 1 + m)
        roots = np.sqrt(self.params_.to_numpy()[variances])
        margin = (upper - lower)[variances] / (4 * roots)
        lower[variances], upper[variances] = np.maximum(roots + np.outer([-1, 1], margin), 0) ** 2
        if self.stability_test_:
            ends, drifts = self._inversion.interval(level), slice(first + 1, variances.stop)
            unit = self._unit_drift * self._units.coef[self._equation.moving] ** 2
            (lower[drifts], upper[drifts]), (lower[-1], upper[-1]) = np.outer(ends**2, unit), ends
        return lower, upper

    def _report(self) -> Report:
        facts = {
            "Time-varying": ", ".join(self._moving_names()) or "none",
            **self._roles.describe(),
            "Method": "median-unbiased" if self.stability_test_ else "maximum likelihood",
        }
        tests = [*filter(None, [self.stability_test_]), *self.first_stage_tests_.values()]
        notes = []
        if self.state_variance_.any() and not len(self._walks.ar):
            notes.append(
                "Autocorrelated errors can pass for a drifting coefficient. Check that the drift "
                "survives ar_order=1 or more."
            )
        if self.stability_test_:
            notes.append(
                "The drift has no standard error, since its estimate is far from normal. Its "
                "intervals come from inverting the test."
            )
        return Report(facts, tests, notes)


def _no_drift(columns: Floats, n_rows: int, n_moving: int, ar_order: int) -> Variances:
    """Least squares."""
    errors, df = partial_out(columns[:, -1], columns[:, :-1]), n_rows - columns.shape[1] + 1
    noise = max(float(errors @ errors) / df, LEAST_SCALE**2)
    cov = np.full((1 + n_moving + ar_order,) * 2, np.nan)
    cov[0, 0] = 2 * noise**2 / df
    return Variances(RandomWalks(np.zeros((n_moving, n_moving)), np.zeros(ar_order), noise), cov)
