"""The result of a hypothesis test, and the tests that several estimators use."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tvpest._inference.covariance import inverse_root
from tvpest._storage import public
from tvpest._typing import Bools, Floats


@public
@dataclass(frozen=True, repr=False)
class TestResult:
    """The outcome of a hypothesis test.

    Attributes
    ----------
    statistic : float
    pvalue : float
    df : int, float, tuple of int or None
        Degrees of freedom: one number for χ² and t, two for F, None for a bootstrap or a
        conditional test. It is a float only where it is estimated.
    null : str
        The null hypothesis, in words.
    name : str
        Which test this is.
    """

    __test__ = False  # or pytest would collect it wherever users import it

    statistic: float
    pvalue: float
    df: float | tuple[int, int] | None
    null: str
    name: str

    def __repr__(self) -> str:
        df = "" if self.df is None else f", df {self.df}"
        return (
            f"{self.name}: statistic {self.statistic:.4g}{df}, p-value {self.pvalue:.3g}\n"
            f"Null: {self.null}"
        )


def chi2_test(statistic: float, df: int, *, null: str, name: str) -> TestResult:
    """With no degrees of freedom there is nothing to reject, and the p-value is 1."""
    pvalue = special.chdtrc(df, max(statistic, 0.0)) if df else 1.0
    return TestResult(float(statistic), float(pvalue), int(df), null, name)


def wald_test(estimates: Floats, cov: Floats, *, null: str, name: str) -> TestResult:
    """That all of `estimates` are zero."""
    statistic = np.sum((inverse_root(cov) @ estimates) ** 2) if np.isfinite(cov).all() else np.nan
    return chi2_test(statistic, len(estimates), null=null, name=name)


def autocorrelation_test(
    errors: Floats, nuisance: Floats, observed: Bools, lags: int
) -> TestResult:
    """Wooldridge's (1990) LM test, which is robust to heteroskedasticity.

    `nuisance` holds the derivatives of the errors with respect to every estimated parameter.
    Unlike Ljung-Box, the test then keeps its size when the dynamics were fitted. Errors are
    zero in missing rows.
    """
    lagged = np.zeros((len(errors), lags))
    for lag in range(1, lags + 1):
        lagged[lag:, lag - 1] = errors[:-lag]
    lagged, nuisance = lagged[observed], nuisance[observed]
    news = lagged - nuisance @ np.linalg.lstsq(nuisance, lagged, rcond=None)[0]
    products = news * errors[observed, None]
    statistic = products.sum(axis=0) @ np.linalg.lstsq(products, np.ones(len(news)), rcond=None)[0]
    return chi2_test(
        statistic,
        lags,
        null=f"the one-step errors are uncorrelated up to lag {lags}",
        name="Autocorrelation (LM)",
    )
