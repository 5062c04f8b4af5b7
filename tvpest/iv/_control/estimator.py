"""The control function with time-varying volatility, of chapter 3 in Hwu (2018)."""

from functools import partial
from itertools import combinations, compress

import numpy as np

from tvpest._base.estimator import Report
from tvpest._base.filtering import FilterPass
from tvpest._base.static import StaticRegressor
from tvpest._checks import check_choice, check_integer, check_size, is_integer, is_number, quote
from tvpest._data.design import Design
from tvpest._data.sample import spread
from tvpest._inference.covariance import (
    check_hac_lags,
    long_run_covariance,
    principal_axes,
)
from tvpest._inference.hypotheses import wald_test
from tvpest._inference.instruments import first_stage_tests, fit_first_stage
from tvpest._parallel import run_tasks, spawn_seeds
from tvpest._storage import public, stored
from tvpest._typing import ColumnSpec, Floats, Ints, Seed, State
from tvpest.exceptions import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    WeakInstrumentWarning,
)
from tvpest.iv._control.fit.bandwidth import Pilot, least_half_width
from tvpest.iv._control.fit.identification import (
    WEAK_STRENGTH,
    has_local_mean,
    identification_strength,
)
from tvpest.iv._control.fit.stages import SecondStage, fit_weighted_first_stage, refit_reweighted
from tvpest.iv._control.model.path import Path, Tracker
from tvpest.iv._control.model.volatility import Volatility, Window


