"""The wild bootstrap of both stages of the IV score filter.

The instruments and exogenous regressors stay as they are, but for those known to be lags. Each
row's first-stage residuals and its error get independent random signs, which keeps
heteroskedasticity and outliers in place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from tvpest._data.design import Design
from tvpest._inference.bands import PathLaw
from tvpest._inference.instruments import Units, controls, fit_first_stage
from tvpest._inference.lags import LagLinks
from tvpest._kernels.errors import recur
from tvpest._typing import Floats
from tvpest.iv._score.fit.estimate import to_model
from tvpest.iv._score.fit.likelihood import ScoreLikelihood
from tvpest.iv._score.fit.search import fit_constant, fit_moving, fit_near
from tvpest.iv._score.kernels import score_filter
from tvpest.iv._score.model import ScoreModel

#: Replicated paths are held this many numbers at a time.
_BLOCK_SIZE = 2**22


class Replicate(NamedTuple):
    """The fit to one bootstrap sample."""

    model: ScoreModel  #: with its backcast from the original rows, and in their scaled units
    tracking_sd: Floats


@dataclass(frozen=True, eq=False)
class BootstrapPath(PathLaw):
    """The replicates give each coefficient's band. Joint draws are those of the `normal` law."""

    normal: PathLaw
    model: ScoreModel
    design: Design
    replicates: list[Replicate]
    tracking_error: bool

    def interval(self, level: float) -> Floats:
        design, tails = (
            self.model.prepare(self.design)[0].zero_filled(),
            [(1 - level) / 2, (1 + level) / 2],
        )
        ends = path_quantiles(design, self.replicates, tails, self.tracking_error)
        return ends * self.model.units.coef[:, None]

    def draws(self) -> Iterator[Floats]:
        return self.normal.draws()


def resample(
    likelihood: ScoreLikelihood,
    point: Floats,
    seed: np.random.SeedSequence,
    lags: LagLinks | None = None,
) -> ScoreLikelihood:
    """The likelihood of a sample drawn from the model at `point`, its first stage refitted."""
    design = likelihood.design
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], size=(2, len(design.y)))
    draw = partial(_draw, likelihood, point, signs)
    design = lags.regenerate(design, draw, likelihood.first_stage) if lags else draw(design)[0]
    return ScoreLikelihood(design, fit_first_stage(design), likelihood.spec)


def _draw(
    likelihood: ScoreLikelihood, point: Floats, signs: Floats, given: Design
) -> tuple[Design, Floats]:
    """A sample with the `given` exogenous columns, and its coefficients in each period."""
    design, spec, first = likelihood.design, likelihood.spec, likelihood.first
    residuals = controls(design, likelihood.first_stage) * signs[0, :, None]
    X = given.X.copy()
    X[:, design.endog] = given.Z @ likelihood.first_stage + residuals

    # Rows that serve only as lags keep their errors. The others' are first found differenced.
    means, sample = point[likelihood.means], likelihood.sample
    y = design.y + (X - design.X) @ means[: X.shape[1]]
    drawn = ScoreLikelihood(given._replace(X=X), likelihood.first_stage, spec)
    run = likelihood.run(point)
    errors, moving = run.errors[sample] * signs[1, first:], drawn.differenced(point)[sample]
    start = run.deviations[sample][0], run.variances[sample][0], likelihood.recursion(point)
    deviations = score_filter(errors, moving, drawn.observed[sample], *start, True).deviations
    ar, usable = likelihood.ar(point), drawn.lagged.design.observed
    errors += (drawn.static - ar @ drawn.static_lags)[sample] @ means
    y[usable] = (errors + np.einsum("ij,ij->i", moving, deviations[:-1]))[usable[first:]]
    if spec.ar_order:
        recur(y, usable[:, None] * ar)
    coef = np.tile(means, (len(y), 1))
    coef[first:, spec.moving] += deviations[:-1]
    return given._replace(y=y, X=X), coef[:, : X.shape[1]].copy()


def tracking_variance(likelihood: ScoreLikelihood, point: Floats) -> Floats:
    """The variance of a hidden AR(1) coefficient around the filter that follows it.

    At the best gain, a step s is uncorrelated with the next tracking error. That gives
    persistence × variance × E[−ds/dβ] = gain × E[s²]. The tracking error is part of the
    prediction error, which caps it.
    """
    run, rows = likelihood.run(point), likelihood.counted
    gain, persistence = point[likelihood.gains], point[likelihood.persistences]
    squares = likelihood.differenced(point)[rows] ** 2
    cap = np.sum(run.errors[rows] ** 2) / squares.sum(axis=0)
    noise = gain * np.sum(likelihood.steps(point, run) ** 2, axis=0)
    response = persistence * (run.slopes[rows] @ squares)
    return np.divide(noise, response, out=cap * (gain > 0), where=noise < cap * response)


def path_quantiles(
    design: Design, replicates: list[Replicate], probabilities: list[float], tracking_error: bool
) -> Floats:
    """Periods × coefficients × probabilities, of the paths that the replicates give `design`."""
    (n_periods, n_coef), n_boot = design.X.shape, len(replicates)
    # Replicates are in no order, so evenly spread normal scores serve as independent draws.
    scores = special.ndtri((np.arange(n_boot) + 0.5) / n_boot) * tracking_error
    states = [replicate.model.initial_state() for replicate in replicates]
    quantiles = np.empty((len(probabilities), n_periods, n_coef))
    length = max(_BLOCK_SIZE // (n_boot * n_coef), 1)
    for first in range(0, n_periods, length):
        block = design.take(slice(first, first + length))
        paths = np.empty((len(block.y), n_coef, n_boot))
        for b, (model, tracking_sd) in enumerate(replicates):
            with np.errstate(all="ignore"):
                result = model.filter(block, states[b])
            shift = np.zeros(n_coef + len(design.endog))
            shift[model.moving], states[b] = scores[b] * tracking_sd, result.state
            paths[:, :, b] = result.coef + shift[:n_coef]
        # A replicate's filter can diverge on the original rows. It then counts as extreme.
        paths = np.clip(np.nan_to_num(paths, nan=np.inf), -1e150, 1e150)
        quantiles[:, first : first + length] = np.quantile(paths, probabilities, axis=-1)
    return np.moveaxis(quantiles, 0, -1)


def refit(
    original: ScoreLikelihood, point: Floats, lags: LagLinks, seed: np.random.SeedSequence
) -> Replicate:
    likelihood, design = resample(original, point, seed, lags), original.design
    if likelihood.spec.garch and np.isfinite(likelihood.value(point)):  # whose searches are long
        best = fit_near(likelihood, point)
    else:
        best = fit_constant(likelihood)
        if likelihood.spec.moving:
            best = fit_moving(likelihood, best, warm=point)
    on_original = ScoreLikelihood(design, likelihood.first_stage, original.spec)
    units = Units(1.0, np.ones(design.X.shape[1]), np.ones(design.Z.shape[1]))
    with np.errstate(all="ignore"):
        model = to_model(on_original, best.point, units)
    return Replicate(model, np.sqrt(tracking_variance(likelihood, best.point)))


def likelihood_ratio(
    original: ScoreLikelihood, point: Floats, lags: LagLinks, seed: np.random.SeedSequence
) -> float:
    likelihood = resample(original, point, seed, lags)
    constant = fit_constant(likelihood)
    return 2 * (constant.value - fit_moving(likelihood, constant).value)
