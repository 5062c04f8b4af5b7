"""Filtering, smoothing and forecasting a Markov-switching model, averaged over its parameter sets.

Sets are taken one at a time, so memory never holds draws × periods.

A state holds each set's log probabilities at its *anchor*, the last period whose lags were all
seen, with those lags and the rows since. No later row has moved the probabilities, so a forecast
can start there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from tvpest._base.model import FilterPass, RegressionModel
from tvpest._base.predictive.future import SimulatedFuture, Step
from tvpest._checks import check_size
from tvpest._data.design import Design
from tvpest._inference.mixture import Mixture
from tvpest._typing import Floats, Ints
from tvpest.regimes._switching.kernels import regression as switching
from tvpest.regimes._switching.kernels.markov import (
    Chain,
    Filtered,
    best_states,
    filter_states,
    smooth_states,
    stationary,
)
from tvpest.regimes._switching.kernels.regression import (
    ERA,
    REGIME,
    VOLATILITY,
    Parameters,
    Series,
    States,
)
from tvpest.regimes._switching.model.draws import Draws
from tvpest.regimes._switching.model.paths import Paths
from tvpest.regimes._switching.model.specification import Specification, usable_rows


class FilterWindow(NamedTuple):
    """New rows, after those that a state holds."""

    series: Series  #: NaN in y where a row is incomplete
    new: slice  #: of the filter's rows, which leave out the leading lags
    n_skipped: int  #: rows at the start that come before the model's first period


class DrawPass(NamedTuple):
    """One parameter set's run through a window."""

    parameters: Parameters
    chain: Chain
    deviations: Floats
    log_densities: Floats
    run: Filtered


class SwitchingState(NamedTuple):
    log_probabilities: Floats  #: sets × states, at the anchor
    y: Floats  #: the anchor's lags, and the rows since
    X: Floats  #: coefficients × the same rows
    started: bool  #: a complete row has been seen


