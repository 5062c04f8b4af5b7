"""What models share whose coefficients move in response to their own past errors."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from tvpest._base.drifting import DriftingRegressor
from tvpest._base.estimator import Estimator, Report
from tvpest._base.filtering import FilterPass
from tvpest._checks import check_flag, check_integer, quote
from tvpest._data.design import Design
from tvpest._inference import student
from tvpest._inference.covariance import check_hac_lags, long_run_covariance, resolve_lags
from tvpest._inference.dynamics import count_idle, drift_variance
from tvpest._inference.instruments import (
    Units,
    controls,
    measure_units,
)
from tvpest._inference.optimize import Optimum
from tvpest._storage import stored
from tvpest._typing import Bools, ColumnSpec, Floats, State
from tvpest.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InvertibilityWarning,
)


class Equation(NamedTuple):
    """A fitted regression, in the scaled units."""

    moving: list[int]  #: the columns of `Design.X` whose coefficients may move
    mean: Floats  #: of every coefficient
    gain: Floats  #: lags × moving coefficients
    persistence: Floats  #: lags × moving coefficients
    step_cov: Floats  #: of the steps that the gain multiplies
    first_stage: Floats
    control: Floats  #: the coefficients of the first-stage residuals
    control_variance: float  #: of what those add to y
    scale: float  #: of the error that is left
    inverse_df: float = 0.0  #: 1 ÷ its degrees of freedom


class ScoreDriven(Estimator):
    """The estimates and warnings of any model whose parameters follow their own past errors."""

    time_varying: ColumnSpec
    hac_lags: int | str
    max_iter: int
    lyapunov_exponent_: float

    def _set_optimum(self, optimum: Optimum, still: list[str], at_edge: list[str]) -> None:
        """`still` are coefficients with no gain, and `at_edge` other parameters on a bound."""
        self.converged_, self.n_iter_ = optimum.converged, optimum.n_iter
        if optimum.blocked:
            self._warn(
                "The fit stopped at the edge of invertibility: the data pull toward a filter "
                "that overshoots, and would not forget its errors. Look for outliers in the "
                "columns of X, or let fewer coefficients vary.",
                InvertibilityWarning,
            )
        elif not optimum.converged:
            advice = "Raise max_iter" if optimum.n_iter == self.max_iter else "Try a smaller model"
            self._warn(
                f"The optimiser did not converge in {optimum.n_iter} iterations. {advice}.",
                ConvergenceWarning,
            )
        if still:
            self._warn(
                f"No time variation found in {quote(still)}: the gain is zero. The persistence is "
                "then unidentified, and neither has a standard error.",
                BoundaryWarning,
            )
        if at_edge:
            self._warn_of_edge(at_edge)

    def _set_inference(
        self, names: list[str], values: Floats, influence: Floats, estimated: Bools, lags: int | str
    ) -> None:
        """Set the estimates, given each row's influence on them in the user's units."""
        known = estimated & np.isfinite(influence).all(axis=0)
        if lost := [name for name, flag in zip(names, estimated & ~known, strict=True) if flag]:
            self._warn(
                f"The criterion is flat at the estimates, so {quote(lost)} have no standard error.",
                IdentificationWarning,
            )
        self.hac_lags_ = int(resolve_lags(lags, influence[:, known]))
        cov = np.full((len(names), len(names)), np.nan)
        cov[np.ix_(known, known)] = long_run_covariance(influence[:, known], self.hac_lags_)
        self._set_estimates(names, values, cov)

    def _describe_inference(self, moves: bool) -> dict[str, str]:
        facts = {"Standard errors": f"sandwich, HAC (Bartlett, lag {self.hac_lags_})"}
        if moves:
            facts["Lyapunov exponent"] = f"{self.lyapunov_exponent_:.4f} (invertible if negative)"
        return facts


class ScoreDrivenRegressor(DriftingRegressor, ScoreDriven):
    """A subclass sees columns divided by their scale, with incomplete rows all zero."""

    warm_start: bool
    _units = stored(Units)
    _equation = stored(Equation)

    @abstractmethod
    def _default_moving(self, design: Design) -> list[int]:
        """What ``time_varying=None`` stands for."""

    @abstractmethod
    def _fit_equation(
        self, design: Design, first_stage: Floats, moving: list[int], previous: Self | None
    ) -> None:
        """Set `_equation` and the estimates."""

    @abstractmethod
    def _move(self, design: Design, state: State) -> tuple[Floats, State]:
        """The moving coefficients' deviations from their means, and the state after them."""

    def _check_params(self) -> None:
        check_hac_lags(self.hac_lags)
        check_integer("max_iter", self.max_iter, 1)
        check_flag("warm_start", self.warm_start)

    def _estimate(self, design: Design, previous: Self | None) -> None:
        if self.time_varying is None:
            moving = self._default_moving(design)
        else:
            moving = self._roles.select("time_varying", self.time_varying)
        self._units = measure_units(design)
        design = self._units.divide(design).zero_filled()
        self._fit_equation(design, self._fit_first_stage(design), moving, previous)

    def _filter(self, design: Design, state: State) -> FilterPass:
        units, equation = self._units, self._equation
        design = units.divide(design)
        deviations, after = self._move(design.zero_filled(), state)
        after["idle"] = count_idle(design.observed, state["idle"])
        coef = np.tile(equation.mean, (len(design.y), 1))
        coef[:, equation.moving] += deviations
        control = controls(design, equation.first_stage) @ equation.control
        errors = design.y - np.einsum("ij,ij->i", design.X, coef) - control
        log_density = student.log_density(
            errors * units.y, equation.scale * units.y, equation.inverse_df
        )
        coef *= units.coef
        return FilterPass(coef, coef, control * units.y, log_density, after)

    def _forecast_bounds(self, design: Design, mean: Floats, level: float) -> tuple[Floats, Floats]:
        """The forecast is structural, so the control term is part of its error."""
        units, equation = self._units, self._equation
        drift = drift_variance(
            np.nan_to_num(units.divide(design).X[:, equation.moving]),
            equation.gain,
            equation.persistence,
            equation.step_cov,
            self._state["idle"],
        )
        variance = equation.control_variance + drift
        margin = units.y * student.half_width(level, equation.scale, equation.inverse_df, variance)
        return mean - margin, mean + margin

    def _moving_names(self) -> list[str]:
        names = self._roles.coef_names
        return [names[j] for j in self._equation.moving]

    def _report(self) -> Report:
        facts = {
            "Time-varying": ", ".join(self._moving_names()) or "none",
            **self._roles.describe(),
            **self._describe_inference(bool(self._equation.gain.any())),
        }
        notes = []
        if self._equation.gain.any():
            notes.append(
                "Autocorrelated errors can pass for a moving coefficient. Check that the "
                "movement survives adding a lag of y as a regressor."
            )
        return Report(facts, list(self.first_stage_tests_.values()), notes)
