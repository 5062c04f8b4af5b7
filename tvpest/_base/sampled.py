"""What regressions share that are fitted by Markov chain Monte Carlo."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tvpest._base.regressor import ExogenousRegressor
from tvpest._checks import check_flag, check_integer, check_size, quote
from tvpest._inference.diagnostics import effective_size, r_hat
from tvpest._parallel import BATCH, make_generator, run_chains, spawn_seeds
from tvpest._typing import Floats, Ints, Seed
from tvpest.exceptions import ConvergenceWarning

#: Chains with a larger R-hat disagree.
MOST_R_HAT = 1.05

_Result = TypeVar("_Result")
#: Makes one sweep for each row of an array, and writes the draw there.
Sweeper = Callable[[Floats], Any]


class SampledRegressor(ExogenousRegressor):
    """Its estimates are posterior means, and its filter averages over some of the draws."""

    n_draws: int
    n_burn: int
    n_chains: int
    random_state: Seed
    n_jobs: int | None
    verbose: bool

    def _check_params(self) -> None:
        check_integer("n_draws", self.n_draws, 4)
        check_integer("n_burn", self.n_burn, 0)
        check_integer("n_chains", self.n_chains, 1)
        check_flag("verbose", self.verbose)
        if not isinstance(self.random_state, np.random.RandomState):  # which that would advance
            make_generator(self.random_state)

    def _sample_chains(self, start: Callable[[np.random.Generator], Sweeper], width: int) -> Floats:
        """A row for each draw of each chain in turn. ``start(rng)`` sets up a chain."""
        n_burn, n_draws, n_chains = self.n_burn, self.n_draws, self.n_chains
        check_size(n_chains * n_draws * width, f"Keeping {n_chains} chains of {n_draws:,} draws")

        def run(rng: np.random.Generator, report: Callable[[int], Any]) -> Floats:
            sweep, kept, discarded = (
                start(rng),
                np.empty((n_draws, width)),
                np.empty((BATCH, width)),
            )
            batches = [discarded[: n_burn - done] for done in range(0, n_burn, BATCH)]
            for batch in batches + [kept[done : done + BATCH] for done in range(0, n_draws, BATCH)]:
                sweep(batch)
                report(len(batch))
            return kept

        seeds, self.n_iter_ = spawn_seeds(self.random_state, n_chains), n_burn + n_draws
        chains = run_chains(run, seeds, self.n_iter_, n_jobs=self.n_jobs, verbose=self.verbose)
        return np.vstack(chains)

    def _set_posterior(self, names: list[str], draws: Floats, exempt: Sequence[str] = ()) -> None:
        """`draws` is parameters × the draws of each chain in turn.

        The verdict on convergence leaves out the `exempt` ones.
        """
        self._set_estimates(names, draws.mean(axis=1), np.atleast_2d(np.cov(draws)))
        by_chain = draws.reshape(len(names), self.n_chains, self.n_draws)
        by_chain.flags.writeable = False  # intervals are read from it
        self.posterior_ = dict(zip(names, by_chain, strict=True))
        self.r_hat_ = pd.Series(map(r_hat, by_chain), self.params_.index)
        self.ess_ = pd.Series(map(effective_size, by_chain), self.params_.index)
        judged = self.r_hat_.drop(list(exempt))
        apart = judged[judged > MOST_R_HAT].sort_values(ascending=False)
        self.converged_ = apart.empty
        if not self.converged_:
            self._warn(
                f"The chains disagree on {quote(apart.index.tolist(), 4)}: R-hat reaches "
                f"{apart.iloc[0]:.2f}, above {MOST_R_HAT}. Raise n_draws and n_burn. If that does "
                "not help, the posterior has several modes: compare the chains in posterior_.",
                ConvergenceWarning,
            )

    def _interval(self, level: float) -> tuple[Floats, Floats]:
        if not hasattr(self, "posterior_"):
            return super()._interval(level)
        draws = np.stack(list(self.posterior_.values()))
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(1, 2))
        return lower, upper

    def _sampler_facts(self) -> dict[str, str]:
        n_chains, n_draws = next(iter(self.posterior_.values())).shape
        return {"Posterior": f"means and standard deviations of {n_chains} × {n_draws:,} draws"}


def thin(n_draws: int, most: int) -> Ints:
    """Evenly spaced draws, so that each chain has its share."""
    count = min(n_draws, most)
    return np.arange(count) * n_draws // count
