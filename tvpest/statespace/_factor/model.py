"""A dynamic factor model of standardised series."""

from typing import NamedTuple

import numpy as np

from tvpest._inference.autoregression import stationary_covariance
from tvpest._inference.instruments import row_products
from tvpest._typing import Floats, State
from tvpest.statespace._factor.kernels import factor_filter, factor_smoother


class Panel(NamedTuple):
    """Periods × series."""

    values: Floats  #: zero where missing
    present: Floats  #: 1 or 0

    @classmethod
    def of(cls, values: Floats) -> "Panel":
        present = ~np.isnan(values)
        return cls(np.where(present, values, 0.0), present.astype(np.float64))


class FactorPass(NamedTuple):
    """The state in each period, as the kernels give it."""

    predicted: Floats  #: with a row for the period after the last
    predicted_cov: Floats
    mean: Floats
    cov: Floats
    gains: Floats  #: what the factors add to each row's log density

    @property
    def state(self) -> State:
        return {"mean": self.predicted[-1].copy(), "cov": self.predicted_cov[-1].copy()}


class FactorModel(NamedTuple):
    mean: Floats  #: not zero, since a series may be present while the factors are high or low
    loadings: Floats  #: series × factors
    noise: Floats  #: each series' own variance
    coef: Floats  #: of the factors' autoregression: factors × (lags × factors)
    shock_cov: Floats

    def start(self) -> State:
        cov = stationary_covariance(self.coef, self.shock_cov)
        return {"mean": np.zeros(len(cov)), "cov": cov}

    def filter(self, panel: Panel, state: State) -> FactorPass:
        weighted, r = self.loadings / self.noise[:, None], len(self.coef)
        information = (panel.present @ row_products(weighted, self.loadings)).reshape(-1, r, r)
        scores = panel.values @ weighted - panel.present @ (self.mean[:, None] * weighted)
        dynamics = np.ascontiguousarray(self.coef), np.ascontiguousarray(self.shock_cov)
        moments = state["mean"].copy(), state["cov"].copy()
        return FactorPass(*factor_filter(information, scores, *dynamics, *moments))

    def smooth(self, run: FactorPass) -> Floats:
        """Overwrite the run's means and covariances, and return the sum of those at lag one."""
        return factor_smoother(np.ascontiguousarray(self.coef), *run[:4])

    def log_density(self, panel: Panel, run: FactorPass) -> Floats:
        squares = (panel.values - panel.present * self.mean) ** 2
        alone = panel.present @ np.log(2 * np.pi * self.noise) + squares @ (1 / self.noise)
        return run.gains - alone / 2

    def expected(self, states: Floats) -> Floats:
        return self.mean + states[:, : len(self.coef)] @ self.loadings.T

    def rotation(self) -> Floats:
        """H such that H f obeys the rule that `DynamicFactor` states for signs, scale and order."""
        r = len(self.coef)
        root = np.linalg.cholesky(self.start()["cov"][:r, :r])
        loadings = self.loadings @ root
        axes = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
        loadings = loadings @ axes
        signs = np.where(np.sum(loadings * np.abs(loadings), axis=0) < 0, -1, 1)
        return np.linalg.inv(root @ axes * signs)

    def rotated(self, H: Floats) -> "FactorModel":
        """The same model, written for the factors H f."""
        inverse, r = np.linalg.inv(H), len(H)
        coef = ((H @ self.coef).reshape(-1, r) @ inverse).reshape(r, -1)
        return self._replace(
            loadings=self.loadings @ inverse, coef=coef, shock_cov=H @ self.shock_cov @ H.T
        )


def centre(products: Floats, sums: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """For each series, the factors' sums of products about their means there, and those means."""
    means = sums / counts[:, None]
    return products - sums[:, :, None] * means[:, None], means
