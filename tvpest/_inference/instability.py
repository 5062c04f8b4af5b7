"""Statistics for a change in some coefficients of a regression, at every date at once."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tvpest._checks import check_choice, check_size, is_integer, is_number, quote
from tvpest._data.columns import INTERCEPT
from tvpest._inference.bootstrap import share_beyond
from tvpest._inference.covariance import Sandwich, principal_axes
from tvpest._inference.instruments import row_products
from tvpest._inference.limits import pvalue
from tvpest._typing import Floats, Ints

NAMES = {"sup": "Sup-Wald", "mean": "Mean-Wald", "exp": "Exp-Wald", "nyblom": "Nyblom"}
#: Of a second moment of orthonormal columns: anything less is rounding.
_ZERO = 1e-11
#: Regressors trend if a combination of them has this R² on time.
_TRENDING = 0.7


class Regression(NamedTuple):
    """Complete rows, oldest first."""

    Y: Floats  #: a column for each outcome
    X: Floats  #: the columns whose coefficients may change, and then the others
    n_moving: int
    periods: Ints

    def take(self, rows: slice) -> "Regression":
        return Regression(self.Y[rows], self.X[rows], self.n_moving, self.periods[rows])

    @property
    def has_errors(self) -> bool:
        """Of an orthonormal problem: whether a break could explain anything."""
        return bool(self.Y.size and self.n_moving)

    def most_breaks(self, min_rows: int) -> int:
        """As many as leave every regime its rows, and the errors a covariance of full rank."""
        spare = len(self.X) - self.X.shape[1] - self.Y.shape[1]
        if not self.n_moving:
            return 0
        return max(min(len(self.X) // min_rows - 1, spare // self.n_moving), 0)

    def orthonormal(self) -> "Regression":
        """The same problem, in orthonormal columns and with the constant fit taken out of `Y`."""
        moving = new_directions(self.X[:, : self.n_moving], self.X[:, :0])
        basis = np.hstack([moving, new_directions(self.X[:, self.n_moving :], moving)])
        return Regression(new_directions(self.Y, basis), basis, moving.shape[1], self.periods)


def new_directions(columns: Floats, basis: Floats) -> Floats:
    """An orthonormal basis for what `columns` add to an orthonormal `basis`."""
    if not columns.size:
        return columns
    columns = columns / np.maximum(np.sqrt(np.einsum("ij,ij->j", columns, columns)), 1e-300)
    for _ in range(2 if basis.size else 0):  # the second pass removes the rounding of the first
        columns = columns - basis @ (basis.T @ columns)
    directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return directions[:, lengths > _ZERO]


class Sequence(NamedTuple):
    """A statistic for each date."""

    values: Floats
    rows_before: Ints
    df: int
    lags: int | None  #: as in `Sandwich`
    is_deficient: bool = False  #: at some dates the change is not identified
    draws: Floats | None = None  #: sorted, of one summary under the null, if it was bootstrapped

    @property
    def trim(self) -> float:
        """The fraction left out at each end, rounded so that like samples share a distribution."""
        return float(f"{self.rows_before[0] / (self.rows_before[0] + self.rows_before[-1]):.2g}")

    def test(self, kind: str) -> tuple[float, float]:
        """The statistic and its p-value."""
        statistic = float(summarise(kind, self.values))
        return statistic, self.pvalue(kind, statistic)

    def pvalue(self, kind: str, statistic: float) -> float:
        if self.draws is not None:
            return share_beyond(statistic, self.draws)
        return pvalue(kind, statistic, self.df, self.trim)


def arrange(Y: Floats, X: Floats, moving: list[int], periods: Ints, target: str) -> Regression:
    """A change in the variance is a change in the mean of the squared residuals."""
    if target == "variance":
        basis = X @ principal_axes(X)
        return Regression((Y - basis @ (basis.T @ Y)) ** 2, np.ones((len(Y), 1)), 1, periods)
    order = moving + [j for j in range(X.shape[1]) if j not in moving]
    return Regression(Y, X[:, order], len(moving), periods)


def is_trending(regression: Regression) -> bool:
    """If so, the limit distributions, which need stable second moments, do not hold."""
    X, time = regression.X, regression.periods - regression.periods.mean()
    basis = new_directions(X, np.full((len(X), 1), len(X) ** -0.5))
    return bool(np.sum((time @ basis) ** 2) > _TRENDING * (time @ time))


def candidates(n_rows: int, dates: int | Ints) -> Ints:
    """The rows before each break to try: as given, or all that leave this many on each side."""
    return dates if isinstance(dates, np.ndarray) else np.arange(dates, n_rows - dates + 1)


def check_options(target: Any, time_varying: Any, cov: Any) -> None:
    check_choice("target", target, ("coefficients", "variance"))
    check_choice("cov", cov, ("unadjusted", "robust", "hac"))
    if target == "variance" and time_varying is not None and np.size(time_varying):
        raise ValueError("With target='variance' every coefficient is constant: drop time_varying.")


def read_trim(trim: Any) -> float:
    if not (trim >= 2 if is_integer(trim) else is_number(trim) and 0 < trim < 0.5):
        raise ValueError(
            "trim must be a fraction of the sample between 0 and 0.5, or a whole number of rows "
            f"from 2; got {trim!r}."
        )
    return trim


def fewest_rows(trim: float, regression: Regression) -> tuple[int, str | None]:
    """The rows that a regime must have, and a warning if `trim` allows too few."""
    asked = int(trim if is_integer(trim) else trim * len(regression.Y) + 1e-9)
    if asked > regression.n_moving:
        return asked, None
    needed = regression.n_moving + 1
    return needed, (
        f"trim={trim} allows regimes of {asked} rows, too few for {needed - 1} coefficient(s), so "
        f"it was raised to {needed} rows. Such short regimes make the results unreliable."
    )


def check_errors(regression: Regression, outcomes: list[str] | None) -> None:
    """Several outcomes are weighted by the inverse covariance of their errors."""
    if outcomes and regression.orthonormal().Y.shape[1] < len(outcomes):
        raise ValueError(
            f"The errors of {quote(outcomes)} are collinear: the regressors fit a combination of "
            "those columns of y exactly, or there are too few rows. Drop one of them."
        )


def describe_null(target: str, moving: list[str]) -> str:
    if target == "variance":
        return "the variance of the errors is constant"
    if len(moving) == 1:
        return f"the {'' if moving == [INTERCEPT] else 'coefficient of '}{moving[0]} is constant"
    return f"the coefficients of {', '.join(moving)} are constant"


def summarise(kind: str, values: Floats) -> Floats:
    """The test statistic of a sequence along the last axis."""
    if kind == "exp":
        return special.logsumexp(values / 2, axis=-1) - np.log(values.shape[-1])
    return values.max(axis=-1) if kind == "sup" else values.mean(axis=-1)


def wald_sequence(
    regression: Regression, dates: int | Ints, cov: str = "unadjusted", lags: int = 0
) -> Sequence:
    """The Wald statistic for one break at each of the `candidates`."""
    errors, X, q, _ = regression = regression.orthonormal()
    (n, k), df = X.shape, q * errors.shape[1]
    check_size(2 * n * q * (k + errors.shape[1]), f"Testing {q} coefficients at {n} dates")
    before = candidates(n, dates)
    shares = np.cumsum(X[:, :q, None] * X[:, None], axis=0)[before - 1]
    sums = np.cumsum(X[:, :q, None] * errors[:, None], axis=0)[before - 1]
    roots, has_rank = inverse_roots(shares[:, :, :q] - shares @ shares.swapaxes(1, 2))
    changes = roots @ sums
    if cov == "unadjusted":
        explained = np.linalg.eigvalsh(changes.swapaxes(1, 2) @ changes)
        values = (n - k - q) * np.sum(explained / np.maximum(1 - explained, 1e-16), axis=1)
        return Sequence(values, before, df, None, not has_rank)
    changes = changes.reshape(len(before), df)
    root, lags = _score_root(regression, lags)
    values = np.sum((changes @ root) ** 2, axis=1) / _unevenness(regression, before, shares, roots)
    return Sequence(values, before, df, lags, not has_rank)


def nyblom_sequence(regression: Regression, cov: str = "unadjusted", lags: int = 0) -> Sequence:
    """The squared length of the scores' running sum, whose mean is Nyblom's statistic."""
    errors, X, q, _ = regression = regression.orthonormal()
    n, k = X.shape
    sums = np.cumsum(row_products(X[:, :q], errors), axis=0)
    squares, before = np.sum(sums**2, axis=1), np.arange(1, n + 1)
    if cov == "unadjusted":
        return Sequence((n - k) * squares, before, sums.shape[1], None)
    root, lags = _score_root(regression, lags)
    return Sequence(np.sum((sums @ root) ** 2, axis=1), before, sums.shape[1], lags)


def inverse_roots(matrices: Floats) -> tuple[Floats, bool]:
    """Symmetric roots of the pseudo-inverses, and whether all have full rank."""
    values, vectors = np.linalg.eigh(matrices)
    scaled = vectors / np.sqrt(np.where(values > _ZERO, values, np.inf))[..., None, :]
    return scaled @ vectors.swapaxes(-1, -2), bool((values > _ZERO).all())


def _unevenness(regression: Regression, before: Ints, shares: Floats, roots: Floats) -> Floats:
    """White's variance of each date's standardised change, over that of the scores, in trace.

    It is far from 1 where the errors are larger on one side of the date than on the other.
    """
    errors, X, q, _ = regression
    weighted = X * np.sum(errors**2, axis=1)[:, None]
    earlier = np.cumsum(X[:, :q, None] * weighted[:, None], axis=0)[before - 1]
    total = weighted.T @ X
    across = shares.swapaxes(1, 2)
    actual = earlier[:, :, :q] + (shares @ total - 2 * earlier) @ across
    even = (shares[:, :, :q] - shares @ across) * total[:q, :q].trace() / q
    actual, even = (np.sum(roots @ roots * part, axis=(1, 2)) for part in (actual, even))
    return np.divide(actual, even, out=np.ones(len(before)), where=np.minimum(actual, even) > 0)


def _score_root(regression: Regression, lags: int) -> tuple[Floats, int]:
    """The inverse root of the variance of the scores' sum, and the lags that it allows for.

    One variance, from the constant fit, serves every date. A sandwich of each date's own residuals
    is too small just where the statistic peaks, and rejects too often.
    """
    errors, X, q, periods = regression
    lags = min(lags, int(periods[-1] - periods[0]))
    variance = Sandwich(periods - periods[0], lags).long_run(row_products(X[:, :q], errors))
    return np.sqrt(len(X)) * inverse_roots(len(X) * variance)[0], lags
