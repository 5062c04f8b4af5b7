"""Filtering, smoothing and forecasting a Markov-switching model, averaged over its parameter sets.

Sets are taken one at a time, so memory never holds draws × periods.

A state holds each set's log probabilities at its *anchor*, the last period whose lags were all
seen, with those lags and the rows since. No later row has moved the probabilities, so a forecast
can start there.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpest._base.filtering import FilterPass
from tvpest._checks import check_size
from tvpest._data.design import Design
from tvpest._inference.quantiles import N_PATHS, mixture_interval, sample_interval
from tvpest._typing import Floats, Ints, State
from tvpest.regimes._switching.kernels import regression as switching
from tvpest.regimes._switching.kernels.markov import (
    Chain,
    Filtered,
    best_states,
    filter_states,
    smooth_states,
    stationary,
)
from tvpest.regimes._switching.kernels.regression import ERA, REGIME, Parameters, Series
from tvpest.regimes._switching.model.draws import Draws
from tvpest.regimes._switching.model.specification import Specification, usable_rows

#: Periods that are simulated at once.
_BLOCK = 16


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


class SwitchingModel:
    def __init__(self, spec: Specification, draws: Draws, means: Floats) -> None:
        """`means` are those of the regressors, at which the long-run mean is taken."""
        self.spec, self.draws, self.means, self.states = spec, draws, means, spec.states()
        self.regime, self.volatility, self.era = self.states.history[:, :, 0].T
        self.n_sets = len(draws.inverse_df)

    def columns(self, coef_names: list[str]) -> list[str]:
        n_regimes, n_volatilities, n_eras = self.spec.sizes
        names = [*(f"regime_{i}" for i in range(n_regimes)), *coef_names, "sigma"]
        if n_volatilities > 1:
            names += [f"volatility_{i}" for i in range(n_volatilities)]
        if n_eras > 1:
            names += [*(f"era_{i}" for i in range(n_eras)), "long_run_mean"]
        return names

    def initial_state(self) -> State:
        chains = [switching.make_chain(self.states, one.transitions) for one in self.draws.each()]
        return {
            "log_probabilities": np.array([chain.log_initial for chain in chains]),
            "y": np.full(self.spec.ar_order, np.nan),
            "X": np.full((self.spec.n_coef, self.spec.ar_order), np.nan),
            "started": False,
        }

    def filter(self, design: Design, state: State) -> FilterPass:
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

        if design.observed.any() or state["started"]:
            rows = {"y": y[anchor:].copy(), "X": window.series.X[:, anchor:].copy()}
            state = {"log_probabilities": np.array(log_probabilities), **rows, "started": True}
        coef = predicted[:, self.spec.n_regimes :][:, : self.spec.n_coef]
        return FilterPass(
            path=_cut(window, filtered, predicted[0]),
            coef=_cut(window, coef, coef[0]),
            control=np.zeros(len(design.y)),
            log_density=_cut(window, log_density, np.nan),
            state=state,
            lagged=_cut(window, lagged, np.nan) if n_lags else None,
        )

    def smooth(self, design: Design, state: State) -> Floats:
        window, path = self._window(design, state), np.zeros(())
        for one in self._passes(window, state):
            path = path + smooth_states(one.chain, one.run)[0] @ self._values(one.parameters)
        return _cut(window, path, path[0]) / self.n_sets

    def best_regimes(self, design: Design, state: State) -> Ints:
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

    def bounds(self, design: Design, state: State, level: float) -> Floats:
        """2 × periods, for rows with no outcome.

        With one parameter set and lags that were seen, the mixture has a component per state.
        Otherwise it has one per path of the states, and is simulated with a fixed seed.
        """
        n_rows, n_lags = len(design.y), self.spec.ar_order
        n_exact = 0
        if self.n_sets == 1 and len(state["y"]) == n_lags:  # the anchor is the sample's end
            n_exact = 1 if n_lags else n_rows
        bounds = np.empty((2, n_rows))
        if n_exact < n_rows:
            blocks = self._paths(design, state, N_PATHS, _BLOCK, np.random.default_rng(0))
            bounds[:] = np.hstack([sample_interval(level, y) for y, _ in blocks])[:, -n_rows:]
        if n_exact:
            first = design.take(slice(n_exact))
            parameters, _, deviations, _, run = next(
                self._passes(self._window(first, state), state)
            )
            centres = first.X @ parameters.coef[self.era, self.regime].T
            centres += switching.expect_deviations(deviations, self.states, parameters.ar, run).T
            scales = parameters.scale[self.regime, self.volatility]
            bounds[:, :n_exact] = mixture_interval(
                level, run.predicted, centres, scales, parameters.inverse_df
            )
        return bounds

    def simulate(
        self, design: Design, state: State, rng: np.random.Generator
    ) -> tuple[Floats, Ints]:
        """One path of y and of the three chains, which keeps the outcomes that `design` has."""
        ((y, labels),) = self._paths(design, state, 1, len(state["y"]) + len(design.y), rng)
        return y[-len(design.y) :, 0], labels[-len(design.y) :]

    def _paths(
        self, design: Design, state: State, n_paths: int, block: int, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Ints]]:
        """What `simulate_paths` gives, a block of periods at a time, from the state's anchor."""
        series = self._series(design, state)
        n_lags, history = self.spec.ar_order, self.states.history
        probabilities = np.exp(state["log_probabilities"]).ravel().cumsum()
        drawn = probabilities.searchsorted(
            (np.arange(n_paths) + rng.random()) / n_paths * probabilities[-1]
        )
        sets, states = np.divmod(drawn, len(history))
        ends = sets.searchsorted(np.arange(self.n_sets + 1))
        groups = [
            (parameters, slice(first, stop))
            for parameters, first, stop in zip(self.draws.each(), ends, ends[1:], strict=False)
            if first < stop
        ]
        labels, lags = history[states, :, 0].copy(), np.empty((n_paths, n_lags))
        for lag in range(1, n_lags + 1):
            coef = self.draws.coef[sets, history[states, ERA, lag], history[states, REGIME, lag]]
            seen = series.y[n_lags - lag] - coef @ series.X[:, n_lags - lag]
            lags[:, lag - 1] = np.nan_to_num(seen)
        for first in range(n_lags, len(series.y), block):
            cut = slice(first, first + block)
            rows = Series(series.y[cut], series.X[:, cut].copy(), series.usable[cut])
            results = [
                switching.simulate_paths(rows, parameters, labels[own], lags[own], rng)
                for parameters, own in groups
            ]
            yield np.hstack([y for y, _ in results]), results[0][1]

    def _series(self, design: Design, state: State) -> Series:
        y = np.append(state["y"], np.where(design.observed, design.y, np.nan))
        X = np.ascontiguousarray(np.hstack([state["X"], design.X.T]))
        return Series(y, X, usable_rows(~np.isnan(y), self.spec.ar_order))

    def _window(self, design: Design, state: State) -> FilterWindow:
        # Regimes are stationary, but a break must not come before the first complete row.
        n_skipped = 0
        if self.spec.n_breaks and not state["started"]:
            n_skipped = int(design.observed.argmax()) if design.n_obs else len(design.y) - 1
        series = self._series(design.take(slice(n_skipped, None)), state)
        check_size(len(series.y) * self.states.origin.size, f"Filtering {len(series.y):,} periods")
        return FilterWindow(series, slice(len(state["y"]) - self.spec.ar_order, None), n_skipped)

    def _passes(self, window: FilterWindow, state: State) -> Iterator[DrawPass]:
        series, history = window.series, self.states.history
        for parameters, log_probabilities in zip(
            self.draws.each(), state["log_probabilities"], strict=True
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
