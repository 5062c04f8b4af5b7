"""The volatility and the control term over time, at fitted parameters."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tvpest._base.model import FilterPass, RegressionModel
from tvpest._base.predictive.future import Future
from tvpest._data.design import Design
from tvpest._inference.instruments import controls
from tvpest._typing import Floats
from tvpest.iv._constant import ConstantEquation
from tvpest.iv._control.kernels import exponential_average
from tvpest.iv._control.model.volatility import Volatility, Window, estimate_covariance, outer

#: The mean distance of the rows on one side of the kernel, as a share of its reach.
_MEAN_AGE = 3 / 8


class ControlState(NamedTuple):
    covariance: Floats  #: of the first-stage residuals
    product: Floats  #: of the last structural error and its shocks


@dataclass(frozen=True, eq=False)
class ControlModel(RegressionModel[ControlState]):
    """In the scaled units of its equation."""

    smooths_from_start: ClassVar[bool] = True  # the kernel reaches back into the sample

    equation: ConstantEquation
    case: int
    half_width: float  #: in periods
    first_covariance: Floats  #: where the filter starts
    persistence: Floats  #: of the loadings; zero in case 1
    mean_product: Floats  #: of the structural error and the shocks, to stand in for a missing lag

    def initial_state(self) -> ControlState:
        return ControlState(self.first_covariance, self.mean_product)

    def filter(self, design: Design, state: ControlState) -> FilterPass:
        """An exponential average stands for the kernel's past side, as its state does not grow."""
        design, start = self.equation.units.divide(design), state.covariance
        residuals = controls(design, self.equation.first_stage)
        products = outer(np.nan_to_num(residuals))
        decay = 1 - 1 / (1 + _MEAN_AGE * self.half_width)
        averages = exponential_average(
            products.reshape(len(products), -1), design.observed, decay, start.flatten()
        ).reshape(len(products) + 1, *start.shape)
        # As in the fit, a shock's volatility has seen that row's residual, which needs no y.
        current = Volatility.of(decay * averages[:-1] + (1 - decay) * products)
        return self._pass(design, averages[1:], current.standardise(residuals), state.product)

    def smooth(self, design: Design, state: ControlState) -> Floats:
        """Across incomplete rows the covariance is a straight line, and so positive definite."""
        periods, n_periods = np.flatnonzero(design.observed), len(design.y)
        if not periods.size or not design.endog:
            return self.filter(design, state).path
        design = self.equation.units.divide(design)
        residuals = controls(design, self.equation.first_stage)
        known = estimate_covariance(residuals[periods], Window(periods, self.half_width)).covariance
        entries = known.reshape(len(periods), -1).T
        filled = [np.interp(np.arange(n_periods), periods, entry) for entry in entries]
        covariance = np.column_stack(filled).reshape(n_periods, *known.shape[1:])
        shocks = Volatility.of(covariance).standardise(residuals)
        return self._pass(design, covariance, shocks, state.product).path

    def predictive(self, design: Design, state: ControlState, mean: Floats) -> Future:
        return self.equation.predictive(mean)

    def first_stage_residuals(self, design: Design) -> Floats:
        """In the user's units."""
        units = self.equation.units
        return controls(units.divide(design), self.equation.first_stage) * units.X[design.endog]

    def _pass(
        self, design: Design, covariance: Floats, shocks: Floats, before: Floats
    ) -> FilterPass:
        """The path has the coefficients, volatilities, correlations and any moving loadings."""
        equation, units, volatility = self.equation, self.equation.units, Volatility.of(covariance)
        products = (design.y - design.X @ equation.coef)[:, None] * shocks
        products[~design.observed] = self.mean_product
        loadings = equation.control + self.persistence * np.vstack([before, products[:-1]])
        first, second = np.triu_indices(len(design.endog), 1)
        columns = [volatility.sd * units.X[design.endog], volatility.power(2)[:, first, second]]
        columns += [loadings * units.y] * (self.case == 2)
        after = ControlState(covariance[-1].copy(), products[-1].copy())
        return equation.label(design, np.einsum("ti,ti->t", loadings, shocks), columns, after)
