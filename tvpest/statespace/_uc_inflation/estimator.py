"""Trend inflation with switching volatilities and persistence, and correlated shocks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from tvpest._base.bands import Banded
from tvpest._base.estimator import Report
from tvpest._base.regressor import WITHOUT_Z, FilterRegressor
from tvpest._checks import (
    check_choice,
    check_flag,
    check_integer,
    check_size,
    quote,
    read_n_init,
    warn,
)
from tvpest._data.design import Design
from tvpest._data.rates import typical_change
from tvpest._inference.estimates import Estimates
from tvpest._inference.hypotheses import TestResult, chi2_test
from tvpest._kernels.interrupts import guard
from tvpest._pickling import public
from tvpest._typing import Floats
from tvpest.exceptions import BoundaryWarning, IdentificationWarning
from tvpest.statespace._trend import describe_trend, warn_if_not_a_rate
from tvpest.statespace._uc_inflation.fit.likelihood import KimLikelihood, UCOptimum
from tvpest.statespace._uc_inflation.fit.rivals import describe_rivals, list_optima, warn_of_optimum
from tvpest.statespace._uc_inflation.fit.search import (
    UCSearch,
    find_optima,
    nested_optima,
    trace_profile,
)
from tvpest.statespace._uc_inflation.model.beliefs import COLUMNS
from tvpest.statespace._uc_inflation.model.filter import UCModel
from tvpest.statespace._uc_inflation.model.parameters import (
    NAMES,
    present,
    range_of,
    read_fixed,
    read_values,
    removes_a_chain,
    units,
)


class UCFit(NamedTuple):
    """The arrays are in the units of the model's `scale`."""

    model: int
    fixed: Floats  #: NaN for the free parameters
    optima: Floats  #: a row of all sixteen parameters for each, the chosen one first
    max_iter: int
    prefers_interior: bool
    notes: list[str]