@dataclass(frozen=True, eq=False)
class SwitchingModel(RegressionModel[SwitchingState]):
    spec: Specification
    draws: Draws
    means: Floats  #: of the regressors, at which the long-run mean is taken

    @property
    def n_sets(self) -> int:
        return len(self.draws.inverse_df)

    @cached_property
    def states(self) -> States:
        return self.spec.states()

    @property
    def regime(self) -> Ints:
        """Of each state, as are the next two."""
        return self.states.history[:, REGIME, 0]

    @property
    def volatility(self) -> Ints:
        return self.states.history[:, VOLATILITY, 0]

    @property
    def era(self) -> Ints:
        return self.states.history[:, ERA, 0]

    def columns(self, coef_names: list[str]) -> list[str]:
        n_regimes, n_volatilities, n_eras = self.spec.sizes
        names = [*(f"regime_{i}" for i in range(n_regimes)), *coef_names, "sigma"]
        if n_volatilities > 1:
            names += [f"volatility_{i}" for i in range(n_volatilities)]
        if n_eras > 1:
            names += [*(f"era_{i}" for i in range(n_eras)), "long_run_mean"]
        return names

    def initial_state(self) -> SwitchingState:
        chains = [switching.make_chain(self.states, one.transitions) for one in self.draws.each()]
        lags = np.full((1 + self.spec.n_coef, self.spec.ar_order), np.nan)
        initial = np.array([chain.log_initial for chain in chains])
        return SwitchingState(initial, lags[0], lags[1:], started=False)

    def filter(self, design: Design, state: SwitchingState) -> FilterPass:
        window, n_lags = self._window(design, state), self.spec.ar_order
        y, n_rows = window.series.y, len(window.series.y) - n_lags
        # The last of the filter's rows, or the one after them, whose lags are all complete.
        ends_of_lags = np.flatnonzero(usable_rows(~np.isnan(y), n_lags - 1))
        anchor = int((ends_of_lags + 1 - n_lags).max(initial=0))
        predicted = filtered = np.zeros(())
        lagged, log_density, log_probabilities = np.zeros(n_rows), np.full(n_rows, -np.inf), []
        for parameters, chain, deviations, log_densities, run in self._passes(window, state):
            values = self._values(parameters) / self.n_sets
            predicted = predicted + run.predicted @ values
            filtered = filtered + run.filtered @ values
            with np.errstate(invalid="ignore"):  # in missing rows
                log_density = np.logaddexp(log_density, run.log_density - np.log(self.n_sets))
            if n_lags:
                expected = switching.expect_deviations(deviations, self.states, parameters.ar, run)
                lagged += np.einsum("ts,st->t", run.predicted, expected) / self.n_sets
            if anchor < n_rows:
                run = filter_states(chain, log_densities[:anchor])
            log_probabilities.append(run.log_next)

        if design.observed.any() or state.started:
            rows = y[anchor:].copy(), window.series.X[:, anchor:].copy()
            state = SwitchingState(np.array(log_probabilities), *rows, started=True)
        coef = predicted[:, self.spec.n_regimes :][:, : self.spec.n_coef]
        return FilterPass(
            path=_cut(window, filtered, predicted[0]),
            coef=_cut(window, coef, coef[0]),
            control=np.zeros(len(design.y)),
            log_density=_cut(window, log_density, np.nan),
            state=state,
            lagged=_cut(window, lagged, np.nan) if n_lags else None,
        )

    def smooth(self, design: Design, state: SwitchingState) -> Floats:
        window, path = self._window(design, state), np.zeros(())
        for one in self._passes(window, state):
            path = path + smooth_states(one.chain, one.run)[0] @ self._values(one.parameters)
        return _cut(window, path, path[0]) / self.n_sets

    def probabilities(self, design: Design, smoothed: bool) -> Floats:
        """Periods × states, from the initial state."""
        state, total = self.initial_state(), np.zeros(())
        window = self._window(design, state)
        for one in self._passes(window, state):
            total = total + (smooth_states(one.chain, one.run)[0] if smoothed else one.run.filtered)
        return _cut(window, total, total[0]) / self.n_sets

    def best_regimes(self, design: Design, state: SwitchingState) -> Ints:
        """For each period, the regime that most sets' most likely paths give it."""
        window, votes = self._window(design, state), np.zeros(())
        for one in self._passes(window, state):
            regimes = self.regime[best_states(one.chain, one.log_densities)]
            votes = votes + np.eye(self.spec.n_regimes)[regimes]
        return _cut(window, votes, votes[0]).argmax(axis=1)

    def waic(self, design: Design) -> tuple[float, float]:
        """Watanabe's criterion on the scale of a deviance, and its effective parameters."""
        state = self.initial_state()
        window = self._window(design, state)
        usable = window.series.usable[self.spec.ar_order :]
        log_total, mean, squares = np.full(usable.sum(), -np.inf), np.zeros(()), np.zeros(())
        for count, one in enumerate(self._passes(window, state), start=1):
            log_density = one.run.log_density[usable]
            log_total, change = np.logaddexp(log_total, log_density), log_density - mean
            mean, squares = mean + change / count, squares + change**2 * (1 - 1 / count)
        penalty = float(squares.sum()) / (self.n_sets - 1)
        return 2 * (penalty - float(np.sum(log_total - np.log(self.n_sets)))), penalty

    def predictive(self, design: Design, state: SwitchingState, mean: Floats) -> SimulatedFuture:
        """With one parameter set and lags that were seen, a mixture has a component per state.

        Otherwise it has one per path of the states, and is simulated.
        """
        simulator = partial(self._steps, design, state)
        if self.n_sets == 1 and len(state.y) == self.spec.ar_order:  # the anchor is the end
            known = design.take(slice(1)) if self.spec.ar_order else design
            return SimulatedFuture(mean, simulator, mixture=partial(self._mixture, known, state))
        density = partial(self.first_log_density, design, state)
        return SimulatedFuture(mean, simulator, first_density=density)

    def simulate(
        self, design: Design, state: SwitchingState, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        """One path of y and of the three chains, which keeps the outcomes that `design` has."""
        paths = Paths(
            self.draws, self.states, self._series(design, state), state.log_probabilities, 1, rng
        )
        ((values, labels),) = paths.blocks(len(state.y) + len(design.y))
        return values[0, -len(design.y) :, 0], labels[-len(design.y) :]

    def _steps(
        self, design: Design, state: SwitchingState, n_paths: int, rng: np.random.Generator
    ) -> Iterator[Step]:
        paths = Paths(
            self.draws,
            self.states,
            self._series(design, state),
            state.log_probabilities,
            n_paths,
            rng,
        )
        return islice(paths.steps(), len(state.y) - self.spec.ar_order, None)

    def _mixture(self, design: Design, state: SwitchingState) -> Mixture:
        parameters, _, deviations, _, run = next(self._passes(self._window(design, state), state))
        centres = design.X @ parameters.coef[self.era, self.regime].T
        centres += switching.expect_deviations(deviations, self.states, parameters.ar, run).T
        scales = parameters.scale[self.regime, self.volatility]
        return Mixture(run.predicted, centres, scales, parameters.inverse_df)

    def _series(self, design: Design, state: SwitchingState) -> Series:
        y = np.append(state.y, np.where(design.observed, design.y, np.nan))
        X = np.ascontiguousarray(np.hstack([state.X, design.X.T]))
        return Series(y, X, usable_rows(~np.isnan(y), self.spec.ar_order))

    def _window(self, design: Design, state: SwitchingState) -> FilterWindow:
        # Regimes are stationary, but a break must not come before the first complete row.
        n_skipped = 0
        if self.spec.n_breaks and not state.started:
            n_skipped = int(design.observed.argmax()) if design.n_obs else len(design.y) - 1
        series = self._series(design.take(slice(n_skipped, None)), state)
        check_size(len(series.y) * self.states.origin.size, f"Filtering {len(series.y):,} periods")
        return FilterWindow(series, slice(len(state.y) - self.spec.ar_order, None), n_skipped)

    def _passes(self, window: FilterWindow, state: SwitchingState) -> Iterator[DrawPass]:
        series, history = window.series, self.states.history
        for parameters, log_probabilities in zip(
            self.draws.each(), state.log_probabilities, strict=True
        ):
            chain = switching.make_chain(self.states, parameters.transitions)
            chain = chain._replace(log_initial=log_probabilities.copy())
            deviations = switching.deviate(series, parameters.coef)
            errors = switching.state_errors(deviations, history, parameters)
            densities = switching.state_log_densities(errors, series.usable, history, parameters)
            densities = densities[self.spec.ar_order :]
            yield DrawPass(
                parameters, chain, deviations, densities, filter_states(chain, densities)
            )

    def _values(self, parameters: Parameters) -> Floats:
        """States × `columns`: what each column would be if the state were known."""
        values, (n_regimes, _, n_eras) = self._dummies.copy(), self.spec.sizes
        sigma = n_regimes + self.spec.n_coef
        values[:, n_regimes:sigma] = parameters.coef[self.era, self.regime]
        scales = parameters.scale[self.regime, self.volatility]
        values[:, sigma] = scales / (1 - 2 * parameters.inverse_df) ** 0.5
        if n_eras > 1:  # Hwu's equation 1.49
            long_run = parameters.coef @ self.means @ stationary(parameters.transitions[REGIME])
            values[:, -1] = long_run[self.era]
        return values

    @cached_property
    def _dummies(self) -> Floats:
        """`_values`, with zeros in the columns that depend on the parameters."""
        (n_regimes, n_volatilities, n_eras), zeros = self.spec.sizes, np.zeros(len(self.era))
        parts = [np.eye(n_regimes)[self.regime], *[zeros] * (self.spec.n_coef + 1)]
        if n_volatilities > 1:
            parts.append(np.eye(n_volatilities)[self.volatility])
        if n_eras > 1:
            parts += [np.eye(n_eras)[self.era], zeros]
        return np.column_stack(parts)


def _cut(window: FilterWindow, rows: Floats, before: Floats | float) -> Floats:
    """The new rows, with the value `before` in those that were skipped."""
    return np.concatenate([np.full((window.n_skipped, *rows.shape[1:]), before), rows[window.new]])
