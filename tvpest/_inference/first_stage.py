"""A first stage whose coefficients follow random walks.

A Kalman filter predicts each endogenous regressor from this period's instruments and the earlier
rows. That prediction then stands in for the instruments, so the second stage and its standard
errors need no change. With no drift it is the constant first stage's fit.
"""

from typing import NamedTuple

import numpy as np

from tvpest._data.design import Design
from tvpest._inference.covariance import principal_axes
from tvpest._kernels.random_walks import find_gains, whiten
from tvpest._typing import Floats

#: Stock and Watson's λ is chosen among these.
_SIZES = np.append(0, np.geomspace(1, 256, 33))


class FirstStageState(NamedTuple):
    """For each endogenous regressor, in units of its noise's variance."""

    mean: Floats
    cov: Floats


class MovingFirstStage(NamedTuple):
    axes: Floats  #: gives the instruments a second moment of I, so that one variance serves all
    drift: Floats  #: of each regressor's coefficients, over that of its noise
    first: Floats  #: regressors × their coefficients before any row

    @classmethod
    def fit(cls, design: Design) -> "MovingFirstStage":
        """By maximum likelihood, with a flat prior on the first coefficients."""
        axes = principal_axes(design.Z) * np.sqrt(design.n_obs)
        Z, (n, m) = design.Z @ axes, (len(design.y), axes.shape[1])
        columns, drifts = np.hstack([Z, design.X[:, design.endog]]), (_SIZES / n) ** 2
        losses, firsts = [], []
        for drift in drifts:
            gains = find_gains(Z, design.observed.copy(), np.full(m, drift), 1.0, np.zeros((m, m)))
            white = whiten(gains, columns, np.zeros((columns.shape[1], m)))
            triangle = np.asarray(np.linalg.qr(white, mode="r"))
            spread = np.log(np.abs(triangle.diagonal()[:m])).sum()
            spread -= np.log(gains.weight[design.observed]).sum()
            losses.append(
                spread + (design.n_obs - m) * np.log(np.linalg.norm(triangle[m:, m:], axis=0))
            )
            firsts.append(np.linalg.solve(triangle[:m, :m], triangle[:m, m:]).T)
        best = np.argmin(losses, axis=0)
        return cls(axes, drifts[best], np.array(firsts)[best, np.arange(len(best))])

    def instrument(
        self, design: Design, state: FirstStageState | None = None
    ) -> tuple[Design, FirstStageState]:
        """The design with the predictions in place of the excluded instruments."""
        n_endog, m = self.first.shape
        mean, cov = (part.copy() for part in state or (self.first, np.zeros((n_endog, m, m))))
        complete, predictions = design.zero_filled(), []
        Z = complete.Z @ self.axes
        for i, j in enumerate(design.endog):
            start, x = mean[i].copy(), complete.X[:, [j]].copy()
            gains = find_gains(Z, design.observed.copy(), np.full(m, self.drift[i]), 1.0, cov[i])
            news = whiten(gains, x, mean[i : i + 1]) / (gains.weight + ~design.observed)[:, None]
            steps = gains.gain * news
            path = start + steps.cumsum(axis=0) - steps
            predictions.append(np.einsum("ti,ti->t", design.Z @ self.axes, path))
        exogenous = design.Z[:, : design.X.shape[1] - n_endog]
        instruments = np.column_stack([exogenous, *predictions])
        return design._replace(Z=instruments), FirstStageState(mean, cov)

    def describe(self, names: list[str], n_periods: int) -> str:
        sizes = zip(names, n_periods * np.sqrt(self.drift), strict=True)
        return (
            f"random walks, with λ of {', '.join(f'{size:.3g} for {name}' for name, size in sizes)}"
        )
