"""The likelihood of a Markov-switching regression, as an optimiser sees it."""

from typing import Any, NamedTuple

import numpy as np

from tvpest._data.design import Design
from tvpest._inference import student
from tvpest._inference.covariance import inverse_root
from tvpest._inference.optimize import Box, Local
from tvpest._typing import Bools, Floats, Ints
from tvpest.regimes._pooled import fit_pooled, quiet_scale
from tvpest.regimes._switching.kernels import em
from tvpest.regimes._switching.kernels.regression import Series
from tvpest.regimes._switching.model.draws import Draws
from tvpest.regimes._switching.model.specification import Specification, usable_rows

#: Student's t keeps a variance, and stops where it can no longer be told from the normal.
LEAST_DF, MOST_DF = 2.1, 200.0
_FIRST_DF = 8.0
#: Of a finite difference, in standard errors with the states known.
_WIDTH = 1e-5
#: A direction with less than this share of that information is flat.
_FLAT = 1e-5
_NO_PATH = np.zeros((2, 0), np.int64)


class EMSteps(NamedTuple):
    point: Floats
    log_likelihood: float
    n_steps: int


class SwitchingLikelihood:
    """Points are in the units of `Pooled`, and laid out as `switching_em` describes."""

    def __init__(self, design: Design, spec: Specification) -> None:
        self.spec, self.states = spec, spec.states()
        self.pooled = pooled = fit_pooled(design, spec.intercept, spec.switching)
        usable = usable_rows(design.observed, spec.ar_order)
        self.series = Series(pooled.residuals, np.ascontiguousarray(pooled.X.T), usable)
        self.n_obs = int(usable.sum())
        self._last: tuple[bytes, Any] = b"", None

        n_regimes, n_volatilities, _ = spec.sizes
        n_own = len(spec.switching)
        regime, column = np.indices((n_regimes, spec.n_coef))
        coef = column + n_own * np.where(column < n_own, regime, n_regimes - 1)
        n_coef = spec.n_coef + n_own * (n_regimes - 1)
        ar, scale = n_coef + spec.ar_slots, spec.scale_slots
        n_mean, n_scales = int(ar.max(initial=n_coef - 1)) + 1, int(scale.max()) + 1
        n_angles = n_regimes * (n_regimes - 1) + n_volatilities * (n_volatilities - 1)
        self.scales = slice(n_mean, n_mean + n_scales)
        self.angles = slice(self.scales.stop, self.scales.stop + n_angles)
        has_df = spec.distribution == "t"
        self.size = self.angles.stop + has_df
        self.slots = em.Slots(coef, ar, scale, n_mean, n_scales, self.size - 1 if has_df else -1)
        n_own += spec.ar_order * spec.switching_ar
        # Each coefficient of its own lets a regime pass through one more row.
        self.floor = em.Floor(quiet_scale(pooled), 4.0 + 2 * (n_own if spec.switching_scale else 1))

    def blank(self, ar: Floats, scale: float) -> Floats:
        """The pooled regression, with states that are equally likely in every period."""
        n_regimes, n_volatilities, _ = self.spec.sizes
        point = np.zeros(self.size)
        point[self.slots.ar], point[self.scales] = ar, np.log(scale)
        self._set_chains(point, np.ones((n_regimes,) * 2), np.ones((n_volatilities,) * 2))
        point[self.angles.stop :] = 1 / _FIRST_DF
        return point

    def pack(self, draws: Draws) -> Floats:
        """One set of parameters, from the user's units."""
        pooled = self.pooled
        coef = (draws.coef - pooled.coef) @ np.linalg.inv(pooled.to_coef).T
        return self._pack(draws._replace(coef=coef, scale=draws.scale / pooled.scale))

    def draws(self, *points: Floats, from_pooled: bool = False) -> Draws:
        """In the user's units. Coefficients measured `from_pooled` keep all of their digits."""
        draws, pooled = self._unpack(*points), self.pooled
        coef = draws.coef @ pooled.to_coef.T + (0.0 if from_pooled else pooled.coef)
        return draws._replace(coef=coef, scale=draws.scale * pooled.scale)

    def in_order(self, point: Floats) -> Floats:
        """The same model, with its states labelled as users see them."""
        means = self.pooled.means @ self.pooled.to_coef / self.pooled.scale
        return self._pack(self._unpack(point).relabelled(means))

    def has_duplicate_regimes(self, point: Floats) -> bool:
        """Whether two regimes are the same, which makes it a fit of a smaller model."""
        slots = self.slots
        traits = point[np.hstack([slots.coef, slots.ar, slots.n_mean + slots.scale])]
        distances = np.abs(traits[:, None] - traits).max(axis=2)
        close = 0.01 * min(np.exp(point[self.scales].min()), 1.0)
        return bool(np.count_nonzero(distances < close) > len(traits))

    def in_user_units(self, log_likelihood: float) -> float:
        return log_likelihood - self.n_obs * float(np.log(self.pooled.scale))

    def expect(
        self, point: Floats, path: Ints = _NO_PATH, *, with_moments: bool = True
    ) -> em.Expected:
        """The last result is kept, since each stage of a search starts where another ended."""
        key, (last_key, expected) = point.tobytes(), self._last  # once, as threads share it
        if path.size or key != last_key:
            expected = em.expect(point, self.slots, self.series, self.states, path, with_moments)
            if with_moments and not path.size:
                self._last = key, expected
        return expected

    def run_em(
        self, point: Floats, n_steps: int, tolerance: float, path: Ints = _NO_PATH
    ) -> EMSteps:
        """From `point`, or from a `path` of the states.

        The M step ignores the first period's state, so near the top it can lose a little. It is
        then undone.
        """
        for _ in range(0 if not path.size else 2 if self.spec.ar_order else 1):
            point = em.maximise(point, self.slots, self.expect(point, path), self.floor)
        expected = self.expect(point)
        for step in range(n_steps):
            trial = em.maximise(point, self.slots, expected, self.floor)
            there = self.expect(trial)
            gain = there.log_likelihood - expected.log_likelihood
            if gain > 0:
                point, expected = trial, there
            if not gain > tolerance:
                return EMSteps(point, expected.log_likelihood, step + 1)
        return EMSteps(point, expected.log_likelihood, n_steps)

    def objective(self, point: Floats) -> Local | None:
        expected = self.expect(point)
        gradient, information = em.local(point, self.slots, expected)
        if self.slots.inverse_df >= 0:
            inverse_df = point[-1]
            squares = expected.moments[:, -1, -1] @ np.exp(-2 * point[self.scales])
            at_zero = self.n_obs * student.inverse_df_score(np.zeros(1), 1.0, inverse_df)[0]
            gradient[-1] = (squares - expected.log_terms / inverse_df) / (2 * inverse_df) - at_zero
            information[-1, -1] = self.n_obs * student.information(inverse_df)[1][1, 1]
        if not np.isfinite(expected.log_likelihood + information.sum() + gradient.sum()):
            return None
        return Local(-expected.log_likelihood, gradient, information)

    def least_log_scales(self, point: Floats) -> Floats:
        expected = self.expect(point)
        return em.least_log_scales(point[self.scales], expected.rows, expected.moves, self.floor)

    def box(self, least_log_scales: Floats) -> Box:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.scales], upper[self.scales] = least_log_scales, 20.0
        lower[self.angles], upper[self.angles] = em.LEAST_ANGLE, np.pi / 2 - em.LEAST_ANGLE
        lower[self.angles.stop :], upper[self.angles.stop :] = 1 / MOST_DF, 1 / LEAST_DF
        return Box(lower, upper)

    def curvature(self, point: Floats) -> tuple[Floats, Floats, Bools]:
        """Columns of moves from an optimum, and which coordinates are held on a bound.

        The first moves are independent, and of one standard error by the observed information.
        The second are those that leave the likelihood as it is.
        """
        here = self.objective(point)
        assert here is not None
        units = here.curvature.diagonal() ** -0.5
        lower, upper = self.box(self.least_log_scales(point))
        held = np.minimum(point - lower, upper - point) < 0.03 * units
        root = inverse_root(here.curvature[np.ix_(~held, ~held)])
        axes = np.eye(self.size)[:, ~held] @ root.T
        hessian = np.zeros((axes.shape[1],) * 2)
        for row, axis in zip(hessian, axes.T, strict=True):
            if (there := self.objective(point + _WIDTH * axis)) is not None:
                row[:] = (there.gradient - here.gradient) @ axes / _WIDTH
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        is_flat = values < _FLAT
        moves = axes @ vectors
        return moves[:, ~is_flat] / np.sqrt(values[~is_flat]), moves[:, is_flat], held

    def _unpack(self, *points: Floats) -> Draws:
        return Draws.of([em.unpack(np.ascontiguousarray(point), self.slots) for point in points])

    def _pack(self, draws: Draws) -> Floats:
        point, slots = np.empty(self.size), self.slots
        point[slots.coef], point[slots.ar] = draws.coef[0, 0], draws.ar[0]
        point[slots.n_mean + slots.scale] = np.log(draws.scale[0])
        self._set_chains(point, draws.transition[0].copy(), draws.volatility_transition[0].copy())
        point[self.angles.stop :] = draws.inverse_df[0]
        return point

    def _set_chains(self, point: Floats, regimes: Floats, volatility: Floats) -> None:
        em.set_angles(point, self.angles.start, regimes)
        em.set_angles(point, self.angles.start + regimes.size - len(regimes), volatility)
