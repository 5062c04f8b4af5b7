"""Confidence sets, by inverting the tests of the reduced form. Coefficients are scaled."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import linalg, optimize, special

from tvpest._typing import Floats
from tvpest.iv._linear.fit.reduced_form import ReducedForm, Statistics, conditional_pvalue

Intervals = list[tuple[float, float]]

_WHOLE_LINE = [(-np.inf, np.inf)]
#: A set with no closed form is searched for at this many angles, which span the whole line.
_N_ANGLES = 256


def invert(form: ReducedForm, test: str, level: float, which: int) -> Intervals:
    """The set for endogenous regressor `which`. If there are several, the test must be AR."""
    n_endog, k = len(form.coef) - 1, form.coef.shape[1]
    if k == n_endog:
        test = "ar"  # the three are then the same
    if form.cov is None:
        return _homoskedastic(form, test, level, which)
    if n_endog > 1:
        return _projection(form, special.chdtri(k, 1 - level), which)
    if test == "ar":
        return _robust_ar(form, special.chdtri(k, 1 - level))
    return _robust_score(form, test, level)


def pvalue(statistics: Statistics, test: str, n_endog: int, k: int) -> tuple[Floats, Floats]:
    """The named test's statistics, and their p-values."""
    if test == "ar" or k == n_endog:
        return statistics.ar, special.chdtrc(k, statistics.ar)
    if test == "lm":
        return statistics.lm, special.chdtrc(n_endog, statistics.lm)
    ratio = statistics.likelihood_ratio()
    return ratio, conditional_pvalue(ratio, statistics.rank, k)


def _homoskedastic(form: ReducedForm, test: str, level: float, which: int) -> Intervals:
    """LM and CLR are functions of the AR statistic, so each set is a range of that.

    See Mikusheva (2010), and Guggenberger, Kleibergen, Mavroeidis and Chen (2012) for the AR test
    of one coefficient among several.
    """
    n_endog, k = len(form.coef) - 1, form.coef.shape[1]
    explained = form.coef @ form.coef.T
    if test == "ar":
        critical = special.chdtri(k - n_endog + 1, 1 - level)
        return _not_positive(explained - critical * form.errors, which)
    (least, most), critical = form.roots()[0], special.chdtri(1, 1 - level)
    if test == "lm":  # LM = AR − least × most / (least + most − AR)
        middle = (least + most + critical) / 2
        product = least * most + critical * (least + most)
        if middle**2 <= product or middle >= most:
            return _WHOLE_LINE
        high = middle + np.sqrt(middle**2 - product)
        near = _not_positive(explained - product / high * form.errors, which)
        # LM is also zero where AR is at its maximum.
        return sorted(near + _not_positive(high * form.errors - explained, which))

    def excess(ratio: float) -> float:
        return float(conditional_pvalue(np.array(ratio), np.array(most - ratio), k)) - (1 - level)

    top = min(most - least, special.chdtri(k, 1 - level) + 1)
    if excess(top) >= 0:
        return _WHOLE_LINE
    return _not_positive(explained - (least + optimize.brentq(excess, 0, top)) * form.errors, which)


def _not_positive(matrix: Floats, which: int) -> Intervals:
    """Where the quadratic form in (1, −β) can be at most zero, given the other coefficients."""
    kept = [0, 1 + which]
    if others := [i for i in range(len(matrix)) if i not in kept]:
        inner, cross = matrix[np.ix_(others, others)], matrix[np.ix_(others, kept)]
        if np.linalg.eigvalsh(inner)[0] <= 0:
            return _WHOLE_LINE
        matrix = matrix[np.ix_(kept, kept)] - cross.T @ np.linalg.solve(inner, cross)
    (c, b), (_, a) = matrix
    if b * b <= a * c:
        return [] if a + c > 0 else _WHOLE_LINE
    far = b + np.copysign(np.sqrt(b * b - a * c), b)
    lower, upper = sorted([c / far, far / a if a else np.copysign(np.inf, far)])
    return [(lower, upper)] if a >= 0 else [(-np.inf, lower), (upper, np.inf)]


def _robust_ar(form: ReducedForm, critical: float) -> Intervals:
    """AR is `critical` where variance − moments moments' / critical is singular.

    That matrix is quadratic in β, so an eigenvalue problem gives every end of the set.
    """
    blocks = form.coef_cov - np.multiply.outer(form.coef, form.coef) / critical
    constant, linear, square = blocks[0, :, 0], blocks[0, :, 1] + blocks[1, :, 0], blocks[1, :, 1]
    k = len(constant)
    left, right = np.eye(2 * k, k=k), np.eye(2 * k)
    left[k:, :k], left[k:, k:], right[k:, k:] = -constant, linear, square
    roots = linalg.eigvals(left, right, check_finite=False)
    ends = np.sort(roots[np.isfinite(roots) & (roots.imag == 0)].real)
    angles = np.concatenate([[-np.pi / 2], np.arctan(ends), [np.pi / 2]])
    beta = np.tan((angles[:-1] + angles[1:]) / 2)[:, None, None]
    inside = np.linalg.eigvalsh(constant - beta * linear + beta**2 * square)[:, 0] >= 0
    return _join([-np.inf, *ends, np.inf], inside.tolist())


