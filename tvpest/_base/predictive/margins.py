"""Each period's own distribution: in closed form where there is one, and otherwise from paths."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cache, cached_property
from itertools import islice

import numpy as np
from scipy import special

from tvpest._base.predictive.future import Future, Step
from tvpest._checks import check_size
from tvpest._inference import student
from tvpest._inference.mixture import Mixture
from tvpest._typing import Floats, Ints

#: The ends of a 95% interval then have a Monte Carlo error of 0.01 standard deviations, if the
#: distribution is near the normal.
N_PATHS = 100_000
#: A backtest has fewer paths, and keeps them for its densities up to this many outcomes.
_MOST_KEPT = 500_000


@cache
def _kept_ranks(n_paths: int) -> Ints:
    """Of each period's order statistics: every one in the far tails, and about one in 200."""
    return np.unique(np.round((n_paths - 1) * special.ndtr(np.linspace(-5, 5, 2001))).astype(int))


class Margins:
    """Arguments and results have the shape of the future's mean."""

    def __init__(self, future: Future, average: bool, n_paths: int = N_PATHS) -> None:
        self.future, self.average, self.n_paths = future, average, n_paths

    def std(self) -> Floats:
        return self._join(lambda part, _: part.std())

    def quantile(self, q: float) -> Floats:
        return self._join(lambda part, _: part.quantile(q))

    def cdf(self, y: Floats) -> Floats:
        return self._join(lambda part, periods: part.cdf(y[periods]))

    def log_density(self, y: Floats) -> Floats:
        return self._join(lambda part, periods: part.log_density(y[periods]))

    def crps(self, y: Floats) -> Floats:
        return self._join(lambda part, periods: part.crps(y[periods]))

    def _join(self, evaluate: Callable[["Mixture | Simulated", slice], Floats]) -> Floats:
        return np.concatenate([evaluate(part, periods) for part, periods in self._parts])

    @cached_property
    def _parts(self) -> list[tuple["Mixture | Simulated", slice]]:
        exact = self.future.closed_form(self.average)
        n_exact = 0 if exact is None else len(exact)
        parts: list[tuple[Mixture | Simulated, slice]] = []
        if exact is not None:
            parts.append((exact, slice(n_exact)))
        if n_exact < len(self.future.mean):
            rest = Simulated(self.future, self.average, n_exact, self.n_paths)
            parts.append((rest, slice(n_exact, None)))
        return parts


class Simulated:
    """One series' periods from the `first` on, by paths with a fixed seed.

    One simulation gives a table of quantiles, between which the distribution function is linear.
    """

    def __init__(self, future: Future, average: bool, first: int, n_paths: int) -> None:
        self._future, self._average, self._first, self._n_paths = future, average, first, n_paths
        self._levels = _kept_ranks(n_paths) / (n_paths - 1)
        self._kept: list[Step] | None = None

    def std(self) -> Floats:
        return self._summaries[1]

    def quantile(self, q: float) -> Floats:
        levels = self._levels
        right = int(levels.searchsorted(q))
        share = (q - levels[right - 1]) / (levels[right] - levels[right - 1])
        below, above = self._summaries[0][:, right - 1 : right + 1].T
        return below + share * (above - below)

    def cdf(self, y: Floats) -> Floats:
        table = self._summaries[0]
        shares = [np.interp(value, row, self._levels) for value, row in zip(y, table, strict=True)]
        return np.where(np.isnan(table[:, 0]), np.nan, shares)

    def crps(self, y: Floats) -> Floats:
        """Twice the quantile score, integrated over the levels."""
        errors = y[:, None] - self._summaries[0]
        scores = 2 * errors * (self._levels - (errors < 0))
        return (scores[:, 1:] + scores[:, :-1]) @ np.diff(self._levels) / 2

    def log_density(self, y: Floats) -> Floats:
        """It needs the paths themselves, so it makes the same ones again unless they were kept."""
        result = np.full(len(y), np.nan)
        if not self._first and not np.isnan(y[0]):
            result[0] = self._future.first_log_density(y[0])
        wanted = np.flatnonzero(np.isnan(result) & ~np.isnan(y))
        for h, step in enumerate(islice(self._steps(), int(wanted.max(initial=-1)) + 1)):
            if h in wanted:
                terms = student.log_density(y[h] - step.centre, step.scale, step.inverse_df)
                result[h] = special.logsumexp(terms) - np.log(self._n_paths)
        return result

    @cached_property
    def _summaries(self) -> tuple[Floats, Floats]:
        """Periods × levels of quantiles, and the standard deviations."""
        n_periods, ranks = len(self._future.mean) - self._first, _kept_ranks(self._n_paths)
        check_size(n_periods * len(ranks), f"The quantiles of {n_periods:,} periods")
        quantiles, stds = np.empty((n_periods, len(ranks))), np.empty(n_periods)
        for h, step in enumerate(self._steps()):
            quantiles[h], stds[h] = np.sort(step.outcome)[ranks], step.outcome.std()
        return quantiles, stds

    def _steps(self) -> Iterator[Step]:
        if self._kept is not None:
            return iter(self._kept)
        paths = self._future.paths(self._n_paths, np.random.default_rng(0), self._average)
        steps = islice(paths, self._first, None)
        if self._n_paths == N_PATHS or self._n_paths * len(self._future.mean) > _MOST_KEPT:
            return steps
        self._kept = [deepcopy(step) for step in steps]  # a simulator may reuse arrays
        return iter(self._kept)
