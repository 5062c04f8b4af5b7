"""Tests of what identifies the control function: a volatility that moves with time, and alone."""

from functools import partial

import numpy as np
from scipy import special

from tvpest._data.sample import spread
from tvpest._inference.bootstrap import Bootstrap
from tvpest._inference.covariance import long_run_covariance
from tvpest._inference.hypotheses import TestResult, wald_test
from tvpest._inference.instruments import fit_first_stage, projected, regress, row_weights
from tvpest._inference.volatility import GarchFit
from tvpest._typing import Floats
from tvpest.iv._control.fit.stages import SecondStage, fit_weighted_first_stage

#: It gives only a mean and a spread, and is run only for a ratio beyond `_WORTH_CHECKING`.
_BOOTSTRAP, _WORTH_CHECKING = Bootstrap(40, 0, None, False), 2.0
_SHORTEST_STEP = 10


def scale_test(stage: SecondStage, point: Floats) -> TestResult:
    """Whether the errors are larger where the volatility is.

    Errors in the estimated volatility leak into the second stage's, and shift the t ratio. So a
    large ratio is measured again against those of samples in which only the volatility moves.
    """
    ratios = _scale_ratios(stage, point)
    if np.abs(ratios).max() > _WORTH_CHECKING:
        draws = np.array(_BOOTSTRAP.map(partial(_draw_scale_ratios, stage, point)))
        ratios = (ratios - draws.mean(axis=0)) / np.maximum(draws.std(axis=0, ddof=1), 1)
    ratio = float(ratios[np.abs(ratios).argmax()])
    pvalue = min(2 * len(ratios) * float(special.ndtr(-abs(ratio))), 1.0)
    null = "the error's scale does not move with the regressors' volatility"
    return TestResult(ratio, pvalue, None, null, "Error scale (t)")


def two_stage_test(stage: SecondStage, point: Floats, influence: Floats, lags: int) -> TestResult:
    """Hausman's test against two-stage least squares, with a sandwich of the difference."""
    design = stage.design
    fitted = projected(design, fit_first_stage(design))
    plain = regress(fitted, design.y)
    theirs = row_weights(fitted) * (design.y - design.X @ plain)[:, None]
    difference = influence[:, design.endog] - spread(
        theirs[:, design.endog], stage.window.periods, 0.0
    )
    return wald_test(
        (point[: len(plain)] - plain)[design.endog],
        long_run_covariance(difference, lags),
        null="the estimates agree with those of two-stage least squares",
        name="Against 2SLS (Hausman)",
    )


def garch_advantage(stage: SecondStage) -> float:
    """The most by which GARCH beats a function of time, for any first-stage residuals.

    It is twice a log likelihood, less a penalty for the parameters. The function of time is the
    kernel's, or a few steps: GARCH follows a sudden change better than a kernel does.
    """
    periods, advantages = stage.window.periods, []
    observed = spread(np.ones(len(periods)), periods, 0.0) > 0
    for residuals, sd in zip(stage.first.residuals.T, stage.first.volatility.sd.T, strict=True):
        size = np.mean(residuals**2)
        squares, variances = residuals**2 / size, sd**2 / size
        smooth = np.sum(np.log(variances) + squares / variances) + 4 * stage.window.own_weight.sum()
        steps = _step_deviance(squares, 2 * np.log(len(squares)))
        garch = len(squares) - GarchFit(spread(residuals, periods, 0.0), observed).likelihood_ratio
        advantages.append(min(smooth, steps) - garch - 4)
    return float(max(advantages))


def _step_deviance(squares: Floats, penalty: float) -> float:
    """Of a variance that takes steps, found by splitting in two for as long as that pays."""
    total, waiting = 0.0, [squares]
    while waiting:
        part = waiting.pop()
        n, sums = len(part), np.maximum(np.cumsum(part), 1e-300)
        whole = n * (1 + np.log(sums[-1] / n))
        before = np.arange(_SHORTEST_STEP, n - _SHORTEST_STEP + 1)
        early, late = sums[before - 1], np.maximum(sums[-1] - sums[before - 1], 1e-300)
        split = n + before * np.log(early / before) + (n - before) * np.log(late / (n - before))
        if split.size and split.min() + penalty / 2 < whole:  # or one step could hide the next
            waiting += np.split(part, [before[split.argmin()]])
            total += penalty
        else:
            total += whole
    return total


def _scale_ratios(stage: SecondStage, point: Floats) -> Floats:
    sizes, logs = np.abs(stage.errors(point)), np.log(stage.first.volatility.sd)
    products = (logs - logs.mean(axis=0)) * (sizes - sizes.mean())[:, None]
    return products.mean(axis=0) * np.sqrt(len(sizes)) / np.maximum(products.std(axis=0), 1e-300)


def _draw_scale_ratios(stage: SecondStage, point: Floats, seed: np.random.SeedSequence) -> Floats:
    design, first, rng = stage.design, stage.first, np.random.default_rng(seed)
    (coef, control, _), X = stage.unpack(point), design.X.copy()
    shocks = rng.permutation(first.shocks)
    X[:, design.endog] = design.Z @ first.coef + np.einsum(
        "tij,tj->ti", first.volatility.root, shocks
    )
    design = design._replace(
        X=X, y=X @ coef + shocks @ control + rng.permutation(stage.errors(point))
    )
    drawn = SecondStage(design, fit_weighted_first_stage(design, stage.window), stage.window, 1)
    return _scale_ratios(drawn, drawn.fit()[0])
