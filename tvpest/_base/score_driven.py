"""What models share whose coefficients move in response to their own past errors."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tvpest._base.estimator import Report
from tvpest._base.model import FilterPass, RegressionModel, State
from tvpest._base.predictive.linear import LinearFuture, StateSpace
from tvpest._checks import check_flag, check_integer, quote, warn
from tvpest._data.columns import Roles
from tvpest._data.design import Design
from tvpest._inference import student
from tvpest._inference.covariance import check_hac_lags, symmetric_root
from tvpest._inference.estimates import warn_of_no_convergence
from tvpest._inference.instruments import Units, controls
from tvpest._inference.optimize import Optimum
from tvpest._typing import Floats
from tvpest.exceptions import BoundaryWarning, InvertibilityWarning


@dataclass(frozen=True, eq=False)
class ScoreDrivenModel(RegressionModel[State]):
    """A fitted regression, in scaled units. Its state counts the `idle` periods since a row."""

    units: Units
    moving: list[int]  #: the columns of `Design.X` whose coefficients may move
    mean: Floats  #: of every coefficient
    gain: Floats  #: lags × moving coefficients
    persistence: Floats  #: lags × moving coefficients
    step_cov: Floats  #: of the steps that the gain multiplies
    step_correlation: Floats  #: of the whitened steps with the error that makes them
    first_stage: Floats
    control: Floats  #: the coefficients of the first-stage residuals
    control_variance: float  #: of what those add to y
    scale: float  #: of the error that is left
    inverse_df: float

    @abstractmethod
    def move(self, design: Design, state: State) -> tuple[Floats, State]:
        """The moving coefficients' deviations from their means, and the state after them.

        The design is scaled, and its incomplete rows are all zero.
        """

    def driving_error(self) -> Floats:
        """The error that makes the steps, in the standardised error and control term."""
        return np.array([1.0, 0.0])

    def filter(self, design: Design, state: State) -> FilterPass:
        units, design = self.units, self.units.divide(design)
        deviations, after = self.move(design.zero_filled(), state)
        coef = np.tile(self.mean, (len(design.y), 1))
        coef[:, self.moving] += deviations
        control = controls(design, self.first_stage) @ self.control
        errors = design.y - np.einsum("ij,ij->i", design.X, coef) - control
        log_density = student.log_density(errors * units.y, self.scale * units.y, self.inverse_df)
        coef *= units.coef
        return FilterPass(coef, coef, control * units.y, log_density, after)

    def predictive(self, design: Design, state: Any, mean: Floats) -> LinearFuture:
        """Later steps are normal, with the moments that they had in the sample."""
        return LinearFuture(mean, 0.0, partial(self._system, design, state.idle), self.inverse_df)

    def _system(self, design: Design, n_idle: int) -> StateSpace:
        """The dynamics in observer form, in which the first block is the coefficients' surprise.

        The shocks are the error, the control term, and what is left of the step.
        """
        k, n_lags = len(self.moving), max(len(self.gain), len(self.persistence))
        gain, persistence = (
            np.pad(part, [(0, n_lags - len(part)), (0, 0)])[:, :, None] * np.eye(k)
            for part in (self.gain, self.persistence)
        )
        transition = np.eye(n_lags * k, k=k)
        transition[:, :k] = persistence.reshape(n_lags * k, k)
        shared = self.step_correlation[:, None]
        shocks = [shared * self.driving_error(), symmetric_root(np.eye(k) - shared @ shared.T)]
        response = gain.reshape(n_lags * k, k) @ symmetric_root(self.step_cov) @ np.hstack(shocks)
        cov = np.zeros(transition.shape)
        for _ in range(n_idle):  # the steps of missing periods are unseen too
            cov = transition @ cov @ transition.T + response @ response.T
        loadings, impact = np.zeros((len(design.y), 1, len(cov))), np.zeros((1, 2 + k))
        loadings[:, 0, :k] = np.nan_to_num(design.X * self.units.coef)[:, self.moving]
        impact[0, :2] = self.units.y * np.array([self.scale, np.sqrt(self.control_variance)])
        return StateSpace(loadings, impact, transition, response, cov)


def check_search_arguments(estimator: Any) -> None:
    check_hac_lags(estimator.hac_lags)
    check_integer("max_iter", estimator.max_iter, 1)
    check_flag("warm_start", estimator.warm_start)


def warn_of_optimum(optimum: Optimum, max_iter: int, still: list[str]) -> None:
    """`still` are the coefficients with no gain."""
    if optimum.blocked:
        warn(
            "The fit stopped at the edge of invertibility: the data pull toward a filter "
            "that overshoots, and would not forget its errors. Look for outliers in the "
            "columns of X, or let fewer coefficients vary.",
            InvertibilityWarning,
        )
    elif not optimum.converged:
        warn_of_no_convergence(optimum.n_iter, max_iter)
    if still:
        warn(
            f"No time variation found in {quote(still)}: the gain is zero. The persistence is "
            "then unidentified, and neither has a standard error.",
            BoundaryWarning,
        )


def describe_inference(estimator: Any, moves: bool) -> dict[str, str]:
    facts = {"Standard errors": f"sandwich, HAC (Bartlett, lag {estimator.hac_lags_})"}
    if moves:
        facts["Lyapunov exponent"] = f"{estimator.lyapunov_exponent_:.4f} (invertible if negative)"
    return facts


def report_regression(estimator: Any, model: ScoreDrivenModel, roles: Roles) -> Report:
    facts = {
        "Time-varying": ", ".join(roles.names_of(model.moving)) or "none",
        **roles.describe(),
        **describe_inference(estimator, bool(model.gain.any())),
    }
    notes = []
    if model.gain.any():
        notes.append(
            "Autocorrelated errors can pass for a moving coefficient. Check that the "
            "movement survives adding a lag of y as a regressor."
        )
    return Report(facts, list(estimator.first_stage_tests_.values()), notes)
