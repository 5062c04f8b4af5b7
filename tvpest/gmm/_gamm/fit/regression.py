"""A regression's dynamics, in turn with its errors' autoregression and variance.

Given those two, the rows are differenced and weighted, and are an ordinary GaMM regression. Given
its path, the two are least squares and quasi-maximum likelihood.
"""

from typing import NamedTuple

import numpy as np

from tvpest._inference.differencing import Lagged, Serial, SerialFit
from tvpest._inference.drift import ScaledSample
from tvpest._inference.dynamics import most_load, step_correlation
from tvpest._inference.instruments import LEAST_SCALE, regress, two_stage_least_squares
from tvpest._inference.optimize import Optimum
from tvpest._inference.volatility import Garch, GarchFit
from tvpest._typing import Floats
from tvpest.gmm._gamm.fit.criteria import Prediction
from tvpest.gmm._gamm.model.layout import Layout
from tvpest.gmm._gamm.model.linear import GaMMRegressionModel, LinearSample, LinearSteering
from tvpest.gmm._gamm.model.trace import Trace

#: The turns end when no error moves by more than this share of their standard deviation.
_TOLERANCE, _MOST_TURNS = 1e-3, 60


class RegressionOptions(NamedTuple):
    moving: list[int]
    layout: Layout
    decay: float
    implicit: bool
    ar_order: int
    garch: bool
    max_iter: int


class Turn(NamedTuple):
    """The dynamics, and the errors' model that they were fitted under."""

    errors: SerialFit | None
    volatility: GarchFit | None
    sample: LinearSample
    prediction: Prediction
    optimum: Optimum
    first: Floats  #: the first stage of `prediction`, from which a later search can start
    is_settled: bool = True  #: the two no longer move each other

    @property
    def serial(self) -> Serial:
        return self.errors.serial if self.errors else Serial()


class RegressionSearch:
    def __init__(self, scaled: ScaledSample, options: RegressionOptions) -> None:
        self.scaled, self.options, design = scaled, options, scaled.design
        self.lagged = Lagged(design, scaled.first_stage, options.ar_order)
        n_extra = options.ar_order * (1 + len(design.endog)) + 2 * options.garch
        n_lost = design.n_obs - self.lagged.design.n_obs
        self.searched = scaled.can_move(options.layout.size + n_extra, n_lost)

    def run(self, warm: Floats | None) -> Turn:
        options, design = self.options, self.scaled.design
        if not (options.ar_order or options.garch):
            return self._fit_dynamics(None, None, warm)
        constant = np.tile(
            two_stage_least_squares(design, self.scaled.first_stage), (len(design.y), 1)
        )
        ends = [self._alternate(constant, warm)]
        if options.ar_order and options.moving and self.searched:
            # The autoregression can take up a real movement, so start from that movement too.
            plain = self._fit_dynamics(self._no_autoregression(constant), None, None)
            ends.append(self._alternate(self._path(plain), plain.first))
        return min(ends, key=lambda end: end[1])[0]

    def model(self, turn: Turn, mean: Floats, trace: Trace, lyapunov: float) -> GaMMRegressionModel:
        sample, rows, scaled = turn.sample, self.lagged.design, self.scaled
        # The path starts at the mean, which can be far from a trending coefficient. The errors
        # made until that is forgotten (to 2%, in at most a fifth of the rows) say nothing of
        # later ones. The control term plays no part in the steps.
        n_early = np.floor(-4 / lyapunov) + 1 if trace.dynamics.gain.any() else 0
        settled = np.flatnonzero(rows.observed)[int(min(n_early, rows.n_obs // 5)) :]
        errors, steps = trace.errors[settled, 0], trace.sample_steps[settled]
        residuals, directions = self.lagged.controls[settled], sample.directions(trace.dynamics)
        control = regress(residuals * sample.root[settled], errors)
        left = errors - residuals * sample.root[settled] @ control
        scale, garch = np.sqrt(np.mean(left**2)), None
        if self.options.garch:
            garch = turn.volatility.garch if turn.volatility else Garch()
        if garch and garch.gain and turn.errors:  # its variances are relative to this
            scale = np.sqrt(np.mean(turn.errors.shocks[rows.observed] ** 2))
        return GaMMRegressionModel(
            units=scaled.units,
            moving=sample.moving,
            mean=mean,
            gain=trace.dynamics.gain,
            persistence=trace.dynamics.persistence,
            step_cov=steps.T @ steps / len(steps),
            step_correlation=step_correlation(directions[settled]),
            first_stage=scaled.first_stage,
            control=control,
            control_variance=float(np.mean((residuals @ control) ** 2)),
            scale=max(float(scale), LEAST_SCALE),
            inverse_df=0.0,
            most_load=most_load(directions * [sample.X, sample.fitted] @ trace.dynamics.gain[0]),
            implicit=self.options.implicit,
            serial=turn.serial,
            volatility=garch,
            control_gain=scaled.control_gain(self.options.garch),
            steering=sample.steering,
        )

    def _alternate(self, path: Floats, warm: Floats | None) -> tuple[Turn, float]:
        """From a path of the coefficients. Also returns minus twice a normal log likelihood."""
        observed, variances = self.lagged.design.observed, np.ones(len(path))
        if not self.searched:
            return self._fit_dynamics(self._no_autoregression(path), None, None), 0.0
        errors, volatility = self.lagged.regress(path, 1 / variances), None
        for n_turns in range(1, _MOST_TURNS + 1):
            if self.options.garch:
                volatility = GarchFit(
                    errors.shocks, observed, volatility.optimum.point if volatility else None
                )
                variances = volatility.variances
            turn = self._fit_dynamics(errors, volatility, warm)
            # The turns can overshoot each other, so later ones go only part of the way.
            path = path + (self._path(turn) - path) * min(1, 4 / n_turns)
            before, errors, warm = errors, self.lagged.regress(path, 1 / variances), turn.first
            if np.abs(errors.shocks - before.shocks).max() < _TOLERANCE * errors.shocks.std():
                break
        else:
            turn = turn._replace(is_settled=False)
        ratios, variances = errors.shocks[observed] ** 2 / variances[observed], variances[observed]
        return turn, len(ratios) * np.log(ratios.mean()) + np.log(variances).sum()

    def _no_autoregression(self, path: Floats) -> SerialFit:
        found = self.lagged.regress(path, np.ones(len(path)))
        serial = Serial(*(0 * part for part in found.serial))
        return found._replace(serial=serial, influence=np.nan * found.influence)

    def _fit_dynamics(
        self, errors: SerialFit | None, volatility: GarchFit | None, warm: Floats | None
    ) -> Turn:
        options, variances = self.options, volatility.variances if volatility else None
        design = self.lagged.differenced(errors.serial if errors else Serial())
        steering = LinearSteering.measure(design, options.moving, options.decay)
        first_stage = self.scaled.first_stage
        sample = LinearSample(
            design, first_stage, options.moving, steering, variances, options.implicit
        )
        prediction = Prediction(sample, options.layout)
        if not (self.searched and options.moving):
            best = prediction.constant()
            return Turn(errors, volatility, sample, prediction, best, best.point)
        first = prediction.search(options.max_iter, warm)
        return Turn(
            errors, volatility, sample, *prediction.corrected(first, options.max_iter), first.point
        )

    def _path(self, turn: Turn) -> Floats:
        sample = turn.sample
        trace = sample.run(sample.static_estimate, self.options.layout.unpack(turn.optimum.point))
        path = np.tile(sample.static_estimate, (len(sample.y), 1))
        path[:, sample.moving] += trace.sample_deviations
        return path
