"""Starting the Markov-switching sampler, and reading its records."""

from math import prod
from typing import NamedTuple

import numpy as np

from tvpest._base.sampled import Sweeper
from tvpest._kernels.switching import ERA
from tvpest._kernels.switching_gibbs import sweep
from tvpest._kernels.switching_model import Model, Position
from tvpest._typing import Floats, Ints
from tvpest.regimes._draws import Draws
from tvpest.regimes._prior import Pilot
from tvpest.regimes._specification import Specification
from tvpest.regimes._starts import Starts

#: The Dirichlet process is cut off here. With a concentration of 2, that loses 0.05% of it.
N_COMPONENTS = 20
#: Sweeps that fit the parameters to the first guess at the states, before those may move.
_SETTLING = 20


class Records(NamedTuple):
    draws: Draws
    concentration: Floats
    n_components: Floats
    last_era: Ints  #: at the end of the sample


class Gibbs:
    def __init__(
        self, model: Model, spec: Specification, pilot: Pilot, order: int | str | None
    ) -> None:
        self.model, self.spec, self.pilot = model, spec, pilot
        self.starts = Starts(pilot.pooled, spec)
        self.signal = self.starts.signals["mean" if order is None else order]
        n_regimes, n_volatilities, n_eras = spec.sizes
        self.shapes = [
            (n_eras, n_regimes, spec.n_coef),
            (n_regimes, spec.ar_order),
            (n_regimes, n_volatilities),
            *((size, size) for size in spec.sizes),
            (1,),
            (3, N_COMPONENTS if spec.distribution == "dpm" else 1),
            (1,),
            (1,),
            (1,),
        ]
        self.width = sum(map(prod, self.shapes))

    def start(self, rng: np.random.Generator) -> Sweeper:
        """A chain from a random guess at the states, so that chains start apart."""
        position, n_periods = self.blank(), len(self.signal)
        window, spell = rng.integers([3, 9], [12, 30]).tolist()
        skew = 2 ** rng.uniform(-1, 1)
        position.paths[:ERA] = self.starts.guess(self.signal, window, skew, spell)
        lengths = rng.dirichlet(np.full(self.spec.n_breaks + 1, 5.0))
        ends = np.floor(lengths.cumsum()[:-1] * (n_periods - len(lengths))) + np.arange(
            1, len(lengths)
        )
        position.paths[ERA] = ends.searchsorted(np.arange(n_periods), side="right")
        sweep(self.model, position, np.empty((_SETTLING, self.width)), False, rng)
        return lambda records: sweep(self.model, position, records, True, rng)

    def blank(self) -> Position:
        """Somewhere that the prior allows."""
        model, record = self.model, np.zeros(self.width)
        coef, ar, scale, *transitions, tail, mixture, concentration, n_components, last_era = (
            self._split(record)
        )
        means, n_atoms, n_periods = model.means, mixture.shape[1], len(self.signal)
        margins = 0.1 * np.linalg.norm(means.limits, axis=1)
        free = np.zeros(means.limits.shape[1])
        if (means.slack < margins).any():
            free = np.linalg.lstsq(means.limits, np.maximum(margins - means.slack, 0), rcond=None)[
                0
            ]
        coef[:] = means.offset + means.basis @ free
        ar[:, :1] = 0.01 * model.lags.ordered * np.arange(len(ar))[:, None]
        scale[:] = np.sqrt(self.pilot.variance) * 1.5**model.scales.slots
        for matrix, counts in zip(transitions, model.counts, strict=True):
            ways_out = (counts > 0) & ~np.eye(len(counts), dtype=bool)
            matrix[:] = ways_out * model.most_leaving / (2 * len(counts))
            np.fill_diagonal(matrix, 1 - matrix.sum(axis=1))
        tail[0], concentration[0] = 0.125 * (self.spec.distribution == "t"), 1.0
        mixture[0], mixture[2] = 0.5 ** np.arange(n_atoms), 1.0
        mixture[0] /= mixture[0].sum()
        return Position(
            coef,
            ar,
            scale,
            (transitions[0], transitions[1], transitions[2]),
            tail,
            mixture,
            concentration,
            n_components,
            last_era,
            record,
            free,
            atoms=np.zeros(n_atoms),
            sticks=np.arange(n_atoms),
            paths=np.zeros((3, n_periods), np.int64),
            labels=np.zeros(n_periods, np.int64),
            precisions=np.ones(n_periods),
        )

    def read(self, records: Floats) -> Records:
        """From a row per draw."""
        *fields, concentration, n_components, last_era = map(np.array, self._split(records))
        draws, last_era = Draws(*fields), last_era[:, 0].astype(int)
        draws = draws._replace(tail=draws.tail[:, 0]).relabelled(self.pilot.pooled.means, last_era)
        return Records(draws, concentration[:, 0], n_components[:, 0], last_era)

    def _split(self, records: Floats) -> list[Floats]:
        parts = np.split(records, np.cumsum([prod(shape) for shape in self.shapes])[:-1], axis=-1)
        leading = records.shape[:-1]
        return [
            part.reshape(leading + shape) for part, shape in zip(parts, self.shapes, strict=True)
        ]


def without_dust(draws: Draws) -> Draws:
    """With components heaviest first, less those whose weight is below 1e-7, which cost time."""
    order = np.argsort(-draws.mixture[:, :1], axis=2)
    mixture = np.take_along_axis(draws.mixture, order, axis=2)
    mixture[:, 0] *= mixture[:, 0] > 1e-7
    return draws._replace(mixture=mixture)
