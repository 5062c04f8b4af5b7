"""How many breaks there are."""

from itertools import pairwise

import numpy as np
import pandas as pd

from tvpest._inference.hypotheses import TestResult
from tvpest._inference.instability import Regression, wald_sequence
from tvpest._inference.instruments import LEAST_SCALE, partial_out
from tvpest._inference.limits import pvalue
from tvpest._typing import Floats, Ints
from tvpest.breaks._fit.search import regime_design


def criteria(regression: Regression, candidates: list[Ints], y_unit: Floats) -> pd.DataFrame:
    """A row for each partition, with `regression.Y` in multiples of `y_unit`.

    BIC is −2 log likelihood + log n for each parameter, the dates among them. LWZ is n times the
    criterion of Liu, Wu and Zidek (1997), with the constants of Bai and Perron (2003).
    """
    (n, n_outcomes), table = regression.Y.shape, []
    for breaks in candidates:
        design = regime_design(regression, breaks)
        errors = partial_out(regression.Y, design)
        scales = np.maximum(np.linalg.svd(errors, compute_uv=False) / np.sqrt(n), LEAST_SCALE)
        fit = 2 * n * np.log(scales * y_unit).sum()
        n_params = n_outcomes * design.shape[1] + len(breaks)
        n_variances = n_outcomes * (n_outcomes + 1) / 2
        bic = fit + n * n_outcomes * np.log(2 * np.pi * np.e) + (n_params + n_variances) * np.log(n)
        lwz = fit - n * n_outcomes * np.log(max(1 - n_params / (n * n_outcomes), 1 / n))
        lwz += 0.299 * n_params * np.log(n) ** 2.1
        table.append((np.sum((errors * y_unit) ** 2), bic, lwz))
    index = pd.Index(list(map(len, candidates)), name="n_breaks")
    return pd.DataFrame(table, index, pd.Index(["ssr", "bic", "lwz"], dtype=object))


def sequential_test(
    regression: Regression, breaks: Ints, min_rows: int, cov: str, hac_lags: int | str
) -> TestResult | None:
    """Bai and Perron's (1998) test for one more break in any regime; None if none has room.

    The regimes are independent under the null. Each has its own variance, and the distribution
    that goes with the share of it that `min_rows` trims.
    """
    regimes = [regression.take(slice(*ends)) for ends in pairwise([0, *breaks, len(regression.Y)])]
    sequences = [
        wald_sequence(regime, min_rows, cov, hac_lags)
        for regime in regimes
        if regime.most_breaks(min_rows) and regime.orthonormal().has_errors
    ]
    if not sequences:
        return None
    statistic = float(max(sequence.values.max() for sequence in sequences))
    each = np.array([pvalue("sup", statistic, s.df, s.trim) for s in sequences])
    count = len(breaks)
    return TestResult(
        statistic,
        1.0 if each.max() == 1 else float(-np.expm1(np.log1p(-each).sum())) + 0.0,
        max(sequence.df for sequence in sequences),
        null=f"the number of breaks is {count}, and not {count + 1}",
        name=f"Sup-Wald ({count + 1} | {count})",
    )
