"""Four tests for one change at an unknown date."""

from tvpest._inference.variation import Scores, bootstrap_sequence, stability_sequence
from tvpest._typing import ColumnSpec, Data
from tvpest.stability._fitted import warn_if_deficient
from tvpest.stability._problem import Problem, fewest_rows
from tvpest.stability._result import StabilityResult, label_sequence


def sup_wald(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    trim: float = 0.15,
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """The largest Wald statistic for one break, over its dates (Quandt 1960; Andrews 1993).

    It is also known as the QLR or sup-F test, and is not divided by the number of restrictions.

    Parameters
    ----------
    X : array-like of shape (n_periods, n_columns) or None
        The regressors. Without any, pass the series alone. If they trend, the p-value is from a
        bootstrap.
    y : array-like of shape (n_periods,) or (n_periods, n_outcomes)
        Several columns are tested for a common break. Incomplete rows are skipped.
    time_varying : list of str or int, optional
        The regressors whose coefficients are tested, and perhaps "intercept". The rest are held
        constant. The default is all.
    target : {"coefficients", "variance"}, default="coefficients"
        "variance" tests the mean of the squared residuals, with constant coefficients.
    trim : float or int, default=0.15
        The fraction of the rows, or their number, that a break must leave on each side.
    cov : {"unadjusted", "robust", "hac"}, default="unadjusted"
        Whether to allow for nothing, for heteroskedasticity, or for autocorrelation as well.
    hac_lags : "auto" or int, default="auto"
        Under ``cov="hac"``, "auto" bootstraps an autoregression of the errors. A number gives
        Bartlett weights with that many lags, and a p-value from the limit distribution.
    fit_intercept : bool, default=True
    endog, instruments : list of str or int, optional
        The endogenous columns of X, and those that are instruments and not regressors. The p-value
        is then from the bootstrap, and allows for heteroskedasticity and a moving first stage.

    Returns
    -------
    StabilityResult
        A `TestResult` that also has the ``sequence`` of statistics and a ``critical_value``.

    Examples
    --------
    >>> from tvpest.datasets import load_nile
    >>> from tvpest.stability import sup_wald
    >>> test = sup_wald(load_nile())
    >>> print(f"{test.statistic:.2f} after {test.sequence.idxmax()}")
    75.93 after 1898
    >>> round(test.critical_value(), 2)
    8.86
    """
    return _test(
        "sup", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept, endog, instruments
    )


def mean_wald(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    trim: float = 0.15,
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """The mean Wald statistic over the dates, best for small breaks (Andrews and Ploberger 1994).

    The arguments and the result are those of `sup_wald`.
    """
    return _test(
        "mean", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept, endog, instruments
    )


def exp_wald(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    trim: float = 0.15,
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """The log of the mean of exp(Wald / 2), best for large breaks (Andrews and Ploberger 1994).

    The arguments and the result are those of `sup_wald`.
    """
    return _test(
        "exp", X, y, time_varying, target, trim, cov, hac_lags, fit_intercept, endog, instruments
    )


def nyblom(
    X: Data,
    y: Data = None,
    *,
    time_varying: ColumnSpec = None,
    target: str = "coefficients",
    cov: str = "unadjusted",
    hac_lags: int | str = "auto",
    fit_intercept: bool = True,
    endog: ColumnSpec = None,
    instruments: ColumnSpec = None,
) -> StabilityResult:
    """Nyblom's (1989) test, best for coefficients that drift slowly as a random walk.

    The arguments and the result are those of `sup_wald`, but nothing is trimmed. The sequence is
    the squared length of the scores' standardised running sum, and the statistic is its mean.
    With ``cov="robust"`` it is the test of Hansen (1992).
    """
    return _test(
        "nyblom", X, y, time_varying, target, None, cov, hac_lags, fit_intercept, endog, instruments
    )


def _test(
    kind: str,
    X: Data,
    y: Data,
    time_varying: ColumnSpec,
    target: str,
    trim: float | None,
    cov: str,
    hac_lags: int | str,
    fit_intercept: bool,
    endog: ColumnSpec,
    instruments: ColumnSpec,
) -> StabilityResult:
    problem = Problem.read(X, y, fit_intercept, endog, instruments)
    regression, null = problem.regression(time_varying, target, cov, hac_lags)
    min_rows = 0 if kind == "nyblom" else fewest_rows(regression, trim)
    if problem.design.endog and target == "coefficients":
        scores = Scores.of_design(problem.design, problem.roles.moving(time_varying))
        sequence = bootstrap_sequence(scores, kind, min_rows, autocorrelated=cov == "hac")
    else:
        sequence = stability_sequence(regression, kind, min_rows, cov, hac_lags)
    warn_if_deficient(sequence)
    return label_sequence(sequence, kind, problem.labels, null)
