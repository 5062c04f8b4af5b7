"""What regressions share whose coefficients are constant, and whose regressors are endogenous."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from tvpest._base.filtering import FilterPass
from tvpest._base.regressor import FilterRegressor
from tvpest._data.design import Design
from tvpest._inference import student
from tvpest._inference.covariance import hac_lags_warning, resolve_lags
from tvpest._inference.instruments import LEAST_SCALE, Units, measure_units
from tvpest._storage import stored
from tvpest._typing import Floats, Ints, State
from tvpest.exceptions import DataWarning, IdentificationWarning


class Equation(NamedTuple):
    """A fitted regression, in the scaled units."""

    coef: Floats
    first_stage: Floats
    control: Floats
    structural_scale: float  #: of y less X @ coef
    scale: float  #: of what the control term leaves of that


class StaticRegressor(FilterRegressor):
    """A subclass fits the complete rows, their columns divided by their scale."""

    cov: str
    hac_lags: int | str
    _units = stored(Units)
    _equation = stored(Equation)

    @abstractmethod
    def _fit_rows(self, design: Design, periods: Ints) -> None:
        """Call `_set_equation`, and set the estimates."""

    def _estimate(self, design: Design, previous: Self | None) -> None:
        self._units = measure_units(design)
        self.converged_, self.n_iter_ = True, 1
        self._fit_rows(self._units.divide(design.complete()), np.flatnonzero(design.observed))

    def _set_lags(self, series: Floats) -> None:
        """`series` has a row per period, and decides the lags if they are automatic."""
        self.hac_lags_ = int(resolve_lags(self.hac_lags, series)) if self.cov == "hac" else 0
        if message := hac_lags_warning(self.hac_lags, self.cov, len(series)):
            self._warn(message, DataWarning)

    def _set_equation(
        self, design: Design, coef: Floats, first_stage: Floats, control: Floats, errors: Floats
    ) -> None:
        scales = [np.sqrt(np.mean(rows**2)) for rows in (design.y - design.X @ coef, errors)]
        if scales[0] <= LEAST_SCALE:
            self._warn(
                "The regressors fit y exactly (is y among them?), so the standard errors and "
                "tests mean nothing.",
                IdentificationWarning,
            )
        self._equation = Equation(
            coef, first_stage, control, *(float(max(scale, LEAST_SCALE)) for scale in scales)
        )

    def _pass(
        self, design: Design, control: Floats, moving: list[Floats], state: State
    ) -> FilterPass:
        """`design` and `control` are scaled, and `moving` are further columns of the path."""
        units, equation = self._units, self._equation
        errors = design.y - design.X @ equation.coef - control
        log_density = student.log_density(errors * units.y, equation.scale * units.y, 0)
        coef = np.broadcast_to(equation.coef * units.coef, design.X.shape)
        return FilterPass(np.hstack([coef, *moving]), coef, control * units.y, log_density, state)

    def _forecast_bounds(self, design: Design, mean: Floats, level: float) -> tuple[Floats, Floats]:
        margin = special.ndtri((1 + level) / 2) * self._equation.structural_scale * self._units.y
        return mean - margin, mean + margin
