"""Filtering, smoothing and forecasting with a fitted random-walk regression."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from tvpest._base.drifting import DriftingRegressor
from tvpest._base.filtering import FilterPass
from tvpest._base.sequential import bands_frame
from tvpest._checks import check_flag, check_level
from tvpest._data.design import Design
from tvpest._data.rows import Rows
from tvpest._inference.instruments import Units, controls
from tvpest._storage import stored
from tvpest._typing import Floats, Ints, State
from tvpest.statespace._tvp.model.walks import RandomWalks


class Equation(NamedTuple):
    """The constant parts of the regression, in the scaled units."""

    moving: list[int]  #: the columns of `Design.X` whose coefficients drift
    fixed: list[int]  #: the others
    first_stage: Floats
    coef: Floats  #: of the fixed columns, and then of the first-stage residuals
    control_variance: float  #: of what those residuals add to y
    #: The errors of `coef` and of the first stage act as independent shocks to y. Each column has
    #: one's weights on the columns of `coef`, and then on any instruments.
    estimation_shocks: Floats


def constant_columns(design: Design, fixed: list[int], first_stage: Floats) -> Floats:
    return np.hstack([design.X[:, fixed], controls(design, first_stage)])


class RandomWalkRegressor(DriftingRegressor):
    """The fixed coefficients are parameters, and the moving ones are the state."""

    _why_unpredictable = "an earlier row from which to learn a coefficient"
    _units = stored(Units)
    _equation = stored(Equation)
    _walks = stored(RandomWalks)

    def confidence_bands(self, level: float = 0.95, *, smoothed: bool = False) -> pd.DataFrame:
        """Pointwise normal bands for the moving coefficients.

        They allow for the errors of the constant coefficients and of the first stage, but take the
        variances as known. They are infinite until the rows identify a coefficient.

        Parameters
        ----------
        level : float, default=0.95
            The coverage probability.
        smoothed : bool, default=False
            For the path of `smooth` instead of that of `filter`.

        Returns
        -------
        pandas.DataFrame
            The rows of `filter`. ``bands["x"]`` has the columns ``lower`` and ``upper``.
        """
        check_is_fitted(self)
        check_level(level)
        check_flag("smoothed", smoothed)
        equation, walks, (rows, placement) = self._equation, self._walks, self._sample.rows()
        design = self._units.divide(self._design(rows, placement.steps)).zero_filled()
        sources = constant_columns(design, equation.fixed, equation.first_stage)
        shocks = (
            np.hstack([sources, design.Z])[:, : len(equation.estimation_shocks)]
            @ equation.estimation_shocks
        )
        columns, m = np.hstack([self._columns(design), shocks]), len(equation.moving)
        start = walks.start(m, 1 + shocks.shape[1])
        if smoothed:
            mean, cov, unknown = walks.smooth(columns, design.observed, start)
        else:  # a walk is expected to stay where it is, so this is the next period less a step
            mean, cov, unknown = (
                part[1:] for part in walks.predict(columns, design.observed, start)[0]
            )
            cov = cov[:, :m, :m] - walks.drift
        variance = np.einsum("tii->ti", cov[:, :m, :m]) + np.sum(mean[:, :m, 1:] ** 2, axis=2)
        variance[(np.abs(unknown[:, :m]) > 1e-8).any(axis=2)] = np.inf
        margin = special.ndtri((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
        bounds = mean[:, :m, :1] + margin[:, :, None] * [-1, 1]
        bounds = bounds[placement.steps] * self._units.coef[equation.moving, None]
        return bands_frame(bounds, self._sample.labels(), self._moving_names())

    def _moving_names(self) -> list[str]:
        return [self._roles.coef_names[j] for j in self._equation.moving]

    def _columns(self, design: Design) -> Floats:
        """The moving regressors, and what the constant coefficients leave of y."""
        equation = self._equation
        constant = constant_columns(design, equation.fixed, equation.first_stage) @ equation.coef
        return np.ascontiguousarray(
            np.column_stack([design.X[:, equation.moving], design.y - constant])
        )

    def _path(self, mean: Floats) -> Floats:
        """Every coefficient, in the user's units, from the state's mean."""
        moving, fixed, _, coef, _, _ = self._equation
        path = np.empty((len(mean), len(moving) + len(fixed)))
        path[:, moving], path[:, fixed] = mean[:, : len(moving), 0], coef[: len(fixed)]
        return path * self._units.coef

    def _initial_state(self) -> State:
        return self._walks.start(len(self._equation.moving))

    def _predictive(self, design: Design, state: State) -> tuple[Floats, Floats, State]:
        """For a scaled design: the state's predicted means, and the variance of each outcome."""
        walks, columns = self._walks, self._columns(design.zero_filled())
        beliefs, after = walks.predict(columns, design.observed, state)
        loadings = walks.loadings(np.nan_to_num(design.X[:, self._equation.moving]))
        return beliefs.mean, beliefs.variance(loadings) + walks.white_noise, after

    def _filter(self, design: Design, state: State) -> FilterPass:
        units, equation = self._units, self._equation
        scaled = units.divide(design)
        mean, variance, after = self._predictive(scaled, state)
        path, variance = self._path(mean), variance * units.y**2
        lagged = units.y * mean[:-1, len(equation.moving), 0] if len(self._walks.ar) else 0.0
        lagged = np.where(np.isinf(variance), np.nan, lagged)
        control = controls(scaled, equation.first_stage) @ equation.coef[len(equation.fixed) :]
        errors = design.y - np.einsum("ij,ij->i", design.X, path[:-1]) - lagged - units.y * control
        log_density = -0.5 * (np.log(2 * np.pi * variance) + errors**2 / variance)
        return FilterPass(path[1:], path[:-1], units.y * control, log_density, after, lagged)

    def _smooth(self, design: Design, state: State) -> Floats:
        columns = self._columns(self._units.divide(design).zero_filled())
        return self._path(self._walks.smooth(columns, design.observed, state).mean)

    def _forecast_bounds(self, design: Design, mean: Floats, level: float) -> tuple[Floats, Floats]:
        """The forecast is structural, so the control term is part of its error."""
        variance = self._predictive(self._units.divide(design), self._state)[1]
        deviation = self._units.y * np.sqrt(variance + self._equation.control_variance)
        margin = special.ndtri((1 + level) / 2) * deviation
        return mean - margin, mean + margin

    def _absorb(self, rows: Rows, steps: Ints, design: Design, state: State) -> int:
        """The first rows have no density, but they do move the filter."""
        super()._absorb(rows, steps, design, state)
        return design.n_obs
