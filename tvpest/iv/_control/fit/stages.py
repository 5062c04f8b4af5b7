"""The two stages of the control function, and each row's influence on the second."""

from typing import NamedTuple

import numpy as np

from tvpest._data.design import Design
from tvpest._inference.instruments import (
    controls,
    fit_first_stage,
    partial_out,
    regress,
    row_weights,
)
from tvpest._typing import Bools, Floats
from tvpest.iv._control.model.volatility import Volatility, Window, estimate_covariance

_MAX_ITER = 200
#: Gauss-Newton stops at a step that would remove less than this share of the squared errors.
_TOLERANCE = 1e-13
#: A row with a dummy of its own has a leverage of one, and an error that is only rounding.
_MOST_LEVERAGE = 0.9


class FirstStage(NamedTuple):
    coef: Floats
    residuals: Floats
    volatility: Volatility
    shocks: Floats  #: the standardised residuals


def fit_weighted_first_stage(design: Design, window: Window) -> FirstStage:
    """Least squares, then again with each row divided by its volatility. Rows are complete."""
    root = np.sqrt(window.weights)[:, None]
    coef = fit_first_stage(design._replace(X=design.X * root, Z=design.Z * root))
    weights = root / estimate_covariance(controls(design, coef), window).sd
    for i, j in enumerate(design.endog):
        coef[:, i] = regress(design.Z * weights[:, [i]], design.X[:, j] * weights[:, i])
    return standardised(design, coef, window)


def standardised(design: Design, coef: Floats, window: Window) -> FirstStage:
    residuals = controls(design, coef)
    volatility = estimate_covariance(residuals, window)
    return FirstStage(coef, residuals, volatility, volatility.standardise(residuals))


