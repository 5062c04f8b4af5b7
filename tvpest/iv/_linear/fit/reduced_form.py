"""Tests of a coefficient that keep their size however weak the instruments are.

They see the data only through the reduced form. A hypothesis is a *contrast*: the combination
(1, −β) of y and the endogenous regressors that the instruments should not explain. Its length
does not matter, so (0, 1) stands for an infinite coefficient.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from tvpest._checks import check_size
from tvpest._data.design import Design
from tvpest._inference.covariance import Sandwich, principal_axes
from tvpest._inference.instruments import partial_out, row_products
from tvpest._typing import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
#: The effective F tests whether the bias of 2SLS may be above this share of its worst case.
TOLERATED_BIAS = 0.1


class Statistics(NamedTuple):
    """With one entry per contrast."""

    ar: Floats  #: Anderson and Rubin's (1949), in its χ² form
    lm: Floats  #: Kleibergen's (2002, 2005)
    slope: Floats  #: half the derivative of `ar` along each direction
    rank: Floats  #: the instruments' strength along the first direction

    def likelihood_ratio(self) -> Floats:
        """Moreira's (2003) statistic, in Kleibergen's (2005) form."""
        gap = self.ar - self.rank
        root = np.sqrt(gap**2 + 4 * self.lm * self.rank)
        return np.where(
            gap < 0, 2 * self.lm * self.rank / (root + np.abs(gap) + 1e-300), (gap + root) / 2
        )


class ReducedForm(NamedTuple):
    """y and the endogenous regressors on orthonormal instruments, net of exogenous regressors."""

    coef: Floats  #: equations × instruments
    errors: Floats  #: the covariance of the equations' errors
    cov: Floats | None  #: of `coef`, with four axes; None if the errors are homoskedastic

    @property
    def coef_cov(self) -> Floats:
        if self.cov is not None:
            return self.cov
        return np.einsum("ij,kl->ikjl", self.errors, np.eye(self.coef.shape[1]))

    def roots(self) -> tuple[Floats, Floats]:
        """The homoskedastic AR statistic's stationary values, lowest first, and contrasts."""
        values, vectors = linalg.eigh(self.coef @ self.coef.T, self.errors, check_finite=False)
        return np.maximum(values, 0), vectors.T

    def statistics(self, contrasts: Floats, directions: Floats) -> Statistics:
        """Each contrast has its own `directions`, which complete it to a basis."""
        cov = self.coef_cov
        moments = contrasts @ self.coef
        cross = np.tensordot(contrasts, cov, 1)
        variance = np.einsum("nkjl,nj->nkl", cross, contrasts)
        cross = np.einsum("nkjl,npj->nkpl", cross, directions)
        solved = np.linalg.solve(variance, moments[..., None])[..., 0]
        # The first-stage coefficients, less the part that is correlated with the moments.
        jacobian = directions @ self.coef - np.einsum("nkpl,nk->npl", cross, solved)
        slope = np.einsum("npl,nl->np", jacobian, solved)
        information = jacobian @ np.linalg.solve(variance, jacobian.swapaxes(1, 2))
        ar = np.einsum("nk,nk->n", moments, solved)
        lm = np.einsum("np,npq,nq->n", slope, np.linalg.pinv(information, hermitian=True), slope)

        first, cross, jacobian = directions[:, 0], cross[:, :, 0], jacobian[:, 0]
        noise = np.einsum("nkjl,nj->nkl", np.tensordot(first, cov, 1), first)
        noise -= cross.swapaxes(1, 2) @ np.linalg.solve(variance, cross)
        rank = np.einsum("nk,nk->n", jacobian, np.linalg.solve(noise, jacobian[..., None])[..., 0])
        return Statistics(ar, lm, slope, rank)


class Partialled(NamedTuple):
    """The rows, net of the exogenous regressors."""

    outcomes: Floats  #: y, then the endogenous regressors
    instruments: Floats  #: orthonormal
    residuals: Floats  #: of `outcomes` on `instruments`
    df: int  #: of those

    @classmethod
    def of(cls, design: Design) -> "Partialled":
        n_exogenous = design.X.shape[1] - len(design.endog)
        columns = np.column_stack([design.y, design.X[:, design.endog], design.Z[:, n_exogenous:]])
        columns = partial_out(columns, design.Z[:, :n_exogenous])
        outcomes, instruments = np.hsplit(columns, [1 + len(design.endog)])
        instruments = instruments @ principal_axes(instruments)
        residuals = outcomes - instruments @ (instruments.T @ outcomes)
        return cls(outcomes, instruments, residuals, design.n_obs - design.Z.shape[1])

    def reduced_form(self, sandwich: Sandwich) -> ReducedForm:
        coef, cov = self.outcomes.T @ self.instruments, None
        if sandwich.lags is not None:
            # Not the residuals: the variance of a contrast is then that under its own null, and
            # the tests keep their size in far smaller samples.
            cov = self._covariance(self.outcomes, sandwich).reshape(coef.shape * 2)
        return ReducedForm(coef, self.residuals.T @ self.residuals / self.df, cov)

    def effective_f(self, sandwich: Sandwich) -> tuple[float, float, float]:
        """Of Montiel Olea and Pflueger (2013), with their simplified test's df and p-value."""
        residuals, k = self.residuals[:, 1:], self.instruments.shape[1]
        variances: np.ndarray
        if sandwich.lags is None:
            variances = np.full(k, np.sum(residuals**2) / self.df)
        else:
            cov = self._covariance(residuals, sandwich) * len(residuals) / self.df
            variances = np.linalg.eigvalsh(cov)
        total, x = variances.sum(), 1 / TOLERATED_BIAS
        statistic = np.sum((self.outcomes[:, 1] @ self.instruments) ** 2) / total
        df = total**2 * (1 + 2 * x) / (variances @ variances + 2 * x * total * variances.max())
        return float(statistic), float(df), float(1 - special.chndtr(statistic * df, df, x * df))

    def _covariance(self, errors: Floats, sandwich: Sandwich) -> Floats:
        n_moments = errors.shape[1] * self.instruments.shape[1]
        n_periods = sandwich.periods[-1] + 1
        check_size(n_periods * n_moments, f"The covariance of {n_moments} moments")
        return sandwich.long_run(row_products(errors, self.instruments))


def conditional_pvalue(statistic: Floats, rank: Floats, n_instruments: int) -> Floats:
    """Of the likelihood ratio, given the `rank` statistic, with two instruments or more.

    By Moreira (2003), it exceeds m if z² + q m / (m + rank) does, for a normal z and a χ² q with
    one degree of freedom fewer than there are instruments. With z = √m cos(angle) the integrand
    is smooth.
    """
    tail = special.chdtrc(1, statistic)
    m, total = statistic[..., None], (statistic + rank)[..., None]
    reach = special.chdtri(n_instruments - 1, 1e-18)
    end = np.arcsin(np.sqrt(reach / np.maximum(total, reach)))
    sine = np.sin(end * (_NODES + 1) / 2)
    density = np.sqrt(m / (2 * np.pi)) * sine * np.exp(-m * (1 - sine**2) / 2)
    return tail + (end * density * special.chdtrc(n_instruments - 1, total * sine**2)) @ _WEIGHTS
