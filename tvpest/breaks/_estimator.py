"""A regression whose coefficients or variance change at a few unknown dates."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tvpest._base.estimator import Report
from tvpest._checks import check_choice, check_integer, check_level, is_number, quote
from tvpest._data.dates import show
from tvpest._data.design import Design
from tvpest._data.spells import list_spells
from tvpest._inference import instability
from tvpest._inference.covariance import check_hac_lags, hac_lags_warning
from tvpest._inference.hypotheses import TestResult
from tvpest._inference.instability import Regression
from tvpest._inference.instruments import LEAST_SCALE
from tvpest._storage import public
from tvpest._typing import ColumnSpec, Floats, Ints
from tvpest.breaks._fit.dates import interval, measure_steps
from tvpest.breaks._fit.regimes import RegimeEstimates, fit_regimes
from tvpest.breaks._fit.search import Partition, search
from tvpest.breaks._fit.selection import criteria, sequential_test
from tvpest.breaks._model import Pieces, PiecewiseRegressor
from tvpest.exceptions import BoundaryWarning, DataWarning, IdentificationWarning

_RULES = {"bic": "BIC", "lwz": "LWZ", "sequential": "sequential tests"}


@public
class StructuralBreaks(PiecewiseRegressor):
    """Breaks at the least-squares dates of Bai and Perron (1998, 2003), with every date tried.

    The dates are fitted parameters, chosen with the whole sample, so `filter` and
    `fitted_values_` know of each break at once. Forecasts assume that there is no new break.

    Parameters
    ----------
    n_breaks : {"bic", "lwz", "sequential"} or int, default="bic"
        A number, or how to choose it: by BIC, by the stricter criterion of Liu, Wu and Zidek
        (1997), or by adding breaks for as long as a sup-Wald test asks for another.
    max_breaks : int, default=5
        The most that a rule may choose.
    trim : float or int, default=0.15
        The shortest regime, as a fraction of the complete rows or a number of them.
    time_varying : list of str or int, optional
        The regressors whose coefficients break, and perhaps "intercept". The default is all.
    target : {"coefficients", "variance"}, default="coefficients"
        "variance" dates breaks in the mean of the squared residuals, with constant coefficients.
    fit_intercept : bool, default=True
    cov : {"unadjusted", "robust", "hac"}, default="unadjusted"
        For standard errors, the dates' intervals and sequential tests. Regimes may always differ in
        variance. The others allow for heteroskedasticity within them, and for autocorrelation.
    hac_lags : "auto" or int, default="auto"
        Bartlett lags under ``cov="hac"``. "auto" follows Newey and West (1994).
    significance : float, default=0.05
        The size of each sequential test.

    Attributes
    ----------
    n_breaks_ : int
    breaks_ : numpy.ndarray
        The number of rows before each break, oldest first. Incomplete rows count.
    break_dates_ : pandas.Index
        The last date of each old regime, or that row's label.
    params_, std_errors_ : pandas.Series
        ``x[0]``, ``x[1]``... for each coefficient that breaks, the others under their own names,
        and ``sigma[0]``, ``sigma[1]``... Standard errors take the dates as known.
    cov_params_ : pandas.DataFrame
    regime_intercept_, regime_coef_, regime_sigma_ : numpy.ndarray
        A row for each regime.
    coef_, intercept_ : numpy.ndarray, float
        Those of the last regime.
    criteria_ : pandas.DataFrame
        For each number of breaks tried: the sum of squares ``ssr``, ``bic``, ``lwz``, and the best
        ``breaks``. The criteria assume one variance for all regimes.
    sequential_tests_ : list of TestResult
        The tests made under ``n_breaks="sequential"``.
    is_exact_ : bool
        Whether the dates are sure to be the best. If only some coefficients break, or y has
        several columns, they may not be in a long sample or when the errors are nearly zero.
    fitted_values_, residuals_ : pandas.Series
    log_likelihood_, aic_, bic_ : float
        For normal errors with a variance for each regime.
    n_obs_, n_iter_, hac_lags_ : int
    converged_ : bool

    Notes
    -----
    Several columns of y break at common dates, which minimise the determinant of their errors'
    covariance (Bai, Lumsdaine and Stock 1998; Qu and Perron 2007). Names then take the form
    ``"gdp: x[0]"``, and results gain a column or an axis for the outcome.

    Examples
    --------
    >>> from tvpest import StructuralBreaks
    >>> from tvpest.datasets import load_nile
    >>> model = StructuralBreaks().fit(load_nile())
    >>> print(model.breaks_, model.break_dates_[0])
    [28] 1898
    >>> model.break_intervals()[["lower", "upper"]].to_numpy().tolist()
    [[25, 32]]
    """

    sequential_tests_: list[TestResult]

    def __init__(
        self,
        n_breaks: int | str = "bic",
        *,
        max_breaks: int = 5,
        trim: float = 0.15,
        time_varying: ColumnSpec = None,
        target: str = "coefficients",
        fit_intercept: bool = True,
        cov: str = "unadjusted",
        hac_lags: int | str = "auto",
        significance: float = 0.05,
    ) -> None:
        self.n_breaks = n_breaks
        self.max_breaks = max_breaks
        self.trim = trim
        self.time_varying = time_varying
        self.target = target
        self.fit_intercept = fit_intercept
        self.cov = cov
        self.hac_lags = hac_lags
        self.significance = significance

    def break_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals for the dates, from the distribution of Bai (1997), given their number.

        Parameters
        ----------
        level : float, default=0.95
            The coverage probability, for each break separately.

        Returns
        -------
        pandas.DataFrame
            A row for each of `break_dates_`. ``lower`` and ``upper`` count rows as `breaks_` does,
            and ``lower_date`` and ``upper_date`` are the dates of those rows.
        """
        check_is_fitted(self)
        check_level(level)
        rows, periods = self._sample.fitted_rows()
        complete = np.flatnonzero(self._design(rows, periods).observed)
        dates = complete.searchsorted(self._pieces.starts)
        ends = [
            interval(date, steps, level, len(complete))
            for date, steps in zip(dates, self._date_steps, strict=True)
        ]
        last = complete[np.array(ends, dtype=np.int64).reshape(-1, 2).T - 1]
        lower, upper = self._rows_before(last + 1)
        table = {"lower": lower, "upper": upper}
        table |= {f"{name}_date": self._last_dates(before) for name, before in table.items()}
        return pd.DataFrame(table, self.break_dates_)

    def spells(self) -> pd.DataFrame:
        """The regimes, in the rows that `fit` saw.

        Returns
        -------
        pandas.DataFrame
            A row per regime, oldest first: its ``start`` and ``end`` (the labels of its first
            and last rows), ``length`` in periods, its coefficients and ``sigma``.
        """
        first = np.append(0, self.breaks_)
        values = pd.DataFrame(self._pieces.table, columns=self._path_names())
        return pd.concat([list_spells(*self._sample.fitted_rows(), first), values], axis=1)

    def _check_params(self) -> None:
        if isinstance(self.n_breaks, str):
            check_choice("n_breaks (if not a number)", self.n_breaks, list(_RULES))
        else:
            check_integer("n_breaks", self.n_breaks, 0)
        check_integer("max_breaks", self.max_breaks, 0)
        instability.read_trim(self.trim)
        instability.check_options(self.target, self.time_varying, self.cov)
        check_hac_lags(self.hac_lags)
        if not is_number(self.significance) or not 0 < self.significance <= 0.5:
            raise ValueError(
                "significance is the size of a test, above 0 and at most 0.5, such as 0.05; "
                f"got {self.significance!r}."
            )

    def _estimate(self, design: Design, previous: Self | None) -> None:
        roles, periods = self._roles, np.flatnonzero(design.observed)
        is_variance = self.target == "variance"
        if not (roles.coef_names or is_variance):
            raise ValueError("There is nothing to break: no regressors, and fit_intercept=False.")
        if message := hac_lags_warning(self.hac_lags, self.cov, len(periods)):
            self._warn(message, DataWarning)
        moving = [] if is_variance else roles.moving(self.time_varying)
        Y, X = design.y[periods].reshape(len(periods), -1), design.X[periods]
        y_unit, x_unit = Y.std(axis=0), np.sqrt(np.mean(X**2, axis=0))
        scaled = Y / y_unit, X / x_unit, moving, periods
        regression = instability.arrange(*scaled, "coefficients")
        instability.check_errors(regression, roles.outcomes)
        dated = instability.arrange(*scaled, self.target)

        breaks = self._choose_breaks(dated, y_unit ** (1 + is_variance))
        self._date_steps = measure_steps(dated, breaks, self.cov, self.hac_lags)
        estimates = fit_regimes(regression, breaks, self.cov, self.hac_lags)
        self._set_regimes(estimates, periods[breaks - 1] + 1, moving, y_unit, x_unit)
        self.n_breaks_, self.hac_lags_ = len(breaks), estimates.lags
        self.converged_, self.n_iter_ = True, 1
        n_variances = (len(breaks) + 1) * len(y_unit) * (len(y_unit) + 1) // 2
        self._set_likelihood(
            self._filter(design, self._initial_state()).log_density[periods].sum(),
            estimates.coef.size + n_variances + len(breaks),
        )
        self._facts = {
            "Breaks in": "the variance" if is_variance else self._names(moving) or "nothing",
            "Number": "given"
            if self.n_breaks not in _RULES
            else f"by {_RULES[str(self.n_breaks)]}",
            "Standard errors": self.cov
            + f" (Bartlett, lag {estimates.lags})" * (self.cov == "hac"),
        }

    def _names(self, columns: list[int]) -> str:
        return ", ".join(self._roles.coef_names[j] for j in columns)

    def _choose_breaks(self, regression: Regression, y_unit: Floats) -> Ints:
        """The complete rows before each break."""
        min_rows, message = instability.fewest_rows(self.trim, regression)
        room = regression.most_breaks(min_rows) if regression.orthonormal().has_errors else 0
        rule = self.n_breaks
        if not isinstance(rule, str) and rule > room:
            raise ValueError(f"n_breaks is {rule}, but {_why_no_room(regression, min_rows, room)}.")
        counts = list(range(min(self.max_breaks, room) + 1)) if isinstance(rule, str) else [rule]
        if message and counts[-1]:
            self._warn(message, DataWarning)
        if isinstance(rule, str) and regression.n_moving and not room:
            cause = _why_no_room(regression, min_rows, room)
            self._warn(f"No break was looked for: {cause}.", IdentificationWarning)

        found = search(regression, min_rows, counts)
        table = criteria(regression, [partition.breaks for partition in found], y_unit)
        ends = regression.periods + 1
        self._candidates = [ends[partition.breaks - 1] for partition in found]
        self._criteria, self.sequential_tests_ = table, []
        if rule == "sequential":
            chosen = self._test_in_turn(regression, found, min_rows)
        else:
            chosen = found[table[rule].argmin() if isinstance(rule, str) else 0]
        if isinstance(rule, str) and 0 < self.max_breaks == len(chosen.breaks):
            self._warn(
                f"The fit has as many breaks as max_breaks={self.max_breaks} allows. There may be "
                "more, or the change may be a drift or a trend.",
                BoundaryWarning,
            )
        self.is_exact_ = chosen.is_exact
        return chosen.breaks

    def _test_in_turn(
        self, regression: Regression, found: list[Partition], min_rows: int
    ) -> Partition:
        for partition in found[:-1]:
            test = sequential_test(regression, partition.breaks, min_rows, self.cov, self.hac_lags)
            if test is not None:
                self.sequential_tests_.append(test)
            if test is None or test.pvalue >= self.significance:
                return partition
        return found[-1]

    @property
    def criteria_(self) -> pd.DataFrame:
        """The fit and the best breaks, for each number of them that was tried."""
        check_is_fitted(self)
        breaks = [tuple(self._rows_before(starts).tolist()) for starts in self._candidates]
        return self._criteria.assign(breaks=breaks)

    def _set_regimes(
        self,
        estimates: RegimeEstimates,
        starts: Ints,
        moving: list[int],
        y_unit: Floats,
        x_unit: Floats,
    ) -> None:
        roles, regimes = self._roles, range(len(starts) + 1)
        fixed = [j for j in range(len(x_unit)) if j not in moving]
        columns = moving * len(regimes) + fixed
        names = [f"{roles.coef_names[j]}[{i}]" for i in regimes for j in moving]
        names += [roles.coef_names[j] for j in fixed]
        if lost := [name for name, ok in zip(names, estimates.identified, strict=True) if not ok]:
            self._warn(
                f"Within their regimes, {quote(lost)} are collinear or have only zeros. Their "
                "values are arbitrary, and have no standard error. Leave dummies out of "
                "time_varying.",
                IdentificationWarning,
            )
        sigma = np.sqrt(np.einsum("jaa->ja", estimates.error_cov))
        if (sigma <= 2 * LEAST_SCALE).any():
            self._warn(
                "The regressors fit y exactly in some regime (is y among them?), so its standard "
                "errors and the tests mean nothing.",
                IdentificationWarning,
            )
        units = np.outer(y_unit, np.append(1 / x_unit[columns], np.ones(len(regimes))))
        values = np.vstack([estimates.coef, sigma]).T * units
        known = np.where(np.append(estimates.identified, np.ones(len(regimes))), units, np.nan)
        self._set_estimates(
            roles.for_each_outcome(names + [f"sigma[{i}]" for i in regimes]),
            values.ravel(),
            estimates.cov * np.outer(known, known),
        )
        coef = np.empty((len(regimes), len(x_unit), len(y_unit)))
        own, shared, _ = np.split(values.T, [len(columns) - len(fixed), len(columns)])
        coef[:, moving], coef[:, fixed] = own.reshape(len(regimes), -1, len(y_unit)), shared
        self._set_pieces(Pieces(starts, coef, estimates.error_cov, y_unit))

    def _report(self) -> Report:
        dates = [
            f"{show(date)} (95%: {show(row.lower_date)} to {show(row.upper_date)})"
            for date, row in self.break_intervals().iterrows()
        ]
        facts = {"Breaks after": "; ".join(dates) or "none", **self._facts}
        notes = ["The dates were chosen with the whole sample. Forecasts assume no new break."]
        if self._facts["Number"] == "by BIC":
            notes.append(
                "The BIC that chose the number is in criteria_, and has one variance. The BIC "
                "here has one for each regime."
            )
        if not self.is_exact_:
            notes.append("The search could not rank every partition, so better dates may exist.")
        return Report(facts, self.sequential_tests_, notes)


def _why_no_room(regression: Regression, min_rows: int, room: int) -> str:
    if not regression.n_moving:
        return "time_varying lets no coefficient break"
    if not regression.orthonormal().has_errors:
        return "constant coefficients leave no errors to explain"
    return (
        f"{len(regression.Y)} complete rows have room for {room} break(s), with regimes of at "
        f"least {min_rows} rows. Lower trim, or let fewer coefficients break"
    )