@public
class ControlFunctionIV(StaticRegressor):
    """Causal coefficients from changes in the regressors' volatility, even with no instrument.

    The first-stage residuals v are divided by a kernel estimate of their volatility, and the
    resulting shocks e join the regression (Hwu, 2018, chapter 3)::

        y[t] = x[t]'β + control'e[t] + error[t]                                     (case 1)
        y[t] = x[t]'β + (control + control_persistence u[t−1] e[t−1])'e[t] + error[t]    (case 2)

    where u = y − x'β is the structural error. In the paper's symbols, e is v*, control is γ or
    α₀, and control_persistence is α₁.

    Identification rests on the covariance of u with e not moving with the volatility. If the
    structural error grows when the regressor does, the estimate is biased toward least squares.
    The first stage must also capture any trend or shift in the regressors' means.

    Parameters
    ----------
    endog : list of str or int, optional
        The endogenous columns of X. The default is every regressor.
    instruments : list of str or int, optional
        The columns of X that are instruments, and not regressors. Any number will do.
    fit_intercept : bool, default=True
    case : {1, 2}, default=1
    bandwidth : "auto" or float, default="auto"
        How far the kernel reaches to each side, as a fraction of the sample, up to 1. "auto"
        looks up to 0.5 for the narrowest with no estimated bias toward least squares.
    cov : {"robust", "hac", "bootstrap"}, default="robust"
        The first two are sandwiches, and "hac" allows for autocorrelation. The bootstrap
        repeats both stages with random weights on the rows, at the same bandwidth.
    hac_lags : "auto" or int, default="auto"
        Bartlett lags under ``cov="hac"``. "auto" follows Newey and West (1994).
    n_boot : int, default=500
    random_state : int, numpy.random.Generator or None, default=0
    n_jobs : int, optional
        Workers for the bootstrap, as in joblib. The result does not depend on it.
    verbose : bool, default=False
        Show the bootstrap's progress.

    Attributes
    ----------
    params_, std_errors_ : pandas.Series
        Each coefficient under its own name, then ``control[x]`` in the units of y and, in case
        2, ``control_persistence[x]``. The standard errors allow for the estimated first stage
        and volatility.
    cov_params_ : pandas.DataFrame
    coef_, intercept_ : numpy.ndarray, float
    fitted_values_, residuals_ : pandas.Series
        Structural, that is, without the control term.
    bandwidth_ : float
        The one that was used.
    identification_strength_ : float
        The variation that identifies the coefficients, over what noise alone would give. It
        is near 1 if nothing is identified, and the fit warns below 5.
    endogeneity_test_ : TestResult or None
        The extended Hausman-Wu test, in score form, that every control and persistence is zero.
    first_stage_tests_ : dict of TestResult
        The first-stage F of each endogenous regressor, if there are as many instruments.
    n_obs_, n_iter_, hac_lags_ : int
    converged_ : bool

    Notes
    -----
    `filter` and `smooth` give the coefficients, ``volatility[x]`` (a standard deviation),
    ``correlation[a, b]`` for each pair of endogenous regressors and, in case 2, ``control[x]``,
    the whole multiplier of e. The fit uses the path of `smooth`. Every other method uses an
    exponential average of the rows so far, as old on average as one side of the kernel.

    Examples
    --------
    >>> from tvpest import ControlFunctionIV
    >>> from tvpest.datasets import make_control_function
    >>> data = make_control_function(n_periods=1000, random_state=0)  # the slope is 1
    >>> model = ControlFunctionIV().fit(data.X[["x"]], data.y)
    >>> print(model.params_[["x", "control[x]"]].round(1).to_dict())
    {'x': 1.0, 'control[x]': 0.9}
    """

    _needs_instruments = False
    _tracker = stored(Tracker)

    def __init__(
        self,
        *,
        endog: ColumnSpec = None,
        instruments: ColumnSpec = None,
        fit_intercept: bool = True,
        case: int = 1,
        bandwidth: float | str = "auto",
        cov: str = "robust",
        hac_lags: int | str = "auto",
        n_boot: int = 500,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.endog = endog
        self.instruments = instruments
        self.fit_intercept = fit_intercept
        self.case = case
        self.bandwidth = bandwidth
        self.cov = cov
        self.hac_lags = hac_lags
        self.n_boot = n_boot
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_params(self) -> None:
        if not is_integer(self.case) or self.case not in (1, 2):
            raise ValueError(f"case must be 1 or 2; got {self.case!r}.")
        is_auto = isinstance(self.bandwidth, str) and self.bandwidth == "auto"
        if not is_auto and not (is_number(self.bandwidth) and 0 < float(self.bandwidth) <= 1):
            raise ValueError(
                "bandwidth must be 'auto' or a fraction of the sample, above 0 and at most 1; "
                f"got {self.bandwidth!r}."
            )
        check_choice("cov", self.cov, ("robust", "hac", "bootstrap"))
        check_hac_lags(self.hac_lags)
        check_integer("n_boot", self.n_boot, 2)
        check_size(256 * self.n_boot, f"n_boot={self.n_boot}")

    def _fit_rows(self, design: Design, periods: Ints) -> None:
        names, span = self._roles.endog_names, periods[-1] + 1
        check_size(span * len(names) ** 2, f"{len(names)} endogenous regressors in {span} periods")
        if constant := list(compress(names, np.ptp(design.X[:, design.endog], axis=0) == 0)):
            raise ValueError(
                f"{quote(constant)} is constant. List the endogenous regressors in endog."
            )
        pilot = Pilot(design, periods) if names else None
        window = Window(periods, self._choose_half_width(pilot, span))
        first = fit_weighted_first_stage(design, window)
        stage = SecondStage(design, first, window, self.case)
        point, self.converged_, self.n_iter_ = stage.fit()
        jacobian = stage.jacobian(point)
        is_estimable = principal_axes(jacobian).shape[1] == len(point) < design.n_obs
        if not is_estimable:
            point, self.converged_ = stage.least_squares(), True
            self._warn(
                f"These {design.n_obs} rows cannot tell {len(point)} parameters apart: they are "
                "too few, or the volatility never changes. The controls are held at zero, so this "
                "is least squares, and there are no standard errors.",
                IdentificationWarning,
            )
        elif not self.converged_:
            self._warn(
                f"Case 2 did not converge in {self.n_iter_} iterations. Try case 1.",
                ConvergenceWarning,
            )

        coef, control, persistence = stage.unpack(point)
        self._set_equation(design, coef, first.coef, control, stage.errors(point))
        self._case, self._cov = int(self.case), self.cov
        start, product = first.volatility.covariance[0].copy(), stage.products(coef).mean(axis=0)
        self._tracker = Tracker(window.half_width, start, persistence, product)
        self.bandwidth_ = float(window.half_width / span)
        self._set_inference(stage, point, is_estimable)
        self._set_first_stage_tests(design)
        self.identification_strength_, self._bias = 0.0 if names else np.inf, np.empty(0)
        if pilot and is_estimable:
            self._diagnose(stage, pilot)

    def _choose_half_width(self, pilot: Pilot | None, span: int) -> float:
        if pilot is None:
            return span
        if isinstance(self.bandwidth, str):
            return min(pilot.unbiased_half_width(), span)
        least = least_half_width(len(pilot.design.endog))
        if self.bandwidth < least / span:
            self._warn(
                f"bandwidth={self.bandwidth:g} reaches {self.bandwidth * span:.2g} periods to "
                f"each side, too few for a volatility. It was raised to {least:g} periods.",
                DataWarning,
            )
        return min(max(float(self.bandwidth) * span, least), span)

    def _set_inference(self, stage: SecondStage, point: Floats, is_estimable: bool) -> None:
        roles, units, n_endog = self._roles, self._units, len(stage.design.endog)
        kinds = ("control", "control_persistence")[: self.case]
        names = roles.coef_names + [f"{kind}[{x}]" for kind in kinds for x in roles.endog_names]
        unit = np.append(units.coef, np.repeat([units.y, 1.0][: self.case], n_endog))
        self.hac_lags_, self.endogeneity_test_ = 0, None
        if not is_estimable:
            self._set_estimates(names, point * unit, np.full((len(point), len(point)), np.nan))
            return

        periods = stage.window.periods
        influence = spread(stage.influence(point), periods, 0.0)
        self._set_lags(influence)
        if self.cov == "bootstrap":
            draws = run_tasks(
                partial(refit_reweighted, stage),
                spawn_seeds(self.random_state, self.n_boot),
                n_jobs=self.n_jobs,
                verbose=self.verbose,
                label="Bootstrap",
            )
            cov = np.atleast_2d(np.cov(draws, rowvar=False))
        else:
            cov = long_run_covariance(influence, self.hac_lags_)
        self._set_estimates(names, point * unit, cov * np.outer(unit, unit))
        if not n_endog:
            return
        scores = spread(stage.exogeneity_scores(), periods, 0.0)
        self.endogeneity_test_ = wald_test(
            scores.sum(axis=0),
            long_run_covariance(scores, self.hac_lags_),
            null=f"exogeneity of {', '.join(roles.endog_names)}",
            name="Endogeneity (Hausman-Wu)",
        )

    def _set_first_stage_tests(self, design: Design) -> None:
        roles, self.first_stage_tests_ = self._roles, {}
        if len(roles.instruments) >= len(roles.endog):
            first_stage = fit_first_stage(design)
            self.first_stage_tests_ = first_stage_tests(design, first_stage, roles.endog_names)

    def _diagnose(self, stage: SecondStage, pilot: Pilot) -> None:
        """Measure the identification and the bandwidth's bias, and warn of what is wrong."""
        roles, design, window = self._roles, stage.design, stage.window
        names = roles.endog_names
        self.identification_strength_ = identification_strength(design, stage.first, window)
        self._bias = pilot.bias(window.half_width) * self._units.coef[design.endog]
        if self.identification_strength_ < WEAK_STRENGTH:
            several = "list in endog only the regressors that are endogenous"
            self._warn(
                f"The effect of {'a combination of ' * (len(names) > 1)}{quote(names)} is not "
                f"identified. At bandwidth {self.bandwidth_:.3g} the volatility changes too little "
                "to tell from noise or outliers, and "
                f"{'the instruments are weak' if roles.instruments else 'there is no instrument'}"
                f" (strength {self.identification_strength_:.2f}, below {WEAK_STRENGTH:g}). The "
                "estimates may be as biased as least squares"
                + (f": {several}." if len(names) > 1 and self.endog is None else "."),
                WeakInstrumentWarning if roles.instruments else IdentificationWarning,
            )
        elif drifting := list(compress(names, has_local_mean(stage.first, window))):
            self._warn(
                f"The first-stage residuals of {quote(drifting)} stay on one side of zero for long "
                "spells. That passes for volatility, and can bias the estimates. Add what explains "
                "it to X as an exogenous regressor: a trend, a dummy for a break, or lags.",
                IdentificationWarning,
            )
        elif biased := list(compress(names, abs(self._bias) > 2 * self.std_errors_[names])):
            self._warn(
                f"Bandwidth {self.bandwidth_:.3g} biases the coefficient of {quote(biased)} by an "
                "estimated two standard errors or more. plot_bandwidth shows the alternatives.",
                IdentificationWarning,
            )

    def _path_names(self) -> list[str]:
        names = self._roles.endog_names
        return [
            *self._roles.coef_names,
            *(f"volatility[{name}]" for name in names),
            *(f"correlation[{a}, {b}]" for a, b in combinations(names, 2)),
            *(f"control[{name}]" for name in names if self._case == 2),
        ]

    def _initial_state(self) -> State:
        return self._tracker.initial_state()

    def _filter(self, design: Design, state: State) -> FilterPass:
        design = self._units.divide(design)
        return self._labelled(design, *self._tracker.filter(design, self._equation, state))

    def _smooth(self, design: Design, state: State) -> Floats:
        n_periods = len(design.y)
        if state["resumes"]:  # the kernel reaches back into the sample
            rows, placement = self._sample.rows()
            design = self._design(rows, placement.steps).followed_by(design)
        design = self._units.divide(design)
        path = self._tracker.smooth(design, self._equation)
        return self._labelled(design, path, state).path[-n_periods:]

    def _labelled(self, design: Design, path: Path, state: State) -> FilterPass:
        """In the user's units, and the order of `_path_names`."""
        volatility, units = Volatility.of(path.covariance), self._units
        first, second = np.triu_indices(len(design.endog), 1)
        columns = [volatility.sd * units.X[design.endog], volatility.power(2)[:, first, second]]
        columns += [path.loadings * units.y] * (self._case == 2)
        return self._pass(design, np.einsum("ti,ti->t", path.loadings, path.shocks), columns, state)

    def _report(self) -> Report:
        errors = {
            "robust": "sandwich",
            "hac": f"sandwich, HAC (Bartlett, lag {self.hac_lags_})",
            "bootstrap": "bootstrap",
        }
        facts = {"Model": f"case {self._case}", **self._roles.describe()}
        notes = []
        if self._roles.endog:
            reach = self._tracker.half_width
            facts["Bandwidth"] = f"{self.bandwidth_:.3g} ({reach:.1f} periods each way)"
            if self._bias.size and self.identification_strength_ >= WEAK_STRENGTH:
                shares = self._bias / self.std_errors_[self._roles.endog_names]
                shown = ", ".join(f"{name} {share:+z.1f}" for name, share in shares.items())
                facts["Bandwidth's bias"] = f"{shown} (estimated, in standard errors)"
            facts["Identification"] = (
                f"strength {self.identification_strength_:.1f} (weak below {WEAK_STRENGTH:g})"
            )
            notes.append(
                "The estimates assume that the structural error's scale does not move with the "
                "regressors' volatility. If it does, they are biased, even with strong instruments."
            )
        facts["Standard errors"] = errors[self._cov]
        tests = [self.endogeneity_test_] if self.endogeneity_test_ else []
        return Report(facts, [*self.first_stage_tests_.values(), *tests], notes)

    def _refitted(self, bandwidth: float) -> "ControlFunctionIV":
        """The estimates at another bandwidth, on the rows that ``fit`` saw, without warnings."""
        draft = self._draft()
        cov = "robust" if self._cov == "bootstrap" else self._cov
        draft.set_params(bandwidth=bandwidth, case=self._case, cov=cov, hac_lags=self.hac_lags_)
        draft._check_params()
        draft._roles = self._roles
        draft._estimate(self._design(*self._sample.fitted_rows()).trimmed(), None)
        return draft
