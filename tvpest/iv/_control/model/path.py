"""The volatility and the control term over time, at fitted parameters and in scaled units."""

from typing import NamedTuple

import numpy as np

from tvpest._base.static import Equation
from tvpest._data.design import Design
from tvpest._inference.instruments import controls
from tvpest._typing import Floats, State
from tvpest.iv._control.kernels import exponential_average
from tvpest.iv._control.model.volatility import Volatility, Window, estimate_covariance, outer

#: The mean distance of the rows on one side of the kernel, as a share of its reach.
_MEAN_AGE = 3 / 8


class Path(NamedTuple):
    """With one row per period."""

    covariance: Floats  #: of the first-stage residuals
    shocks: Floats
    loadings: Floats  #: what multiplies the shocks in the prediction


class Tracker(NamedTuple):
    half_width: float  #: in periods
    first_covariance: Floats  #: where the filter starts
    persistence: Floats  #: of the loadings; zero in case 1
    mean_product: Floats  #: of the structural error and the shocks, to stand in for a missing lag

    def initial_state(self) -> State:
        return {"covariance": self.first_covariance, "product": self.mean_product, "resumes": False}

    def filter(self, design: Design, equation: Equation, state: State) -> tuple[Path, State]:
        """An exponential average stands for the kernel's past side, as its state does not grow."""
        residuals, start = controls(design, equation.first_stage), state["covariance"]
        products = outer(np.nan_to_num(residuals))
        decay = 1 - 1 / (1 + _MEAN_AGE * self.half_width)
        averages = exponential_average(
            products.reshape(len(products), -1), design.observed, decay, start.flatten()
        ).reshape(len(products) + 1, *start.shape)
        # As in the fit, a shock's volatility has seen that row's residual, which needs no y.
        shocks = Volatility.of(decay * averages[:-1] + (1 - decay) * products).standardise(
            residuals
        )
        loadings, product = self._loadings(design, equation, shocks, state["product"])
        after = {"covariance": averages[-1].copy(), "product": product, "resumes": True}
        return Path(averages[1:], shocks, loadings), after

    def smooth(self, design: Design, equation: Equation) -> Path:
        """Across incomplete rows the covariance is a straight line, and so positive definite."""
        periods, n_periods = np.flatnonzero(design.observed), len(design.y)
        if not periods.size or not design.endog:
            return self.filter(design, equation, self.initial_state())[0]
        residuals = controls(design, equation.first_stage)
        known = estimate_covariance(residuals[periods], Window(periods, self.half_width)).covariance
        entries = known.reshape(len(periods), -1).T
        filled = [np.interp(np.arange(n_periods), periods, entry) for entry in entries]
        covariance = np.column_stack(filled).reshape(n_periods, *known.shape[1:])
        shocks = Volatility.of(covariance).standardise(residuals)
        loadings, _ = self._loadings(design, equation, shocks, self.mean_product)
        return Path(covariance, shocks, loadings)

    def _loadings(
        self, design: Design, equation: Equation, shocks: Floats, before: Floats
    ) -> tuple[Floats, Floats]:
        """Also returns the last row's product, for the row after it."""
        products = (design.y - design.X @ equation.coef)[:, None] * shocks
        products[~design.observed] = self.mean_product
        lagged = np.vstack([before, products[:-1]])
        return equation.control + self.persistence * lagged, products[-1].copy()
