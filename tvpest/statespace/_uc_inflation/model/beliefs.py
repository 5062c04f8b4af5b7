"""What the beliefs of Kim's filter say about trend, gap and the future, in the filter's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tvpest._base.predictive.future import Step
from tvpest._inference.bands import MixturePath
from tvpest._inference.mixture import pick_at_random
from tvpest._typing import Floats, Ints
from tvpest.statespace._uc_inflation.kernels.kim import (
    COV,
    GAP,
    GAP_VAR,
    LEVEL,
    LEVEL_VAR,
    LOG_PROBABILITY,
    PERSISTENCE,
    SHIFT,
)
from tvpest.statespace._uc_inflation.kernels.system import H0, H1, Q0, Q1, RHO, build_system
from tvpest.statespace._uc_inflation.model.parameters import PHIS, n_regimes

#: The columns of the path. Those before ``persistence`` are in the units of y.
COLUMNS = ["trend", "gap", "shift", "trend_std", "trend_volatility", "gap_volatility"]
COLUMNS += ["persistence", "high_trend_volatility", "high_gap_volatility", "high_persistence"]


class System(NamedTuple):
    params: Floats
    regimes: Floats
    log_transition: Floats
    start: Floats

    @classmethod
    def of(cls, params: Floats) -> "System":
        return cls(params, *build_system(params, n_regimes(params)))

    def path(self, beliefs: Floats) -> Floats:
        """The `COLUMNS`, as means over the regimes. Rows with a diffuse trend are NaN."""
        weights, trends, variances = _trends(beliefs)
        trend = (weights * trends).sum(axis=1)
        variance = (weights * (variances + (trends - trend[:, None]) ** 2)).sum(axis=1)
        number, phi = np.arange(len(self.regimes)), self.regimes[:, PERSISTENCE]
        lower = self.params[PHIS].min() + 1e-3  # if the two are alike, neither is high
        by_regime = [*self._volatilities(number), phi, number & 1, number >> 1 & 1, phi > lower]
        gap, shift = (weights * beliefs[:, :, GAP]).sum(axis=1), weights @ self.regimes[:, SHIFT]
        return np.column_stack(
            [trend, gap, shift, np.sqrt(variance), weights @ np.column_stack(by_regime)]
        )

    def predicted(self, beliefs: Floats) -> Floats:
        """The mean of y in the period after each belief."""
        ahead = np.exp(self.log_transition) @ self.regimes[:, [SHIFT, PERSISTENCE]]
        means = beliefs[:, :, LEVEL] + (ahead[:, 1] - 1) * beliefs[:, :, GAP] + ahead[:, 0]
        return (_trends(beliefs)[0] * means).sum(axis=1)

    def following(self, belief: Floats) -> tuple[Floats, Floats, Floats]:
        """Weights, means and variances of the next y, for each pair of regimes then and now."""
        level, gap, level_var, cov, gap_var, log_probability = belief.T[:, :, None]
        shift, decay = self.regimes[:, SHIFT], self.regimes[:, PERSISTENCE] - 1
        variances = level_var + decay * (2 * cov + decay * gap_var) + self.regimes[:, LEVEL_VAR]
        return np.exp(log_probability + self.log_transition), level + decay * gap + shift, variances

    def steps(self, belief: Floats, n_paths: int, rng: np.random.Generator) -> Iterator[Step]:
        """Simulated values of y for each later period in turn."""
        regime, params = (
            pick_at_random(np.exp(belief[:, LOG_PROBABILITY]), n_paths, rng),
            self.params,
        )
        level, gap, level_var, cov, gap_var, _ = belief[regime].T
        slope = np.divide(cov, gap_var, out=np.zeros(n_paths), where=gap_var > 1e-20)
        error = np.sqrt(gap_var) * rng.standard_normal(n_paths)
        left = np.sqrt(np.maximum(level_var - slope * cov, 0))
        trend = level - gap + (slope - 1) * error + left * rng.standard_normal(n_paths)
        gap = gap + error
        while True:
            for chain in range(len(belief).bit_length() - 1):
                leaves = rng.random(n_paths) >= params[2 * chain + (regime >> chain & 1)]
                regime = regime ^ (leaves.astype(int) << chain)
            (q, h), (first, second) = self._volatilities(regime), rng.standard_normal((2, n_paths))
            gap, shift = self.regimes[regime, PERSISTENCE] * gap, self.regimes[regime, SHIFT]
            centre, scale = trend + gap + shift, np.sqrt(self.regimes[regime, LEVEL_VAR])
            trend = trend + q * (params[RHO] * first + np.sqrt(1 - params[RHO] ** 2) * second)
            gap = gap + h * first
            yield Step(trend + gap + shift, centre, scale)

    def _volatilities(self, regime: Ints) -> tuple[Floats, Floats]:
        params = self.params
        return params[Q0] + params[Q1] * (regime & 1), params[H0] + params[H1] * (regime >> 1 & 1)


def trend_and_gap(beliefs: Floats, scale: float) -> MixturePath:
    """In the units of y."""
    weights, trends, variances = _trends(beliefs)
    across = beliefs[:, :, COV] - beliefs[:, :, GAP_VAR]
    covs = np.stack([variances, across, across, beliefs[:, :, GAP_VAR]], axis=2)
    means = np.stack([trends, beliefs[:, :, GAP]], axis=2)
    return MixturePath(weights, scale * means, scale**2 * covs.reshape(*weights.shape, 2, 2))


def _trends(beliefs: Floats) -> tuple[Floats, Floats, Floats]:
    """Rows × regimes of probabilities, and of the trend's means and variances."""
    is_diffuse = beliefs[:, :, LEVEL_VAR] == np.inf
    variances = beliefs[:, :, LEVEL_VAR] - 2 * beliefs[:, :, COV] + beliefs[:, :, GAP_VAR]
    return (
        np.where(is_diffuse, np.nan, np.exp(beliefs[:, :, LOG_PROBABILITY])),
        beliefs[:, :, LEVEL] - beliefs[:, :, GAP],
        np.where(is_diffuse, 0.0, np.maximum(variances, 0)),
    )