class SecondStage:
    """Least squares of y on X and the shocks: equations 3.9 and 3.10 of Hwu (2018).

    A point lists the coefficients, the controls and, in case 2, their persistences.
    """

    def __init__(self, design: Design, first: FirstStage, window: Window, case: int) -> None:
        self.design, self.first, self.window, self.case = design, first, window, case
        self.follows: Bools = np.diff(window.periods, prepend=-2) == 1

    def unpack(self, point: Floats) -> list[Floats]:
        n_coef, n_endog = self.design.X.shape[1], len(self.design.endog)
        coef, control, persistence = np.split(point, [n_coef, n_coef + n_endog])
        return [coef, control, persistence if self.case == 2 else np.zeros(n_endog)]

    def products(self, coef: Floats) -> Floats:
        """Of each row's structural error and its shocks."""
        return (self.design.y - self.design.X @ coef)[:, None] * self.first.shocks

    def loadings(self, point: Floats) -> Floats:
        """The structural error's covariance with the shocks, given the row before."""
        coef, control, persistence = self.unpack(point)
        return control + persistence * self._lagged(self.products(coef))

    def errors(self, point: Floats) -> Floats:
        structural = self.design.y - self.design.X @ self.unpack(point)[0]
        return structural - np.einsum("ti,ti->t", self.loadings(point), self.first.shocks)

    def jacobian(self, point: Floats) -> Floats:
        """Of the prediction."""
        X, shocks = self.design.X, self.first.shocks
        if self.case == 1:
            return np.hstack([X, shocks])
        coef, _, persistence = self.unpack(point)
        for column, weight in zip(shocks.T, persistence, strict=True):
            X = X - weight * column[:, None] * self._lagged(column[:, None] * self.design.X)
        return np.hstack([X, shocks, shocks * self._lagged(self.products(coef))])

    def fit(self) -> tuple[Floats, bool, int]:
        """The estimates, whether they converged, and the iterations. Case 2 starts from case 1."""
        root, shocks = np.sqrt(self.window.weights), self.first.shocks
        point = regress(np.hstack([self.design.X, shocks]) * root[:, None], self.design.y * root)
        if self.case == 1:
            return point, True, 1
        point = np.append(point, np.zeros(shocks.shape[1]))
        errors = self.errors(point) * root
        for n_iter in range(1, _MAX_ITER + 1):
            jacobian, loss = self.jacobian(point) * root[:, None], errors @ errors
            step = regress(jacobian, errors)
            if np.sum((jacobian @ step) ** 2) <= _TOLERANCE * loss + 1e-24 * len(errors):
                return point, True, n_iter
            # Halving ends, if only because a step of zero changes nothing.
            while (errors := self.errors(point + step) * root) @ errors > loss:
                step /= 2
            point = point + step
        return point, False, _MAX_ITER

    def least_squares(self) -> Floats:
        """The best point at which nothing is endogenous."""
        coef = regress(self.design.X, self.design.y)
        return np.pad(coef, (0, self.case * len(self.design.endog)))

    def exogeneity_scores(self) -> Floats:
        """Each row's score for the controls and persistences, at `least_squares`.

        There, errors in the shocks do not matter (Corollaries 3.1 and 3.3). The paper's Wald
        test has the same limit as a test of these, but rejects too often in case 2.
        """
        point, X = self.least_squares(), self.design.X
        return partial_out(self.jacobian(point)[:, X.shape[1] :], X) * self.errors(point)[:, None]

    def influence(self, point: Floats) -> Floats:
        """Each row's influence, through its own error and through the estimated shocks.

        This replaces Corollaries 3.2 and 3.4, which are misprinted. It follows Newey (1994): a
        row moves the covariance of its neighbours, and so their shocks, and so the estimates.
        A row also hides part of its error and of its shock by pulling the fit toward itself.
        Both are scaled back up, as in the HC3 covariance of MacKinnon and White (1985).
        """
        first, window, Z = self.first, self.window, self.design.Z
        volatility, shocks = first.volatility, first.shocks
        coef, _, persistence = self.unpack(point)
        jacobian, loadings = self.jacobian(point), self.loadings(point)
        weights = row_weights(jacobian)
        carried = persistence * shocks * self.follows[:, None]
        structural = self.design.y - self.design.X @ coef
        response, inverse = volatility.response(first.residuals), volatility.power(-1)
        response /= _unexplained(window.own_weight * np.sum(shocks**2, axis=1))[:, None, None]
        bases = [Z / sd[:, None] for sd in volatility.sd.T]
        projections = [row_weights(basis) for basis in bases]

        generated = np.empty(weights.shape)
        for j, weight in enumerate(weights.T):
            slopes = -weight[:, None] * loadings  # of estimate j, in each row's shocks
            slopes[:-1] -= (weight[:, None] * carried)[1:] * structural[:-1, None]
            exposure = slopes[:, :, None] * shocks[:, None, :]
            once = window.average(exposure)
            twice = once + window.average(exposure - once)
            generated[:, j] = np.einsum("tij,tij->t", twice, response)
            slopes = np.einsum("ti,tij->jt", slopes, inverse)  # in residuals ÷ their sd
            for i, (basis, projection) in enumerate(zip(bases, projections, strict=True)):
                scaled = first.residuals[:, i] / volatility.sd[:, i]
                generated[:, j] -= projection @ (slopes[i] @ basis) * scaled
        errors = self.errors(point) / _unexplained(np.einsum("tj,tj->t", weights, jacobian))
        return weights * errors[:, None] + generated

    def _lagged(self, values: Floats) -> Floats:
        """The row before, or the mean where that period is missing."""
        return np.where(self.follows[:, None], np.roll(values, 1, axis=0), values.mean(axis=0))


def refit_reweighted(stage: SecondStage, seed: np.random.SeedSequence) -> Floats:
    """A draw of Rubin's (1981) bootstrap.

    The paper suggests a wild bootstrap. Its random signs leave every squared residual as it
    is, and so would miss the error in the volatility.
    """
    weights = np.random.default_rng(seed).exponential(size=len(stage.design.y))
    window = Window(stage.window.periods, stage.window.half_width, weights)
    first = fit_weighted_first_stage(stage.design, window)
    return SecondStage(stage.design, first, window, stage.case).fit()[0]


def _unexplained(leverage: Floats) -> Floats:
    return 1 - np.minimum(leverage, _MOST_LEVERAGE)
