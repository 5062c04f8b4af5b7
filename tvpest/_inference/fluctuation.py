"""The largest of a moving sum: its distribution, and a test's result."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from tvpest._checks import check_level
from tvpest._inference.bootstrap import share_beyond
from tvpest._inference.hypotheses import TestResult
from tvpest._pickling import public
from tvpest._typing import Floats

_N_DRAWS, _N_STEPS, _BLOCK = 20_000, 500, 1000


@public
@dataclass(frozen=True, repr=False)
class FluctuationResult(TestResult):
    """A `TestResult` from `fluctuation_test`, whose statistic is the largest in absolute value.

    Attributes
    ----------
    sequence : pandas.Series
        The statistic of each window, under its last origin.
    window : float
        The share of the forecasts in each.

    References
    ----------
    Giacomini, R. and Rossi, B. (2010). Forecast comparisons in unstable environments. *Journal of
    Applied Econometrics* 25, 595–620.
    """

    sequence: pd.Series = field(compare=False)
    window: float

    def critical_value(self, level: float = 0.95) -> float:
        """The statistic at which the p-value is 1 − `level`."""
        check_level(level)
        return float(np.quantile(_draws(_steps_in(self.window)), level))


def fluctuation_pvalue(statistic: float, window: float) -> float:
    return share_beyond(statistic, _draws(_steps_in(window)))


def _steps_in(window: float) -> int:
    return max(round(window * _N_STEPS), 1)


@lru_cache(maxsize=16)
def _draws(size: int) -> Floats:
    """From random walks with a fixed seed."""
    rng, draws = np.random.default_rng(0), []
    for _ in range(_N_DRAWS // _BLOCK):
        walks = np.pad(rng.standard_normal((_BLOCK, _N_STEPS)).cumsum(axis=1), [(0, 0), (1, 0)])
        draws.append(np.abs(walks[:, size:] - walks[:, :-size]).max(axis=1))
    return np.sort(np.concatenate(draws)) / np.sqrt(size)
