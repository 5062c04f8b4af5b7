"""Forecasts from a model for each horizon.

Errors h periods ahead overlap, so a model that can move would take them for a change, and then
seem more precise than it is. Such a model is fitted to every h-th row, whose errors do not overlap.
There are h ways to pick those, and the forecast is the equal mixture of them all.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from tvpest._base.predictive.future import Future, LaterFuture, Step
from tvpest._checks import check_size
from tvpest._inference.mixture import Mixture
from tvpest._lagged.equation import Equation
from tvpest._lagged.terms import lagged_values
from tvpest._lagged.timeline import Timeline
from tvpest._typing import Floats

#: The kernel of a density that has only outcomes to go by, in their standard deviations.
_BANDWIDTH = 0.08


def project(equations: list[list[Equation]], timeline: Timeline) -> Future:
    """The periods of `timeline` after the sample, from the last origin that has all of its lags."""
    first, stop = equations[0][0], len(timeline.values)
    end, n_horizons = first.sample.n_periods, len(equations)
    terms = [term for term in first.terms if term.lag and not term.is_instrument]
    origins = end - np.arange(min(n_horizons, end))
    is_whole = ~np.isnan(lagged_values(timeline.values, origins, terms)).any(axis=1)
    start = int(origins[is_whole.argmax()])
    if stop - start > n_horizons:
        cause = f" The last {end - start} period(s) lack a lag, and count too." * (start < end)
        raise ValueError(
            f"A forecast {stop - start} steps ahead was asked for, and max_horizon is "
            f"{n_horizons}.{cause} Raise it: in a backtest, to the longest horizon plus the gap."
        )
    parts = [
        [one.future(one.columns(timeline, np.array([period])), one.state) for one in phases]
        for period, phases in zip(range(start, stop), equations, strict=False)
    ]
    is_average = equations[-1][0].layout.span > 1
    return LaterFuture.of(DirectFuture(parts, equations[: len(parts)], is_average), end - start)


class DirectFuture(Future):
    """Each horizon has its own distribution, of the period's outcome or of the mean so far.

    A normal copula joins them, with the correlations of the errors made from the same origins.
    """

    def __init__(
        self, parts: list[list[Future]], equations: list[list[Equation]], is_average: bool
    ) -> None:
        self._parts, self._equations, self._is_average = parts, equations, is_average
        means = np.array([np.mean([part.mean[0] for part in phases]) for phases in parts])
        totals = means * np.arange(1, len(means) + 1)
        self.mean = np.diff(totals, prepend=0.0) if is_average else means

    def closed_form(self, average: bool) -> Mixture | None:
        mixtures: list[Mixture] = []
        for phases in self._parts[: None if average == self._is_average else 1]:
            found = [part.closed_form(False) for part in phases]
            known = [one for one in found if one is not None]
            dfs = {one.inverse_df for one in [*mixtures, *known]}
            if len(known) < len(found) or len(dfs) > 1:
                break
            if len(self._parts) == 1:
                return known[0]
            weights, centres, scales = (
                np.concatenate([getattr(one, name)[0] for one in known])
                for name in ("weights", "centres", "scales")
            )
            mixtures.append(Mixture(weights / len(known), centres, scales, dfs.pop()))
        return _stack(mixtures) if mixtures else None

    def first_log_density(self, y: float) -> float:
        return self._parts[0][0].first_log_density(y)

    def simulate(self, n_paths: int, rng: np.random.Generator) -> Iterator[Step]:
        return self.paths(n_paths, rng, average=False)

    def paths(self, n_paths: int, rng: np.random.Generator, average: bool) -> Iterator[Step]:
        check_size(n_paths * len(self._parts), f"{n_paths:,} paths")
        # Fewer paths could not follow the copula, which only reorders them.
        n_drawn, total = max(n_paths, 2000), np.zeros(())
        normals, chosen = np.empty((0, n_drawn)), slice(n_paths)
        for count, phases in enumerate(self._parts, 1):
            normals = np.vstack([normals, rng.standard_normal(n_drawn)])
            ranks = (self._root[count - 1, :count] @ normals).argsort().argsort()
            fields = _draw(phases, n_drawn, rng)
            step = Step(*fields[:, fields[0].argsort()[ranks][chosen]])
            earlier = total
            total = count * step.outcome if self._is_average else total + step.outcome
            if average != self._is_average and count > 1:
                outcome = total / count if average else total - earlier
                step = Step(outcome, outcome, _BANDWIDTH * outcome.std())
            yield step

    @cached_property
    def _root(self) -> Floats:
        """Lower triangular, so that later horizons change nothing before them."""
        errors = np.zeros((len(self._equations), self._equations[0][0].sample.n_periods))
        for lead, phases in enumerate(self._equations):
            own = sum(np.nan_to_num(one.errors()) for one in phases)
            errors[lead] = np.roll(own, -lead) / (np.linalg.norm(own) or 1.0)
        correlation = errors @ errors.T + 1e-9 * np.eye(len(errors))
        return linalg.cholesky(correlation, lower=True)


def _draw(phases: list[Future], n_paths: int, rng: np.random.Generator) -> Floats:
    """The fields of a `Step` × paths, with an equal share from each."""
    counts = np.diff(np.linspace(0, n_paths, len(phases) + 1).astype(int))
    steps = [next(part.simulate(n, rng)) for part, n in zip(phases, counts.tolist(), strict=True)]
    return np.hstack([np.broadcast_arrays(*step) for step in steps])


def _stack(mixtures: list[Mixture]) -> Mixture:
    size = max(len(one.weights) for one in mixtures)

    def padded(name: str, mode: str) -> Floats:
        arrays = [getattr(one, name) for one in mixtures]
        return np.array([np.pad(array, (0, size - len(array)), mode) for array in arrays])  # type: ignore[call-overload]

    fields = padded("weights", "constant"), padded("centres", "edge"), padded("scales", "edge")
    return Mixture(*fields, mixtures[0].inverse_df)
