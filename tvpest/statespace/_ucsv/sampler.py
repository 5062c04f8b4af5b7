"""The priors of `UCSV`, and its chains."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvpest._checks import check_size
from tvpest._inference.priors import Settings
from tvpest._parallel import BATCH, run_chains, spawn_seeds
from tvpest._typing import Floats
from tvpest.statespace._ucsv.kernels.gibbs import Draw, VolatilityPrior, sweep_ucsv

KEYS = ("first_trend_volatility", "first_gap_volatility", "vol_of_vol")
MOST_VOL_OF_VOL = 2.0
#: The columns of a record. The last two are reported only if they are estimated.
NAMES = ["mean_trend_volatility", "mean_gap_volatility", "last_trend"]
NAMES += ["last_trend_volatility", "last_gap_volatility", "trend_vol_of_vol", "gap_vol_of_vol"]
#: Bands are read from about this many whole paths.
_MOST_PATHS = 2000


class Schedule(NamedTuple):
    n_chains: int
    n_burn: int
    n_draws: int
    seed: int


class Posterior(NamedTuple):
    records: Floats  #: a row for each draw of each chain in turn
    moments: Floats  #: the trend's mean and standard deviation, and the volatilities' means
    paths: Floats  #: the trend and the volatilities × periods × draws, if they were asked for


def read_prior(settings: Settings, scale: float, estimates: bool) -> VolatilityPrior:
    """In units of `scale`, a typical change. The defaults give each shock a like share of it."""
    pairs = [settings.gamma(key, scale / np.sqrt(3), 1.0) for key in KEYS[:2]]
    medians, spreads = np.transpose(pairs)
    shape, rate = settings.gamma("vol_of_vol", 2.0, 10.0) if estimates else (0.0, 0.0)
    return VolatilityPrior(2 * np.log(medians / scale), 2 * spreads, shape, rate)


def sample_posterior(
    y: Floats,
    prior: VolatilityPrior,
    vol_of_vol: Floats,
    schedule: Schedule,
    *,
    keep_paths: bool = False,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Posterior:
    """`y` starts with an observation. If the prior leaves `vol_of_vol` free, it is a start."""
    n_chains, n_burn, n_draws, seed = schedule
    check_size(n_chains * n_draws * len(NAMES), f"Keeping {n_chains} chains of {n_draws:,} draws")
    stride = max(n_chains * n_draws // _MOST_PATHS, 1) if keep_paths else 0
    if keep_paths:
        check_size(3 * len(y) * n_chains * n_draws // stride, f"Bands for {len(y):,} periods")
    run = partial(_run_chain, y, prior, vol_of_vol, schedule, stride)
    seeds = spawn_seeds(seed, n_chains)
    chains = run_chains(run, seeds, n_burn + n_draws, n_jobs=n_jobs, verbose=verbose)
    records, sums, paths = zip(*chains, strict=True)
    moments = np.sum(sums, axis=0) / (n_chains * n_draws)
    moments[1] = np.sqrt(np.maximum(moments[1] - moments[0] ** 2, 0))
    moments[0] += np.nan_to_num(y)
    return Posterior(np.vstack(records), moments, np.concatenate(paths, axis=2))


def _run_chain(
    y: Floats,
    prior: VolatilityPrior,
    vol_of_vol: Floats,
    schedule: Schedule,
    stride: int,
    rng: np.random.Generator,
    report: Callable[[int], Any],
) -> tuple[Floats, Floats, Floats]:
    """It keeps the path after each `stride` draws, or none if that is zero."""
    _, n_burn, n_draws, _ = schedule
    levels = rng.normal(prior.mean, np.minimum(prior.sd, 1))  # chains start apart
    draw = Draw(np.empty(len(y)), np.repeat(levels[:, None], len(y), axis=1), vol_of_vol.copy())
    sums = np.zeros((4, len(y)))

    def advance(records: Floats) -> None:
        sweep_ucsv(y, prior, draw, records, sums, rng)
        report(len(records))

    for done in range(0, n_burn, BATCH):
        advance(np.empty((min(n_burn - done, BATCH), len(NAMES))))
    sums[:] = 0
    records, batch = np.empty((n_draws, len(NAMES))), stride or BATCH
    starts = range(0, n_draws, batch)
    paths = np.empty((3, len(y), len(starts) if stride else 0))
    for count, done in enumerate(starts):
        advance(records[done : done + batch])
        if stride:
            paths[0, :, count], paths[1:, :, count] = draw.trend, np.exp(draw.log_variances / 2)
    return records, sums, paths
