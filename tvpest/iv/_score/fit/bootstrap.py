"""The wild bootstrap of both stages of the IV score filter.

The instruments and exogenous regressors stay as they are. Each row's first-stage residuals and
its error get independent random signs, which keeps heteroskedasticity and outliers in place.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tvpest._data.design import Design
from tvpest._inference.instruments import controls, fit_first_stage, with_controls
from tvpest._typing import Floats
from tvpest.iv._score.fit.likelihood import ScoreLikelihood, ScoreParameters, ScoreSpecification
from tvpest.iv._score.kernels import score_filter, simulate_score_filter

#: Replicated paths are held this many numbers at a time.
_BLOCK_SIZE = 2**22


class Replicate(NamedTuple):
    """The fit to one bootstrap sample."""

    first_stage: Floats
    parameters: ScoreParameters
    start: Floats  #: the backcast, on the original rows
    tracking_sd: Floats


def resample(
    likelihood: ScoreLikelihood, point: Floats, seed: np.random.SeedSequence
) -> ScoreLikelihood:
    """The likelihood of a sample drawn from the model at `point`, its first stage refitted."""
    design, spec = likelihood.design, likelihood.spec
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], size=(2, len(design.y)))
    residuals = controls(design, likelihood.first_stage) * signs[0, :, None]
    X = design.X.copy()
    X[:, design.endog] = design.Z @ likelihood.first_stage + residuals

    run, parameters = likelihood.run(point), likelihood.unpack(point)
    targets = simulate_score_filter(
        run.errors[likelihood.sample] * signs[1],
        np.ascontiguousarray(X[:, spec.moving]),
        run.deviations[likelihood.n_backcast],
        *parameters[1:],
        spec.implicit,
    )
    sample = design._replace(y=np.hstack([X, residuals]) @ parameters.static + targets, X=X)
    return ScoreLikelihood(sample, fit_first_stage(sample), spec)


def tracking_variance(likelihood: ScoreLikelihood, point: Floats) -> Floats:
    """The variance of a hidden AR(1) coefficient around the filter that follows it.

    At the best gain, a step s is uncorrelated with the next tracking error. That gives
    persistence × variance × E[−ds/dβ] = gain × E[s²]. The tracking error is part of the
    prediction error, which caps it.
    """
    run, rows = likelihood.run(point), likelihood.counted
    _, gain, persistence, _, _ = likelihood.unpack(point)
    squares = likelihood.X[rows] ** 2
    cap = np.sum(run.errors[rows] ** 2) / squares.sum(axis=0)
    noise = gain * np.sum(likelihood.steps(run) ** 2, axis=0)
    response = persistence * (run.slopes[rows] @ squares)
    return np.divide(noise, response, out=cap * (gain > 0), where=noise < cap * response)


def path_quantiles(
    design: Design,
    replicates: list[Replicate],
    spec: ScoreSpecification,
    probabilities: list[float],
    tracking_error: bool,
) -> Floats:
    """Periods × coefficients × probabilities, of the paths that the replicates give `design`."""
    n_periods, n_coef = design.X.shape
    n_boot = len(replicates)
    # Replicates are in no order, so evenly spread normal scores serve as independent draws.
    scores = special.ndtri((np.arange(n_boot) + 0.5) / n_boot) * tracking_error
    starts = [replicate.start for replicate in replicates]
    quantiles = np.empty((len(probabilities), n_periods, n_coef))
    length = max(_BLOCK_SIZE // (n_boot * n_coef), 1)
    for first in range(0, n_periods, length):
        block = design.take(slice(first, first + length))
        X = np.ascontiguousarray(block.X[:, spec.moving])
        paths = np.empty((len(X), n_coef, n_boot))
        for b, (first_stage, parameters, _, tracking_sd) in enumerate(replicates):
            target = block.y - with_controls(block, first_stage) @ parameters.static
            deviations = score_filter(target, X, starts[b], *parameters[1:], spec.implicit)[0]
            starts[b] = deviations[-1].copy()
            paths[:, :, b] = parameters.static[:n_coef]
            paths[:, spec.moving, b] += deviations[:-1] + scores[b] * tracking_sd
        # A replicate's filter can diverge on the original rows. It then counts as extreme.
        paths = np.clip(np.nan_to_num(paths, nan=np.inf), -1e150, 1e150)
        quantiles[:, first : first + length] = np.quantile(paths, probabilities, axis=-1)
    return np.moveaxis(quantiles, 0, -1)


def refit(original: ScoreLikelihood, point: Floats, seed: np.random.SeedSequence) -> Replicate:
    likelihood = resample(original, point, seed)
    best = likelihood.fit_constant()
    if likelihood.spec.moving:
        best = likelihood.fit(best, warm=point)
    on_original = ScoreLikelihood(original.design, likelihood.first_stage, original.spec)
    return Replicate(
        likelihood.first_stage,
        likelihood.unpack(best.point),
        on_original.run(best.point).deviations[original.n_backcast].copy(),
        np.sqrt(tracking_variance(likelihood, best.point)),
    )


def likelihood_ratio(
    original: ScoreLikelihood, point: Floats, seed: np.random.SeedSequence
) -> float:
    likelihood = resample(original, point, seed)
    constant = likelihood.fit_constant()
    return 2 * (constant.value - likelihood.fit(constant).value)
