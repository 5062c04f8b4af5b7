"""Forecast errors that are linear in independent shocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tvpest._base.predictive.future import Future, Step, running_mean
from tvpest._inference import student
from tvpest._inference.covariance import symmetric_root
from tvpest._inference.mixture import Mixture, StudentPlusNormal
from tvpest._inference.volatility import Garch
from tvpest._typing import Floats


class StateSpace(NamedTuple):
    """A hidden state of mean zero, and standard normal shocks u::

    error[h]   = loadings[h] state[h] + impact u[h] + each series' own noise
    state[h+1] = transition state[h] + response u[h] + carry × the first shock's impact
    """

    loadings: Floats  #: periods × series × state
    impact: Floats  #: series × shocks
    transition: Floats
    response: Floats  #: state × shocks
    cov: Floats  #: of the first period's state
    carry: Floats | float = 0.0  #: as an autoregression carries an error on, outliers and all

    @classmethod
    def without_state(cls, n_periods: int, impact: Floats) -> "StateSpace":
        (n_series, n_shocks), empty = impact.shape, np.empty((0, 0))
        return cls(
            np.empty((n_periods, n_series, 0)), impact, empty, np.empty((0, n_shocks)), empty
        )

    @property
    def normal_response(self) -> Floats:
        """Of the next state to the shocks, with what is carried."""
        if not np.any(self.carry):
            return self.response
        first = self.impact[0] * np.eye(self.impact.shape[1])[0]
        return self.response + np.outer(self.carry, first)


@dataclass(frozen=True, eq=False)
class LinearFuture(Future):
    """Normal errors: independent ones of size `noise`, plus those of a state-space model.

    With an `inverse_df` or a `volatility`, there is one series, and the first shock's impact on it
    is Student-t, or has a variance that follows its own past.
    """

    mean: Floats
    noise: Floats | float  #: a standard deviation for each series
    build_system: Callable[[], StateSpace] | None = None
    inverse_df: float = 0.0
    volatility: Garch = Garch()  #: its `first` is for the first period

    @cached_property
    def system(self) -> StateSpace:
        if self.build_system is not None:
            return self.build_system()
        return StateSpace.without_state(len(self.mean), np.empty((self.mean[0].size, 0)))

    def closed_form(self, average: bool) -> Mixture | None:
        system, garch = self.system, self.volatility
        if self.inverse_df or garch.gain:
            # A sum of such errors has no closed form.
            known = slice(1 if average or garch.gain or np.any(system.carry) else None)
            variance = self._second_moments(known)[0][:, 0] + self.noise**2
            variance += np.sum(system.impact[0, 1:] ** 2)
            mean, scale = self.mean[known], system.impact[0, 0] * np.sqrt(garch.first)
            if not self.inverse_df:
                return Mixture.single(mean, np.sqrt(variance + scale**2))
            return StudentPlusNormal(mean, scale, self.inverse_df, variance)
        from_state, covariances = self._second_moments(slice(None))
        mean, variance = self.mean, from_state + self.noise**2 + np.sum(system.impact**2, axis=1)
        if average:
            counts = np.arange(1, len(mean) + 1)[:, None]
            mean, variance = running_mean(mean), running_mean(variance + 2 * covariances) / counts
        return Mixture.single(mean, np.sqrt(variance).reshape(mean.shape))

    def _second_moments(self, periods: slice) -> tuple[Floats, Floats]:
        """Periods × series: the state's variance in an error, and its covariance with past ones."""
        loadings, impact, transition, _, cov, _ = self.system
        loadings, response = loadings[periods], self.system.normal_response
        variances, covariances = np.zeros((2, *loadings.shape[:2]))
        added, from_shocks = response @ response.T, response @ impact.T
        with_past = np.zeros(from_shocks.shape)
        for h, weights in enumerate(loadings if len(cov) else ()):
            with_present = cov @ weights.T
            variances[h] = np.einsum("is,si->i", weights, with_present)
            covariances[h] = np.einsum("is,si->i", weights, with_past)
            with_past = transition @ (with_past + with_present) + from_shocks
            cov = transition @ cov @ transition.T + added
        return np.maximum(variances, 0), covariances

    def is_shift_of(self, other: Future) -> bool:
        return isinstance(other, LinearFuture) and not self._extra_loadings(other).any()

    def simulate(self, n_paths: int, rng: np.random.Generator) -> Iterator[Step]:
        return (step for step, _ in self._steps_and_states(n_paths, rng))

    def simulate_beside(
        self, others: Sequence[Any], n_paths: int, rng: np.random.Generator
    ) -> Iterator[tuple[Step, Floats]]:
        shifts = np.column_stack([other.mean - self.mean for other in others])
        loadings = np.stack([self._extra_loadings(other) for other in others], axis=2)
        for h, (step, state) in enumerate(self._steps_and_states(n_paths, rng)):
            yield step, shifts[h] + state @ loadings[h]

    def _extra_loadings(self, other: "LinearFuture") -> Floats:
        """Periods × state, of one series."""
        return other.system.loadings[:, 0] - self.system.loadings[:, 0]

    def _steps_and_states(
        self, n_paths: int, rng: np.random.Generator
    ) -> Iterator[tuple[Step, Floats]]:
        loadings, impact, transition, response, cov, carry = self.system
        state = rng.standard_normal((n_paths, len(cov))) @ symmetric_root(cov)
        shape, inverse_df, garch = (n_paths, *self.mean.shape[1:]), self.inverse_df, self.volatility
        variance = np.full(n_paths, garch.first)
        for mean, weights in zip(self.mean, loadings, strict=True):
            shocks = rng.standard_normal((n_paths, impact.shape[1]))
            centre = mean + (state @ weights.T + shocks @ impact.T).reshape(shape)
            outcome = centre + self.noise * rng.standard_normal(shape)
            present, state = state, state @ transition.T + shocks @ response.T
            if self.mean.ndim > 1 or not impact.size:
                yield Step(outcome, centre, self.noise), present
                continue
            centre, error = outcome - impact[0, 0] * shocks[:, 0], shocks[:, 0]
            if not (inverse_df or garch.gain or np.any(carry)):
                yield Step(outcome, centre, impact[0, 0]), present
                continue
            if inverse_df:
                error = error / np.sqrt(rng.gamma(0.5 / inverse_df, 2 * inverse_df, n_paths))
            scale = impact[0, 0] * np.sqrt(variance)
            state += (scale * error)[:, None] * carry
            variance = garch.after(
                variance, variance * error**2 * student.weights(error, 1, inverse_df)
            )
            yield Step(centre + scale * error, centre, scale, inverse_df), present