class _Circle:
    """Coefficients as angles from −π/2 to π/2, whose moments have the same total variance."""

    def __init__(self, form: ReducedForm, which: int) -> None:
        cov = np.einsum("ikjk->ij", form.coef_cov)[np.ix_([0, 1 + which], [0, 1 + which])]
        self.centre = cov[0, 1] / cov[1, 1]
        self.unit = np.sqrt(cov[0, 0] / cov[1, 1] - self.centre**2)

    def contrasts(self, angles: Floats) -> Floats:
        cosine = np.cos(angles)
        return np.stack([cosine, -self.centre * cosine - self.unit * np.sin(angles)], axis=-1)

    def accepted(self, margin: Callable[[Floats], Floats], angles: Floats) -> Intervals:
        """Where `margin` is positive. Each piece and each gap must hold one of the `angles`."""
        roots, first = _sign_changes(margin, angles)
        ends = [-np.inf, *(self.centre + self.unit * np.tan(roots)), np.inf]
        return _join(ends, [first == (i % 2 == 0) for i in range(len(roots) + 1)])


def _robust_score(form: ReducedForm, test: str, level: float) -> Intervals:
    circle = _Circle(form, 0)

    def statistics(angles: Floats) -> Statistics:
        return form.statistics(
            circle.contrasts(angles), circle.contrasts(angles + np.pi / 2)[:, None]
        )

    def margin(angles: Floats) -> Floats:
        return pvalue(statistics(angles), test, 1, form.coef.shape[1])[1] - (1 - level)

    # A piece may be narrower than any grid, but then lies around a zero of the score.
    grid = np.linspace(-np.pi / 2, np.pi / 2, _N_ANGLES + 1)
    zeros = _sign_changes(lambda angles: statistics(angles).slope[:, 0], grid)[0]
    return circle.accepted(margin, np.union1d(grid, zeros))


def _projection(form: ReducedForm, critical: float, which: int) -> Intervals:
    """The values of one coefficient in the joint AR set. It covers at least as often as that."""
    kept, identity = [0, 1 + which], np.eye(len(form.coef))
    circle, others = _Circle(form, which), np.delete(identity, kept, axis=0)

    def margin(angles: Floats) -> Floats:
        spans = [np.vstack([pair @ identity[kept], others]) for pair in circle.contrasts(angles)]
        return critical - np.array([_least_ar(form, span, critical / 2)[0] for span in spans])

    first, second = _least_ar(form, identity, 0)[1][kept]
    best = np.arctan((-second / first - circle.centre) / circle.unit)
    grid = np.linspace(-np.pi / 2, np.pi / 2, _N_ANGLES // 4 + 1)
    return circle.accepted(margin, np.union1d(grid, [best]))


def _least_ar(form: ReducedForm, span: Floats, enough: float) -> tuple[float, Floats]:
    """The least AR among combinations of the rows of `span`, or the first found below `enough`.

    It starts from each contrast at which the homoskedastic statistic is stationary.
    """
    axes = ReducedForm(span @ form.coef, span @ form.errors @ span.T, None).roots()[1] @ span
    coef, cov = axes @ form.coef, np.einsum("ai,ikjl,bj->akbl", axes, form.coef_cov, axes)

    def ar(contrast: Floats) -> tuple[float, Floats]:
        moments, cross = contrast @ coef, np.tensordot(contrast, cov, 1)
        solved = np.linalg.solve(contrast @ cross, moments)
        return float(moments @ solved), 2 * (coef - np.tensordot(solved, cross, 1)) @ solved

    found = []
    for start in np.eye(len(axes)):
        result = optimize.minimize(ar, start, jac=True, method="BFGS")
        found.append((float(result.fun), result.x @ axes))
        if result.fun < enough:
            break
    return min(found, key=lambda pair: pair[0])


def _sign_changes(function: Callable[[Floats], Floats], grid: Floats) -> tuple[list[float], bool]:
    """The roots that `grid` brackets, and whether `function` starts out positive."""
    values = function(grid)
    roots = []
    for i in np.flatnonzero((values[:-1] > 0) != (values[1:] > 0)):
        known = {grid[i]: values[i], grid[i + 1]: values[i + 1]}  # afresh, a sign might round over
        roots.append(
            optimize.brentq(
                lambda x, known=known: known[x] if x in known else function(np.array([x]))[0],
                *known,
                xtol=1e-13,
            )
        )
    return roots, bool(values[0] > 0)


def _join(ends: list[float], inside: list[bool]) -> Intervals:
    """The stretches between neighbouring `ends` that are `inside`, merged where they touch."""
    intervals: Intervals = []
    for (lower, upper), is_inside in zip(pairwise(ends), inside, strict=True):
        if is_inside:
            touches = bool(intervals) and intervals[-1][1] == lower
            intervals.append((intervals.pop()[0] if touches else lower, upper))
    return intervals
