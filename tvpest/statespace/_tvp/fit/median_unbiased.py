"""Stock and Watson's (1998) estimator: the drift under which a stability test's value is median."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tvpest._inference import instability
from tvpest._inference.autoregression import cap_roots
from tvpest._inference.covariance import principal_axes
from tvpest._inference.differencing import usable_rows
from tvpest._inference.instability import Regression, Sequence
from tvpest._inference.instruments import partial_out, regress
from tvpest._typing import Bools, Floats
from tvpest.statespace._tvp.fit.general import unit_drift
from tvpest.statespace._tvp.fit.likelihood import Variances
from tvpest.statespace._tvp.kernels.tables import KINDS, simulate_statistics
from tvpest.statespace._tvp.model.walks import RandomWalks, one_step_errors

STATISTICS = {"nyblom": "nyblom", "mean_wald": "mean", "exp_wald": "exp", "sup_wald": "sup"}
#: Autoregressive errors are kept this far from a unit root.
LARGEST_ROOT = 0.99
_N_DRAWS = 10_000


class Inversion(NamedTuple):
    """For each λ, the probability of a statistic no larger than the sample's. It falls with λ."""

    lambdas: Floats
    probabilities: Floats

    def at(self, probability: float) -> float:
        """The λ with that probability; infinite if it is past the table's end."""
        if probability < self.probabilities[-1]:
            return np.inf
        return float(np.interp(-probability, -self.probabilities, self.lambdas))

    @property
    def estimate(self) -> float:
        return min(self.at(0.5), float(self.lambdas[-1]))

    def interval(self, level: float) -> Floats:
        return np.array([min(self.at((1 + level) / 2), self.lambdas[-1]), self.at((1 - level) / 2)])


class Unbiased(NamedTuple):
    variances: Variances
    unit_drift: Floats  #: the drift's covariance if λ and the noise's variance were 1
    inversion: Inversion
    sequence: Sequence
    drift_share: float  #: the walks' expected variance about their means, over that of the noise
    regression: Regression  #: that was tested


def lookup_table(kind: str, n_rows: int, df: int) -> tuple[Floats, Floats]:
    """Values of λ, and simulated statistics with a column for each.

    The drift inflates the estimated variance by more in a short sample, so the table is for the
    sample's own length. That is rounded by up to 2.5%, which lets rolling fits share tables.
    """
    rounded = round(500 * 1.05 ** round(np.log(n_rows / 500) / np.log(1.05)))
    return _simulate(kind, rounded, df)


@lru_cache(maxsize=8)
def _simulate(kind: str, n_rows: int, df: int) -> tuple[Floats, Floats]:
    most = min(max(n_rows, 30), 1000)
    large = np.geomspace(15, most, int(np.log(most / 15) / np.log(1.12)) + 1)
    lambdas, rng = np.append(np.arange(15.0), large), np.random.default_rng(0)
    return lambdas, simulate_statistics(KINDS.index(kind), lambdas, n_rows, df, _N_DRAWS, rng)


def estimate(
    columns: Floats,
    observed: Bools,
    n_moving: int,
    ar_order: int,
    kind: str,
    precisions: Floats | None = None,
) -> Unbiased:
    """`columns` are the moving regressors, the others and the outcome. `precisions` weight rows."""
    periods = np.flatnonzero(usable_rows(observed, ar_order))
    lagged = periods[:, None] - np.arange(1, ar_order + 1)
    errors = partial_out(columns[:, -1], columns[:, :-1])
    ar = np.empty(0)
    if ar_order:
        ar = cap_roots(regress(errors[lagged], errors[periods])[None], LARGEST_ROOT)[0]
    white = columns[periods] - ar @ columns[lagged]
    if precisions is not None:
        white *= np.sqrt(precisions[periods, None])
    regression = Regression(white[:, -1:], white[:, :-1], n_moving, periods)
    if kind == "nyblom":
        sequence = instability.nyblom_sequence(regression)
    else:
        sequence = instability.wald_sequence(
            regression, instability.fewest_rows(0.15, regression)[0]
        )
    lambdas, table = lookup_table(kind, len(periods), n_moving)
    probabilities = np.mean(table <= instability.summarise(kind, sequence.values), axis=0)
    inversion = Inversion(lambdas, np.minimum.accumulate(probabilities))

    unit = unit_drift(white[:, :n_moving], periods[-1] - periods[0] + 1)
    walks = RandomWalks(inversion.estimate**2 * unit, ar, 1.0)
    fit = one_step_errors([walks], columns, observed)
    scale = fit.scales.item()
    cov = np.zeros((1 + n_moving + ar_order,) * 2)
    cov[0, 0] = 2 * scale**2 / fit.values.size
    axes = principal_axes(errors[lagged])
    cov[1 + n_moving :, 1 + n_moving :] = scale * axes @ axes.T
    cov[1 : 1 + n_moving] = cov[:, 1 : 1 + n_moving] = np.nan
    variances = Variances(walks.times(scale), cov)
    share = n_moving * inversion.estimate**2 / (6 * len(periods))
    return Unbiased(variances, unit, inversion, sequence, share, regression)
