"""Fitting the change-point model: its prior, its chains and the most probable break dates."""

import threading

import numpy as np

from tvpest._checks import check_size
from tvpest._inference.chains import Chain, thin
from tvpest._inference.priors import Settings
from tvpest._typing import Bools, Floats, Ints
from tvpest.regimes._change_point.kernels.gibbs import (
    PopulationPrior,
    Totals,
    choose_cuts,
    sweep,
    to_population,
)
from tvpest.regimes._change_point.model import ChangePointModel
from tvpest.regimes._pooled import Pooled, quiet_scale

KEYS = ("break_probability", "mean", "spread", "typical_variance", "variance_shape")
#: The most probable set of breaks is sought among this many of the dates that were drawn most.
_N_CANDIDATES = 1000
#: The filter averages over this many draws of the population.
_MOST_DRAWS = 100


def sum_up(columns: Floats, complete: Bools) -> Totals:
    """`columns` are those of X and then y, and are zero in incomplete rows."""
    columns = np.vstack([np.zeros(columns.shape[1]), columns])
    products = np.cumsum(columns[:, :, None] * columns[:, None, :], axis=0)
    return Totals(np.ascontiguousarray(products), np.append(0, complete.cumsum()))


class Hierarchy:
    """It works on `Pooled`'s residuals and standard columns, in their order."""

    def __init__(
        self, pooled: Pooled, intercept: bool, names: list[str], settings: Settings
    ) -> None:
        self.pooled, n_coef = pooled, len(pooled.order)
        #: Takes a row of `Design.X` to the standard columns.
        self.standardise = np.diag(pooled.signs / pooled.spreads)
        if intercept:
            self.standardise[0, 1:] -= pooled.means[1:] * self.standardise.diagonal()[1:]
        self.standardise = np.ascontiguousarray(self.standardise[:, pooled.order])

        check_size(len(pooled.complete) * (n_coef + 1) ** 2, f"A fit with {n_coef} coefficients")
        columns = np.column_stack([pooled.standard[:, pooled.order], pooled.residuals])
        self.totals = sum_up(columns, pooled.complete)
        self.prior = self._read_prior(settings, intercept, names)
        self.width = 2 * n_coef + 4
        self._tally, self._lock = np.zeros(len(columns) + 1), threading.Lock()

    def start(self, rng: np.random.Generator) -> Chain:
        """A chain from up to five breaks at random dates."""
        n_periods, prior = len(self.pooled.complete), self.prior
        cuts = np.unique([0, *rng.integers(n_periods, size=rng.integers(6)), n_periods])
        point = np.concatenate([prior.mean, rng.normal(size=len(prior.mean) + 2)])
        point[-2] = max(point[-2] - 1, np.log(prior.least_variance) + 1)

        def advance(records: Floats, keep: bool) -> None:
            nonlocal cuts
            tally = np.zeros(n_periods + 1)
            cuts = sweep(self.totals, prior, cuts, point, records, tally, rng)
            with self._lock:
                self._tally += tally

        return advance

    def model(self, records: Floats) -> ChangePointModel:
        pooled, kept = self.pooled, records[thin(len(records), _MOST_DRAWS)]
        draws = kept[:, :-2].copy(), kept[:, -2].copy()
        return ChangePointModel(pooled.coef, pooled.scale, self.standardise, *draws)

    def best_cuts(self, records: Floats) -> Ints:
        """The periods before each break, at the posterior mean of the population."""
        mean = records.mean(axis=0)
        offers = np.sort(np.argsort(-self._tally, kind="stable")[: _N_CANDIDATES + 2])
        log_odds = np.full(len(offers), np.log(mean[-2] / (1 - mean[-2])))
        population, unused = to_population(mean[:-2], mean[-2]), np.random.default_rng(0)
        return choose_cuts(self.totals, offers, log_odds, population, True, unused)[1:-1]

    def tabulate(self, records: Floats, coef_names: list[str]) -> tuple[list[str], Floats]:
        """Names, and parameters × draws in the user's units."""
        pooled, n_coef = self.pooled, len(coef_names)
        mean, log_spread, (log_variance, log_shape, probability, n_breaks) = np.split(
            records.T, [n_coef, 2 * n_coef]
        )
        sigma = pooled.scale * np.exp(log_variance / 2)
        spread = sigma * np.exp(log_spread / 2)[np.argsort(pooled.order)] / pooled.spreads[:, None]
        mean = pooled.coef[:, None] + pooled.scale * self.standardise @ mean
        names = [*coef_names, *(f"spread[{name}]" for name in coef_names)]
        names += ["sigma", "variance_shape", "break_probability", "n_breaks"]
        return names, np.vstack([mean, spread, sigma, 1 + np.exp(log_shape), probability, n_breaks])

    def _read_prior(self, settings: Settings, intercept: bool, names: list[str]) -> PopulationPrior:
        pooled, order = self.pooled, self.pooled.order
        centre, widths = pooled.coef.copy(), pooled.coef_widths
        if intercept:
            centre[0], widths[0] = pooled.y_mean, 2 * pooled.y_spread
        mean, sd = settings.normal("mean", centre, widths, names)
        units = pooled.spreads / pooled.scale
        # A break moves the level by about a standard deviation, and may leave a slope as it is.
        is_level = np.arange(len(order)) < intercept
        defaults = np.where(is_level, 2.0, 1.0), np.where(is_level, 2.0, 0.25)
        spread = settings.positive("spread", defaults, names)
        shape, rate = settings.gamma("typical_variance", 1.0, pooled.scale**-2)
        return PopulationPrior(
            probability=settings.gamma("break_probability", 1.0, 20.0),
            mean=((mean - centre) * units * pooled.signs)[order],
            sd=(sd * units)[order],
            spread=(spread[0][order], spread[1][order]),
            variance=(shape, rate * pooled.scale**2),
            # Without a floor, a constant stretch would draw every variance to zero.
            least_variance=max(min(quiet_scale(pooled), 0.01) ** 2, 1e-12),
            shape=settings.gamma("variance_shape", 1.0, 0.25),
        )
