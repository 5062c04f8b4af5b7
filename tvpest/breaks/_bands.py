"""The path's distribution, given the number of breaks: each regime's, and that of the dates."""

import numpy as np
import pandas as pd

from tvpest._data.columns import Roles
from tvpest._data.design import Design
from tvpest._inference.bands import MixturePath, autocorrelation_stretch, mark_unknown
from tvpest._typing import Floats, Ints
from tvpest.breaks._fit.dates import exceedance
from tvpest.breaks._model import PiecewiseModel


def breaks_law(
    model: PiecewiseModel,
    roles: Roles,
    cov: pd.DataFrame,
    date_steps: Floats,
    date_pvalues: list[tuple[Ints, Floats]],
    fitted: Design,
    n_periods: int,
    is_hac: bool,
) -> MixturePath:
    """Unless `cov` and the `date_steps` are HAC already, they are stretched for autocorrelation."""
    stretch = np.ones(model.table.shape[1]) if is_hac else _stretch(model, fitted)
    names, covs = roles.for_each_outcome([*roles.coef_names, "sigma"]), []
    for i in range(len(model.table)):
        labels = [f"{name}[{i}]" if f"{name}[{i}]" in cov else name for name in names]
        own = cov.loc[labels, labels].to_numpy() * np.outer(stretch, stretch)
        covs.append(mark_unknown(own))

    complete = np.flatnonzero(fitted.observed)
    rows = np.minimum(complete.searchsorted(np.arange(n_periods)), len(complete) - 1)
    begun = np.ones((len(model.table) + 1, n_periods))
    begun[-1] = 0
    for j, (start, steps) in enumerate(zip(model.starts, date_steps, strict=True), start=1):
        date = int(complete.searchsorted(start))
        tails = _bai_tails(date, steps * [1, stretch.max() ** 2], len(complete))
        if date_pvalues:
            tails = np.maximum(tails, _ratio_tails(date, *date_pvalues[j - 1], len(complete)))
        tails = np.minimum(tails, 0.5)  # the fitted regime keeps half
        tails[[0, -1]] = 0
        chances = np.where(rows < date, tails[rows], 1 - tails[rows])
        begun[j] = np.minimum(chances, begun[j - 1])
    return MixturePath(-np.diff(begun, axis=0).T, model.table, np.array(covs))


def _bai_tails(date: int, steps: Floats, n_rows: int) -> Floats:
    """Each complete row's chance of being on the other side of the break. It rounds outward."""
    if not (steps[:, 0] > 1e-200).all():  # the regimes are alike, so any date would do
        return np.full(n_rows, 0.5)
    steps = np.column_stack([steps[:, 0], np.maximum(steps[:, 1], 1e-8 * steps[:, 1].max())])
    tails, (before, after) = np.zeros(n_rows), steps
    for own, other, rows in [
        (after, before, range(date)[::-1]),
        (before, after, range(date, n_rows)),
    ]:
        for distance, row in enumerate(rows if steps[:, 1].all() else ()):
            if (tail := exceedance(distance, own, other)) < 1e-6:
                break
            tails[row] = tail
    return tails


def _ratio_tails(date: int, candidates: Ints, pvalues: Floats, n_rows: int) -> Floats:
    """Likewise: half the highest p-value of a date that would put it there."""
    by_date = np.zeros(n_rows + 1)
    by_date[candidates] = pvalues / 2
    later = np.maximum.accumulate(by_date[:date:-1])[::-1]
    return np.append(np.maximum.accumulate(by_date[:date]), later)


def _stretch(model: PiecewiseModel, fitted: Design) -> Floats:
    y, X, *_ = fitted
    regimes = model.starts.searchsorted(np.arange(len(y)), "right")
    errors = y.reshape(len(y), -1) - np.einsum("ti,tia->ta", X, model.coef[regimes])
    X, errors = (np.where(fitted.observed[:, None], part, 0.0) for part in (X, errors))
    return np.concatenate([np.append(autocorrelation_stretch(X, own), 1) for own in errors.T])
