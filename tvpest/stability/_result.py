"""A test's result, with the sequence of statistics behind it."""

from dataclasses import dataclass, field

import pandas as pd

from tvpest._checks import check_level
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.limits import critical_value
from tvpest._pickling import public


@public
@dataclass(frozen=True, repr=False)
class StabilityResult(TestResult):
    """A `TestResult` from `tvpest.stability`, whose ``df`` is the number of restrictions.

    Attributes
    ----------
    sequence : pandas.Series
        The statistic for a change just after each row, oldest first, under that row's date.
    kind : {"sup", "mean", "exp", "nyblom"}
        How the sequence was summed up.
    trim : float
        The fraction of the sample at each end in which no break was tried.
    hac_lags : int
        The Bartlett lags, which are 0 unless ``cov="hac"``.

    References
    ----------
    Andrews, D. W. K. (1993). Tests for parameter instability and structural change with unknown
    change point. *Econometrica* 61, 821–856.
    """

    sequence: pd.Series = field(compare=False)
    kind: str
    trim: float
    hac_lags: int

    def critical_value(self, level: float = 0.95) -> float:
        """The statistic at which the p-value is 1 − `level`."""
        check_level(level)
        assert isinstance(self.df, int)
        return critical_value(self.kind, level, self.df, self.trim)
