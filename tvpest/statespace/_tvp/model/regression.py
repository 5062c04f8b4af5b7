"""Filtering, smoothing and forecasting with a fitted random-walk regression."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from tvpest._base.model import FilterPass, RegressionModel
from tvpest._base.predictive.linear import LinearFuture, StateSpace
from tvpest._data.design import Design
from tvpest._inference.instruments import Units, controls
from tvpest._typing import Floats
from tvpest.statespace._tvp.model.walks import RandomWalks, WalkState


def constant_columns(design: Design, fixed: list[int], first_stage: Floats) -> Floats:
    return np.hstack([design.X[:, fixed], controls(design, first_stage)])


@dataclass(frozen=True, eq=False)
class TVPModel(RegressionModel[WalkState]):
    """In scaled units. The fixed coefficients are parameters, and the moving ones are the state."""

    units: Units
    walks: RandomWalks
    moving: list[int]  #: the columns of `Design.X` whose coefficients drift
    fixed: list[int]  #: the others
    first_stage: Floats
    coef: Floats  #: of the fixed columns, and then of the first-stage residuals
    control_variance: float  #: of what those residuals add to y
    #: The errors of `coef` and of the first stage act as independent shocks to y. Each column has
    #: one's weights on the columns of `coef`, and then on any instruments.
    estimation_shocks: Floats

    def initial_state(self) -> WalkState:
        return self.walks.start(len(self.moving))

    def filter(self, design: Design, state: WalkState) -> FilterPass:
        units, walks, scaled = self.units, self.walks, self.units.divide(design)
        beliefs, after = walks.predict(self.columns(scaled.zero_filled()), design.observed, state)
        variance = (beliefs.variance(self._loadings(scaled)) + walks.white_noise) * units.y**2
        path = self._path(beliefs.mean)
        lagged = units.y * beliefs.mean[:-1, len(self.moving), 0] if len(walks.ar) else 0.0
        lagged = np.where(np.isinf(variance), np.nan, lagged)
        control = controls(scaled, self.first_stage) @ self.coef[len(self.fixed) :]
        errors = design.y - np.einsum("ij,ij->i", design.X, path[:-1]) - lagged - units.y * control
        log_density = -0.5 * (np.log(2 * np.pi * variance) + errors**2 / variance)
        return FilterPass(path[1:], path[:-1], units.y * control, log_density, after, lagged)

    def smooth(self, design: Design, state: WalkState) -> Floats:
        columns = self.columns(self.units.divide(design).zero_filled())
        return self._path(self.walks.smooth(columns, design.observed, state).mean)

    def bands(self, design: Design, level: float, smoothed: bool) -> Floats:
        """Periods × moving coefficients × 2."""
        walks, design = self.walks, self.units.divide(design).zero_filled()
        sources = np.hstack([constant_columns(design, self.fixed, self.first_stage), design.Z])
        shocks = sources[:, : len(self.estimation_shocks)] @ self.estimation_shocks
        columns, m = np.hstack([self.columns(design), shocks]), len(self.moving)
        start = walks.start(m, 1 + shocks.shape[1])
        if smoothed:
            mean, cov, unknown = walks.smooth(columns, design.observed, start)
        else:  # a walk is expected to stay where it is, so this is the next period less a step
            beliefs = walks.predict(columns, design.observed, start)[0]
            mean, cov, unknown = (part[1:] for part in beliefs)
            cov = cov[:, :m, :m] - walks.drift
        variance = np.einsum("tii->ti", cov[:, :m, :m]) + np.sum(mean[:, :m, 1:] ** 2, axis=2)
        variance[(np.abs(unknown[:, :m]) > 1e-8).any(axis=2)] = np.inf
        margin = special.ndtri((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
        return (mean[:, :m, :1] + margin[:, :, None] * [-1, 1]) * self.units.coef[self.moving, None]

    def predictive(self, design: Design, state: WalkState, mean: Floats) -> LinearFuture:
        noise = self.units.y * np.sqrt(self.walks.white_noise + self.control_variance)
        return LinearFuture(mean, noise, partial(self._system, self.units.divide(design), state))

    def columns(self, design: Design) -> Floats:
        """Of a scaled design: the moving regressors, and what the constant ones leave of y."""
        left = design.y - constant_columns(design, self.fixed, self.first_stage) @ self.coef
        return np.ascontiguousarray(np.column_stack([design.X[:, self.moving], left]))

    def _system(self, design: Design, state: WalkState) -> StateSpace:
        (transition, response), weights = self.walks.dynamics(), self._loadings(design)
        loadings = np.zeros((len(weights), 1, len(transition)))
        loadings[:, 0, : weights.shape[1]] = self.units.y * weights
        impact, cov = np.zeros((1, response.shape[1])), state.covariance()
        return StateSpace(loadings, impact, transition, response, cov)

    def _loadings(self, design: Design) -> Floats:
        return self.walks.loadings(np.nan_to_num(design.X[:, self.moving]))

    def _path(self, mean: Floats) -> Floats:
        """Every coefficient, in the user's units, from the state's mean."""
        moving, fixed = self.moving, self.fixed
        path = np.empty((len(mean), len(moving) + len(fixed)))
        path[:, moving], path[:, fixed] = mean[:, : len(moving), 0], self.coef[: len(fixed)]
        return path * self.units.coef
