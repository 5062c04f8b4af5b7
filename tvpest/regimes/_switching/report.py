"""The two ways to fit a Markov-switching regression, and what each says about its result."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from tvpest._base.estimator import Report
from tvpest._base.sampled import MOST_R_HAT, SampledRegressor, thin
from tvpest._checks import check_size, quote
from tvpest._data.design import Design
from tvpest._inference.priors import Settings
from tvpest._storage import stored
from tvpest._typing import Floats, Ints
from tvpest.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
)
from tvpest.regimes._switching.fit.gibbs import N_COMPONENTS, Gibbs, prune_mixture
from tvpest.regimes._switching.fit.likelihood import SwitchingLikelihood
from tvpest.regimes._switching.fit.maximum import estimates_at, list_optima
from tvpest.regimes._switching.fit.pilot import choose_order, run_pilot
from tvpest.regimes._switching.fit.prior import SHAPE_KEYS, build_model
from tvpest.regimes._switching.fit.search import (
    SwitchingOptimum,
    SwitchingSearch,
    find_optima,
    resume_search,
)
from tvpest.regimes._switching.model.draws import Draws, stationary_shares, tabulate
from tvpest.regimes._switching.model.filter import SwitchingModel
from tvpest.regimes._switching.model.specification import Specification

#: The filter averages over this many posterior draws at most.
MOST_DRAWS = 500
#: In log likelihood: a lower optimum this close is a rival, and a collapsed one this far above
#: the estimates points to something that the model cannot describe.
_RIVAL, _FAR = 3.0, 10.0
#: Many mixtures have nearly the same density, so these mix slowly and matter little.
_COUNTS = ["concentration", "n_components"]


class SwitchingFit(SampledRegressor):
    """Either method sets `_draws`, from which everything else follows."""

    prior: Mapping[str, Any] | None
    optimum: int
    method_: str
    _spec = stored(Specification)
    _search = stored(SwitchingSearch)
    _draws = stored(Draws)
    _kinds: list[str]  #: of each parameter, as in `ParameterTable`
    _means: Floats  #: of the regressors

    def _predictor(self) -> SwitchingModel:
        return SwitchingModel(self._spec, self._draws, self._means)

    def _maximise(self, design: Design, previous: Self | None) -> None:
        likelihood, names = SwitchingLikelihood(design, self._spec), self._roles.coef_names
        self._check_sample(design, likelihood.size, likelihood.pooled.is_exact)
        optima: list[SwitchingOptimum] = []
        if self.optimum:  # a row of optima_ needs the whole search
            previous = None
        if previous is not None and previous.method_ == "ml" and previous._spec == self._spec:
            optima = resume_search(likelihood, previous._draws, self._search)
        optima = optima or find_optima(likelihood, self._search, self.n_jobs)
        if self.optimum >= len(optima):
            raise ValueError(f"optimum is {self.optimum}, but there are {len(optima)} optima.")
        optima.insert(0, best := optima.pop(self.optimum))
        table, cov, at_edge, flat = estimates_at(likelihood, best.point, names)
        self._set_estimates(table.names, table.values, cov)
        self._set_likelihood(likelihood.in_user_units(best.log_likelihood), likelihood.size)
        self._draws, self._kinds = likelihood.draws(best.point), table.kinds
        self.converged_, self.n_iter_ = best.converged, best.n_iter
        self.optima_ = list_optima(likelihood, optima, names)
        self._describe_regimes(self._draws)

        if not best.converged:
            self._warn(
                f"The optimiser did not converge in {best.n_iter} iterations. Raise max_iter, or "
                "try a smaller model.",
                ConvergenceWarning,
            )
        if self._spec.ar_order and (root := self._largest_root()) >= 1:
            self._warn(
                f"The autoregression is not stationary (it has a root of {root:.4f}), so the "
                "regimes have no means and forecasts run away. Model the changes in y instead.",
                IdentificationWarning,
            )
        self._warn_of_collapse(optima)
        if at_edge:
            self._warn_of_edge(at_edge)
        if flat:
            self._warn(
                f"The likelihood is flat at the estimates, so {quote(flat)} have no standard "
                "error. Two states may be alike, or one unused: try fewer.",
                IdentificationWarning,
            )

    def _largest_root(self) -> float:
        """A geometric mean over regimes, since a brief explosive one does no lasting harm."""
        roots = [np.abs(np.roots([1, *-ar])).max() for ar in self.regime_ar_]
        return float(np.prod(roots**self.stationary_probabilities_))

    def _warn_of_collapse(self, optima: list[SwitchingOptimum]) -> None:
        highest = max(
            (optimum.log_likelihood for optimum in optima if optimum.collapsed), default=-np.inf
        )
        excess = highest - optima[0].log_likelihood
        if optima[0].collapsed:
            self._warn_of_floor("It is held at a floor")
        elif excess > _FAR:
            self._warn_of_floor(f"That optimum, {excess:.1f} higher, was passed over (see optima_)")

    def _warn_of_floor(self, what: str) -> None:
        self._warn(
            f"A variance would collapse onto a few rows or a constant stretch. {what}. Look for "
            "outliers and repeated values; distribution='t' or volatility='constant' may help.",
            BoundaryWarning,
        )

    def _sample_posterior(self, design: Design) -> None:
        spec, settings, coef_names = self._spec, Settings(self.prior), self._roles.coef_names
        n_kept = min(self.n_chains * self.n_draws, MOST_DRAWS)
        check_size(n_kept * spec.count_states(), f"Filtering with {n_kept} draws")
        pilot = run_pilot(design, spec)
        order = choose_order(settings, pilot, spec.n_regimes, coef_names)
        model = build_model(design, spec, coef_names, settings, pilot, order)
        gibbs = Gibbs(model, spec, pilot, order, self.n_burn)
        self._check_sample(design, 0, pilot.pooled.is_exact)
        if unused := [key for key in settings.given if key not in (*settings.used, *SHAPE_KEYS)]:
            self._warn(
                f"The prior's {quote(unused)} had no effect, since this model has no such "
                f"parameter. It uses {quote(list(settings.used), 20)}.",
                DataWarning,
            )
        records = gibbs.read(self._sample_chains(gibbs.start, gibbs.width))

        names, self._kinds, values = tabulate(records.draws, spec, coef_names)
        counts = _COUNTS if spec.distribution == "dpm" else []
        if counts:
            values = np.vstack([values, records.concentration, records.n_components])
            self.n_components_ = float(records.n_components.mean())
        self._set_posterior(names + counts, values, exempt=counts)
        self.prior_ = settings.used
        self._draws = prune_mixture(records.draws.take(thin(len(records.last_era), MOST_DRAWS)))
        self.waic_, self.waic_penalty_ = self._predictor().waic(design)
        self._describe_regimes(records.draws, records.last_era)

        sigma = np.median(records.draws.sigma, axis=0)
        if pilot.collapses and sigma.min() < 0.1 * sigma.max():
            self._warn_of_floor("Only the prior holds it up")
        if counts and self.n_components_ > 0.75 * N_COMPONENTS:
            self._warn(
                f"The mixture uses {self.n_components_:.0f} of the {N_COMPONENTS} components that "
                "it can have. Lower the prior's concentration, or look for repeated values.",
                BoundaryWarning,
            )

    def _check_sample(self, design: Design, n_params: int, is_exact: bool) -> None:
        spec, X = self._spec, design.X[design.observed]
        n_unusual = {
            i: np.count_nonzero(X[:, i] != np.median(X[:, i])) for i in spec.switching_slopes
        }
        if rare := [self._roles.coef_names[i] for i, n in n_unusual.items() if n <= spec.n_regimes]:
            self._warn(
                f"{quote(rare)} differ from their usual value in too few rows to have a "
                "coefficient in each regime. Leave them out of time_varying.",
                IdentificationWarning,
            )
        if is_exact:
            cause = "The regressors fit y exactly (is y among them?)"
        elif self.n_obs_ <= n_params:
            cause = f"{self.n_obs_} rows are too few for {n_params} parameters"
        else:
            return
        self._warn(f"{cause}, so the regimes mean nothing.", IdentificationWarning)

    def _describe_regimes(self, draws: Draws, last_era: Ints | int = 0) -> None:
        spec, sigma = self._spec, draws.sigma
        coef = draws.mean_coef(last_era)
        self.regime_intercept_ = coef[:, 0].copy() if spec.intercept else np.zeros(spec.n_regimes)
        self.regime_coef_ = coef[:, int(spec.intercept) :].copy()
        self.regime_ar_ = draws.ar.mean(axis=0)
        shares = stationary_shares(draws.volatility_transition)
        self.regime_sigma_ = np.sqrt(np.einsum("drv,dv->dr", sigma**2, shares)).mean(axis=0)
        self.transition_matrix_ = draws.transition.mean(axis=0)
        self.stationary_probabilities_ = stationary_shares(self.transition_matrix_[None])[0]
        leaving = (self.transition_matrix_ * (1 - np.eye(spec.n_regimes))).sum(axis=1)
        self.expected_durations_ = 1 / leaving if spec.n_regimes > 1 else np.full(1, np.inf)
        if spec.n_volatilities > 1:
            self.volatility_sigma_ = sigma[:, 0].mean(axis=0)
            self.volatility_transition_matrix_ = draws.volatility_transition.mean(axis=0)

    def _report(self) -> Report:
        spec, names = self._spec, self._roles.coef_names
        switching = [names[i] for i in spec.switching]
        switching += ["autoregression"] * spec.switching_ar + ["sigma"] * spec.switching_scale
        errors = {"normal": "normal", "t": "Student's t", "dpm": "Dirichlet-process mixture"}
        facts = {
            "Switching": ", ".join(switching) or "nothing",
            "Errors": errors[spec.distribution],
        }
        if spec.n_volatilities > 1:
            facts["Volatility"] = f"a chain of its own, with {spec.n_volatilities} states"
        if spec.n_regimes > 1:
            facts["Expected durations"] = ", ".join(f"{x:.3g}" for x in self.expected_durations_)
            facts["Long-run shares"] = ", ".join(f"{x:.3f}" for x in self.stationary_probabilities_)
        notes = []
        if self.method_ == "mcmc":
            facts |= self._sampler_facts()
            facts["WAIC"] = f"{self.waic_:.1f} ({self.waic_penalty_:.1f} effective parameters)"
            if spec.distribution == "dpm" and self.r_hat_[_COUNTS].max() > MOST_R_HAT:
                notes.append(
                    "The chains differ on the number of components, which mixes slowly. Raise "
                    "n_draws if that number itself is of interest."
                )
        else:
            facts["Standard errors"] = "observed information"
            log_likelihoods, _, collapsed = (self.optima_.iloc[:, i] for i in range(3))
            sound = log_likelihoods[~collapsed]
            if len(sound) > 1 and (gap := sound.iloc[0] - sound.iloc[1]) < _RIVAL:
                notes.append(
                    f"A rival optimum's log likelihood is only {gap:.2f} lower. Standard errors "
                    "do not allow for it: compare the two in optima_, and fit it with optimum=1."
                    if gap >= 0
                    else f"This is not the highest optimum: another is {-gap:.2f} higher."
                )
        if spec.n_regimes > 1 and (self.expected_durations_ < 2).any():
            notes.append(
                "A regime that lasts under two periods may only be standing in for outliers or "
                "skewed errors. Compare distribution='t' and 'dpm'."
            )
        return Report(facts, [], notes)
