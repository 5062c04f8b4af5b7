"""Müller and Petalas's (2010) path, from the scores of any constant fit.

Each row's score is a noisy observation of how far the parameters are from that fit. In coordinates
where an average row's information is I, they follow a random walk whose steps have a standard
deviation of c / T. Results are averaged over a grid of c, by its marginal likelihood.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from tvpest._checks import check_size
from tvpest._inference import limits
from tvpest._inference.covariance import prewhitened_covariance
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.instruments import LEAST_SCALE
from tvpest._kernels.information import Knowledge, information_filter
from tvpest._typing import Bools, Floats

#: The paper's grid ends at 50, which is too little for a break of several standard errors.
DRIFTS = np.append(np.arange(0.0, 50, 5), [50, 60, 75, 100, 125, 150, 200])
#: The information before any row, in rows.
_DIFFUSE = 1e-10
#: The least variance of the scores in any direction, as a share of their average. A dummy for one
#: row would otherwise leave a direction with none.
_LEAST_SHARE = 1e-4
#: Their least long-run variance, as a share of the short-run one. Errors that reverse themselves,
#: as in a fall and a rebound, would otherwise pass for a drift that is quick and large.
_LEAST_LONG_RUN = 0.5
#: Further steps gain little, and where instruments are weak for a time they add noise.
_N_REFINEMENTS = 2
#: Of `Walks.missed`, for the squared error that is left. Refinement recovers part of it.
REFINED_POWER = 3


class Evidence(NamedTuple):
    """What each period says of the moving coordinates. Missing periods are zero."""

    news: Floats  #: periods × series × coordinates; later series are only carried along
    information: Floats  #: periods × coordinates × coordinates, or × 1 × 1 for multiples of I

    @classmethod
    def even(cls, news: Floats, observed: Bools) -> "Evidence":
        """Every complete row has the same information."""
        return cls(news[:, None], observed[:, None, None].astype(np.float64))


class Beliefs(NamedTuple):
    """Each array is periods × sizes of drift, and then as in `Evidence`."""

    weights: Floats
    means: Floats
    covs: Floats

    def take(self, periods: slice) -> "Beliefs":
        return Beliefs(*(part[periods] for part in self))

    def mean(self) -> Floats:
        return np.einsum("tg,tgci->tci", self.weights, self.means)

    def cov(self) -> Floats:
        """Within each size and between them."""
        apart = self.means[:, :, 0] - self.mean()[:, None, 0]
        within = np.einsum("tg,tgij->tij", self.weights, self.covs)
        within = within * np.eye(apart.shape[2]) if within.shape[1] == 1 else within
        return within + (apart * self.weights[:, :, None]).swapaxes(1, 2) @ apart

    def variances(self, loadings: Floats) -> Floats:
        """Periods × sizes, of a combination of the coordinates in each period."""
        if self.covs.shape[2] == 1:
            return self.covs[:, :, 0, 0] * np.sum(loadings**2, axis=1, keepdims=True)
        return np.einsum("ti,tgij,tj->tg", loadings, self.covs, loadings)


class Walks(NamedTuple):
    variances: Floats  #: of a step, for each size of drift

    @classmethod
    def of(cls, drifts: Floats, n_periods: int, n_obs: int) -> "Walks":
        """Gaps lengthen the walk, and add no information."""
        return cls(drifts**2 / (n_periods * n_obs))

    def filter(
        self, evidence: Evidence, start: Knowledge | None = None
    ) -> tuple[Beliefs, Knowledge]:
        """The beliefs before any row and after each, and the state after the last."""
        known = self._run(evidence, start)
        after = Knowledge(*(part[-1].copy() for part in known))
        return _believe(known, evidence.news.shape[2]), after

    def smooth(self, evidence: Evidence, start: Knowledge | None = None) -> Beliefs:
        (news, information), before = evidence, self._run(evidence, start)
        later = self._run(Evidence(news[::-1], information[::-1]), None)
        own = news.reshape(len(news), 1, *before.shift.shape[2:])
        precision = before.precision[1:] + later.precision[:0:-1] - information[:, None]
        known = Knowledge(precision, before.shift[1:] + later.shift[:0:-1] - own, before.level[1:])
        beliefs = _believe(known, news.shape[2])  # whose weights are right in the last period
        last = _believe(Knowledge(*(part[-1:] for part in before)), news.shape[2])
        return beliefs._replace(weights=np.broadcast_to(last.weights, beliefs.weights.shape))

    def refine(
        self,
        evidence: Evidence,
        beliefs: Beliefs,
        pull: Callable[[Floats], Floats],
        start: Knowledge | None = None,
    ) -> tuple[Floats, Floats]:
        """A better path than that of the smoothed `beliefs`, and the first estimate of their error.

        They take every row's score to respond to the path as an average row's does. `pull` gives
        the rows' own responses to a path. The difference is noise, and a bias where the data's
        second moments move. Steps of minimal residual take it out, and cannot overshoot.
        """
        path, information = beliefs.mean()[:, 0], evidence.information
        used = np.flatnonzero(beliefs.weights[-1] > 1e-6)
        walks, weights = Walks(self.variances[used]), beliefs.weights[:, used]
        if start is not None:
            shift = np.zeros_like(start.shift[used])
            start = Knowledge(start.precision[used], shift, start.level[used])

        def excess(path: Floats) -> Floats:
            rows = path[:, None]
            average = rows * information if information.shape[1] == 1 else rows @ information
            found = walks.smooth(Evidence(pull(path)[:, None] - average, information), start)
            return found._replace(weights=weights).mean()[:, 0]

        powers = [excess(path)]
        if not np.linalg.norm(powers[0]) > 1e-8 * np.linalg.norm(path):
            return path, powers[0]
        for _ in range(_N_REFINEMENTS):
            powers.append(excess(powers[-1]))
        basis = np.reshape(powers, (len(powers), -1)).T
        steps = np.linalg.lstsq(basis[:, :-1] + basis[:, 1:], basis[:, 0], rcond=1e-8)[0]
        return path - (basis[:, :-1] @ steps).reshape(path.shape), powers[0]

    def missed(self, probes: Evidence, beliefs: Beliefs, axes: Floats, smoothed: bool) -> Floats:
        """Periods × parameters: the share of a deviation that the unrefined path would miss.

        It follows only part of one where the rows say less than usual. `probes` have a series of
        news for a unit's deviation in each parameter, and `axes` take coordinates to those.
        """
        found = self.smooth(probes) if smoothed else self.filter(probes)[0].take(slice(1, None))
        shares = np.einsum("tji,ji->tj", found._replace(weights=beliefs.weights).mean(), axes)
        return np.clip(1 - shares, 0, 1)

    def _run(self, evidence: Evidence, start: Knowledge | None) -> Knowledge:
        """With information that is a multiple of I, each coordinate is a series of its own."""
        (news, information), n_sizes = evidence, len(self.variances)
        (n, n_series, m), d = news.shape, information.shape[1]
        check_size(4 * n * n_sizes * (n_series * m + d * d), f"A path of {n:,} periods")
        news = np.array(news, order="C").reshape(n, n_series * m // d, d)
        if start is None:
            precision = np.tile(_DIFFUSE * np.eye(d), (n_sizes, 1, 1))
            start = Knowledge(precision, np.zeros((n_sizes, *news.shape[1:])), np.zeros(n_sizes))
        information = np.array(information, order="C")
        return information_filter(information, news, self.variances.copy(), m // d, start)


def _believe(known: Knowledge, m: int) -> Beliefs:
    (precision, shift, level), d = known, known.precision.shape[2]
    if d == 1:
        covs, logs = 1 / precision, m * np.log(precision[:, :, 0, 0])
        means = shift * covs
    else:
        covs, logs = (
            np.linalg.inv(precision).astype(np.float64, copy=False),
            np.linalg.slogdet(precision)[1],
        )
        means = shift @ covs
    shape = (*level.shape, shift.shape[2] * d // max(m, 1), m)
    if m:
        means, shift = means.reshape(shape), shift.reshape(shape)
        level = level + (np.einsum("tgi,tgi->tg", means[:, :, 0], shift[:, :, 0]) - logs) / 2
    else:
        means = np.zeros((*level.shape, 1, 0))
    weights = np.exp(level - level.max(axis=1, keepdims=True))
    return Beliefs(weights / weights.sum(axis=1, keepdims=True), means, covs)


def read_drifts(drifts: Any) -> Floats:
    if drifts is None:
        return DRIFTS.copy()
    try:
        sizes = np.array(drifts, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        sizes = np.array([np.nan])
    is_grid = sizes.ndim == 1 and 0 < len(sizes) == len(np.unique(sizes))
    if isinstance(drifts, str) or not (is_grid and ((sizes >= 0) & (sizes <= 1e6)).all()):
        raise ValueError(
            "drifts must be None or a list of different numbers from 0 to 1e6, such as "
            f"range(0, 55, 5); got {drifts!r}."
        )
    return sizes


def whitening(scores: Floats, n_obs: int) -> Floats:
    """The R that gives ``scores @ R`` a long-run variance of I. They have similar sizes."""
    values, axes = np.linalg.eigh(scores.T @ scores / n_obs)
    white = axes / np.sqrt(np.maximum(values, _LEAST_SHARE * values.mean() + LEAST_SCALE**2))
    values, axes = np.linalg.eigh(prewhitened_covariance(scores @ white) / n_obs)
    return white @ axes / np.sqrt(np.maximum(values, _LEAST_LONG_RUN))


def even_axes(loading: Floats, moving: list[int]) -> Floats:
    """Parameters × coordinates, which make `loading` orthonormal.

    The first coordinates change the `moving` parameters alone.
    """
    k = loading.shape[1]
    order = moving + [j for j in range(k) if j not in moving]
    axes = np.empty((k, k))
    axes[order] = np.triu(np.linalg.inv(np.linalg.qr(loading[:, order], mode="r")))
    return axes


def qll_test(news: Floats, names: list[str]) -> TestResult:
    """Elliott and Müller's (2006), of the complete rows' scores, which have a variance of I."""
    cosines = fft.dct(news, axis=0, norm="ortho")[1:]
    # The weights of its regressions on a quasi-difference, which tend to `limits.qll_weights`.
    n, root = len(news), max(1 - 10 / len(news), 0)
    frequencies = 2 - 2 * np.cos(np.pi * np.arange(1, n) / n)
    weights = (1 - root) ** 2 / ((1 - root) ** 2 + root * frequencies)
    statistic = -float(weights @ np.sum(cosines**2, axis=1))
    null = f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} constant"
    pvalue = limits.qll_pvalue(statistic, len(names))
    return TestResult(statistic, pvalue, len(names), null, "Time variation (qLL)")
