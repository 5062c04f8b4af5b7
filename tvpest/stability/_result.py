"""A test's result, with the sequence of statistics behind it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tvpest._checks import check_level
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.instability import NAMES, Sequence
from tvpest._inference.limits import critical_value
from tvpest._pickling import public
from tvpest._typing import Floats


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
        The Bartlett lags, or those of a bootstrap's autoregression.
    draws : numpy.ndarray or None
        The statistic in each bootstrap sample, lowest first, if the p-value comes from those.

    References
    ----------
    Andrews, D. W. K. (1993). Tests for parameter instability and structural change with unknown
    change point. *Econometrica* 61, 821–856.
    """

    sequence: pd.Series = field(compare=False)
    kind: str
    trim: float
    hac_lags: int
    draws: Floats | None = field(default=None, compare=False)

    def critical_value(self, level: float = 0.95) -> float:
        """The statistic at which the p-value is 1 − `level`."""
        check_level(level)
        if self.draws is not None:
            rank = int(np.ceil(level * (len(self.draws) + 1) - 1e-9))
            if rank > len(self.draws):
                raise ValueError(
                    f"{len(self.draws)} bootstrap samples are too few for level={level}."
                )
            return float(self.draws[rank - 1])
        assert isinstance(self.df, int)
        return critical_value(self.kind, level, self.df, self.trim)


def label_sequence(sequence: Sequence, kind: str, labels: pd.Index, null: str) -> StabilityResult:
    """`labels` are those of the complete rows, oldest first."""
    return StabilityResult(
        *sequence.test(kind),
        sequence.df,
        null,
        NAMES[kind] + " (bootstrap)" * (sequence.draws is not None),
        pd.Series(sequence.values, labels[sequence.rows_before - 1], name="statistic"),
        kind,
        0.0 if kind == "nyblom" else sequence.trim,
        sequence.lags or 0,
        sequence.draws,
    )
