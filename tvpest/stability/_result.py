"""A test's result, with the sequence of statistics behind it."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from tvpest._checks import check_level
from tvpest._inference.cusums import boundary_shape, cusum_pvalue
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.instability import NAMES, Sequence
from tvpest._inference.limits import critical_value, invert
from tvpest._inference.several_breaks import SeveralBreaks, udmax_pvalue
from tvpest._pickling import public
from tvpest._typing import Floats


@public
@dataclass(frozen=True, repr=False)
class StabilityResult(TestResult):
    """A `TestResult` from `tvpest.stability`, whose ``df`` is the number of restrictions.

    Attributes
    ----------
    sequence : pandas.Series
        The statistic for a change just after each row, oldest first, under that row's date. For
        `udmax` it is by the number of breaks, and for `cusum` it is the running sum.
    boundary : pandas.Series
        The 5% critical value, beside each value of the sequence. A recursive CUSUM's rises.
    kind : {"sup", "mean", "exp", "nyblom", "chow", "udmax", "recursive", "ols"}
        Which test it is. The last two are `cusum`.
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
        if self.kind in ("recursive", "ols"):
            return invert(partial(cusum_pvalue, self.kind), level)
        if isinstance(self.df, tuple):
            return float(special.fdtri(*self.df, level))
        assert isinstance(self.df, int)
        if self.kind == "udmax":
            df, most = self.df, len(self.sequence)
            return invert(lambda statistic: udmax_pvalue(statistic, df, self.trim, most), level)
        return critical_value(self.kind, level, self.df, self.trim)

    @property
    def boundary(self) -> pd.Series:
        shape = boundary_shape(self.kind, len(self.sequence))
        return pd.Series(self.critical_value() * shape, self.sequence.index, name="boundary")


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


def label_udmax(found: SeveralBreaks, null: str) -> StabilityResult:
    statistic, counts = float(found.values.max()), np.arange(1, len(found.values) + 1)
    return StabilityResult(
        statistic,
        found.pvalue(statistic),
        found.df,
        null,
        "UDmax" + " (bootstrap)" * (found.draws is not None),
        pd.Series(found.values, pd.Index(counts, name="n_breaks"), name="statistic"),
        "udmax",
        found.trim,
        found.order,
        found.draws,
    )