@public
class UCInflation(FilterRegressor):
    """Hwu's (2018) unobserved-components models of inflation, by Kim's (1994) filter.

    ::

        y[t]     = trend[t] + gap[t] + alpha1 S1[t] + alpha2 S2[t] + alpha3 S1[t] S2[t]
        trend[t] = trend[t−1] + (Q0 + Q1 S1[t]) ε[t]
        gap[t]   = phi[S3[t]] gap[t−1] + (h0 + h1 S2[t]) η[t]

    The shocks are standard normal, with correlation ``rho``. S1, S2 and S3 are independent
    chains of 0s and 1s, and ``p2_11`` is the probability that S2 stays at 1. ``phi0`` is the
    larger persistence, unless a parameter of the third chain is fixed.

    y is a seasonally adjusted rate over one period, not year on year. The likelihood has many
    optima, which can tell different stories: read `summary` and `optima_`.

    Parameters
    ----------
    model : {1, 2, 3, 4}, default=4
        Model 1 has the two volatility chains. Model 2 adds ``rho``, Model 3 the gap's
        persistence, and Model 4 the ``alpha`` shifts.
    fixed_params : dict, optional
        Parameters to hold at given values, such as ``{"rho": 0}``.
    start_params : dict, optional
        Where to start, in whole or in part. A row of `optima_` will do.
    n_init : int or "auto", default="auto"
        Starts for this model, and for each smaller one, whose optima are among the next one's
        starts. "auto" or None is 4, 6, 15 and 24 for Models 1 to 4, or `start_params` alone.
    optimum : {"interior", "highest"}, default="interior"
        Which optimum to report, of those that converged, have not collapsed, and are no lower than
        the next smaller model's choice. "interior" is the highest with no estimate on a boundary,
        if there is one in the 95% likelihood region of the highest of all.
    max_iter : int, default=300
        Steps from each start.
    warm_start : bool, default=False
        Refit from the last estimates alone, which follows one optimum. It starts afresh if that
        collapses, does not converge, or leaves the interior when `optimum` prefers it.
    n_jobs : int, optional
        Threads for the starts. The result does not depend on it.

    Attributes
    ----------
    params_, std_errors_ : pandas.Series
        The parameters that the model has. The standard error is zero for a fixed one, and NaN
        for one that is on a boundary or not identified.
    cov_params_ : pandas.DataFrame
    optima_ : pandas.DataFrame
        The distinct optima that were found: the reported one, then the others from the highest
        down. The columns are ``log_likelihood``, ``converged``, ``collapsed`` (a regime has next
        to no shock), ``interior`` and the parameters.
    log_likelihood_, aic_, bic_ : float
        The first observation only places the trend, and is left out.
    intercept_ : float
        The forecast for the next period. `coef_` is empty, as the values of X are not used.
    fitted_values_, residuals_ : pandas.Series
        One step ahead, and so NaN through the first observation.
    n_obs_, n_iter_ : int
    converged_ : bool

    `confidence_bands` are quantiles of the trend and the gap, so they need not be symmetric. They
    take the parameters as known, and cover less often than their level.

    References
    ----------
    Hwu, S.-T. (2018). *Essays on Nonparametric and Dynamic Time-Series Econometrics*. Dissertation,
    University of Washington.

    Kim, C.-J. (1994). Dynamic linear models with Markov-switching. *Journal of Econometrics* 60,
    1–22.

    Examples
    --------
    >>> from tvpest import UCInflation
    >>> from tvpest.datasets import load_us_macro
    >>> model = UCInflation(model=1).fit(load_us_macro()["infl"][:"2007Q4"])
    >>> model.filter().loc["2007Q4", ["trend", "trend_std"]].round(1).tolist()
    [4.1, 1.0]
    >>> model.forecast(8, target="average").loc["2009Q4"].round().to_dict()
    {'mean': 4.0, 'lower': 1.0, 'upper': 9.0}
    """

    _model: UCModel
    _estimation: UCFit
    _ignores_X = True
    __metadata_request__fit = __metadata_request__score = WITHOUT_Z

    def __init__(
        self,
        *,
        model: int = 4,
        fixed_params: Mapping[str, float] | None = None,
        start_params: Mapping[str, float] | None = None,
        n_init: int | str | None = "auto",
        optimum: str = "interior",
        max_iter: int = 300,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.fixed_params = fixed_params
        self.start_params = start_params
        self.n_init = n_init
        self.optimum = optimum
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs

    def profile_likelihood(
        self, parameter: str = "rho", values: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """The highest likelihood found with one parameter held at each of some values.

        The searches start from every row of `optima_` and from the neighbouring values, on the
        rows that `fit` saw. Optima on a boundary count, but not collapsed ones. A search with the
        value in `fixed_params` may find more.

        Parameters
        ----------
        parameter : str, default="rho"
        values : list of float, optional
            Needed except for ``rho``, where the default runs from −1 to 1 in steps of 0.1.

        Returns
        -------
        pandas.DataFrame
            The columns of `optima_`, indexed by the values in increasing order.
        """
        check_is_fitted(self)
        fit = self._estimation
        if not isinstance(parameter, str) or parameter not in self.params_:
            names = quote(self.params_.index.tolist(), len(NAMES))
            raise ValueError(f"parameter must be one of {names}; got {parameter!r}.")
        if values is None and parameter != "rho":
            raise ValueError(f"values must list where to hold {parameter}.")
        listed = np.arange(-10, 11) / 10 if values is None else values
        if np.ndim(listed) != 1 or not len(listed):
            raise ValueError(f"values must be a list of numbers; got {values!r}.")
        held = pd.Series(fit.fixed, NAMES).dropna().to_dict()
        for value in listed:
            read_fixed("profile", held | {parameter: value}, fit.model)
        grid, position = np.unique(np.asarray(listed, float)), NAMES.index(parameter)
        likelihood = KimLikelihood(self._fitted_y() / self._model.scale, fit.fixed)
        scaled = grid / units(self._model.scale)[position]
        with guard():
            optima = trace_profile(likelihood, position, scaled, fit.optima, fit.max_iter)
        table = list_optima(optima, fit.model, self._model.scale, likelihood.n_obs)
        return table.set_axis(pd.Index(grid))

    def likelihood_ratio_test(self, restricted: "UCInflation") -> TestResult:
        """Test a smaller model, or fixed values, against this fit.

        Each model is also searched from the other's optima, and the test is between the highest of
        each, on a boundary or not. These may lie above the two ``log_likelihood_``. It warns
        where the χ² p-value does not hold: on a boundary, or if the restriction removes a chain.

        Parameters
        ----------
        restricted : UCInflation
            Fitted to the same series.

        Returns
        -------
        TestResult
        """
        check_is_fitted(self)
        if not isinstance(restricted, UCInflation):
            raise TypeError(f"restricted must be a UCInflation; got {type(restricted).__name__}.")
        check_is_fitted(restricted)
        if not np.array_equal(self._fitted_y(), restricted._fitted_y(), equal_nan=True):
            raise ValueError("The two models were fitted to different data.")
        ours, theirs = self._estimation.fixed, restricted._estimation.fixed
        added = np.flatnonzero(np.isnan(ours) & ~np.isnan(theirs))
        if not added.size or (ours != theirs)[~np.isnan(ours)].any():
            raise ValueError(
                "restricted must hold fixed all that this model does, and more. Call this method "
                "on the larger model."
            )
        fit, y = self._estimation, self._fitted_y() / self._model.scale
        pair = KimLikelihood(y, ours), KimLikelihood(y, theirs)
        with guard():
            high, low = nested_optima(
                *pair, fit.optima, restricted._estimation.optima, fit.max_iter
            )
        if removes_a_chain(ours, theirs):
            warn(
                "The restriction leaves a chain with no effect, and its probabilities undefined. "
                "The χ² p-value does not hold.",
                IdentificationWarning,
            )
        elif not (high.is_interior and low.is_interior):
            warn("An optimum is on a boundary, so the χ² p-value is only a guide.", BoundaryWarning)
        statistic = max(2 * (high.log_likelihood - low.log_likelihood), 0.0)
        values = theirs * units(self._model.scale)
        null = ", ".join(f"{NAMES[k]} = {values[k]:g}" for k in added)
        return chi2_test(statistic, len(added), null=null, name="Likelihood ratio")

    def _check_params(self) -> None:
        check_integer("model", self.model, 1, 4)
        read_fixed("fixed_params", self.fixed_params, self.model)
        read_values("start_params", self.start_params)
        if n_init := read_n_init(self.n_init):
            check_size(256 * n_init, f"n_init={n_init}")
        check_choice("optimum", self.optimum, ("interior", "highest"))
        check_integer("max_iter", self.max_iter, 1)
        check_flag("warm_start", self.warm_start)

    def _estimate(self, design: Design, previous: Self | None) -> UCModel:
        warn_if_not_a_rate(design.y, self._sample)
        model, scale = int(self.model), typical_change(design.y)
        fixed = read_fixed("fixed_params", self.fixed_params, model) / units(scale)
        check_size(64 * len(design.y), f"Filtering {len(design.y):,} periods")
        likelihood = KimLikelihood(design.y / scale, fixed)
        n_init = read_n_init(self.n_init)
        search = UCSearch(n_init, int(self.max_iter), self.optimum == "interior", self.n_jobs)
        start = read_values("start_params", self.start_params) / units(scale)
        resumed = [] if previous is None else previous._resume(likelihood, scale, search)
        optima = resumed or find_optima(likelihood, model, search, start)
        points = np.array([optimum.params for optimum in optima])
        notes = describe_rivals(likelihood, optima, scale, search.prefers_interior)
        if resumed or (self.start_params is not None and n_init in (None, 1)):
            notes.append("This fit searched from one start, and did not look for rival optima.")
        self._estimation = UCFit(
            model, fixed, points, search.max_iter, search.prefers_interior, notes
        )
        self.optima_ = list_optima(optima, model, scale, likelihood.n_obs)

        best, shown, n_free = optima[0], present(model), int(likelihood.free.sum())
        self.n_obs_, self.converged_, self.n_iter_ = likelihood.n_obs, best.converged, best.n_iter
        cov, is_flat = likelihood.covariance(best)
        cov *= np.outer(units(scale), units(scale))
        names = np.array(NAMES, dtype=object)
        values = best.params * units(scale)
        estimates = Estimates(list(names[shown]), values[shown], cov[np.ix_(shown, shown)])
        self._set_estimates(*estimates)
        self._set_likelihood(self.optima_["log_likelihood"].iloc[0], n_free)
        warn_of_optimum(likelihood, best, estimates, is_flat)
        return UCModel(scale, best.params)

    def _resume(self, likelihood: KimLikelihood, scale: float, search: UCSearch) -> list[UCOptimum]:
        """The optimum reached from this fit's, or none if the settings or its kind changed."""
        last = self._estimation
        is_alike = np.array_equal(np.isnan(last.fixed), likelihood.free)
        if not is_alike or last.prefers_interior != search.prefers_interior:
            return []
        optimum = likelihood.optimize(
            last.optima[0] * units(self._model.scale / scale), search.max_iter
        )
        wants_interior = search.prefers_interior and self.optima_["interior"].iloc[0]
        return [optimum] if (optimum.is_interior if wants_interior else optimum.is_sound) else []

    def _interval(self, level: float) -> tuple[Floats, Floats]:
        """Cut at the ends of each parameter's range."""
        ends = np.transpose([range_of(name) for name in self.params_.index])
        lower, upper = np.clip(super()._interval(level), *ends)
        return lower, upper

    def _path_law(self, design: Design, smoothed: bool) -> Banded:
        return Banded(self._model.law(design, smoothed), ["trend", "gap"])

    def _path_names(self) -> list[str]:
        return COLUMNS

    def _fitted_y(self) -> Floats:
        """What `fit` saw, from the first observation to the last."""
        return self._fitted_design().trimmed().y

    def _report(self) -> Report:
        fit = self._estimation
        held = [name for name in self.params_.index if not np.isnan(fit.fixed[NAMES.index(name)])]
        interior = self.optima_["interior"]
        facts = {
            "Model": str(fit.model) + (f", with {', '.join(held)} fixed" if held else ""),
            "Latest trend": describe_trend(self.filter(), self._sample),
            "Optima found": f"{len(interior)}, of which {interior.sum()} interior",
        }
        caveat = "trend_std and the bands take the estimates as known, and so are too narrow."
        return Report(facts, [], [caveat] * bool(np.isnan(fit.fixed).any()) + fit.notes)
