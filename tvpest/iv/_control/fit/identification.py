"""Whether the volatility that the control function finds is more than noise."""

import numpy as np
from scipy import fft

from tvpest._data.design import Design
from tvpest._data.sample import spread
from tvpest._inference.covariance import inverse_root
from tvpest._inference.instruments import partial_out
from tvpest._typing import Bools, Floats, Ints
from tvpest.iv._control.fit.stages import FirstStage, fit_weighted_first_stage
from tvpest.iv._control.model.volatility import Window, transposed

#: Below this strength, noise accounts for over a fifth of what identifies the coefficients.
WEAK_STRENGTH = 5.0
#: An outlier is this many of its neighbours' standard deviations from zero.
_OUTLIER = 5.0
#: In standard deviations of a statistic that is as skewed as a χ² with few degrees of freedom.
_BEYOND_CHANCE = 8.0
#: A row's own weight after two smoothings, over that after one: (2K(0) − ∫K²) / K(0).
_TWICING = 1.2


def identification_strength(design: Design, first: FirstStage, window: Window) -> float:
    """What the shocks leave of the endogenous regressors, over what noise alone would leave.

    The noise is that of the volatility, and of one first-stage coefficient per instrument. With
    several regressors, this is the ratio for their least identified combination. A kernel spreads
    an outlier into a hump of volatility, so the ratio must also hold without the outliers.
    """
    strength, kept = _strength(design, first, window), ~_outliers(first.residuals, window)
    if kept.all() or kept.sum() <= design.Z.shape[1] + len(design.endog):
        return strength
    design, window = design.take(kept), Window(window.periods[kept], window.half_width)
    return min(strength, _strength(design, fit_weighted_first_stage(design, window), window))


def has_local_mean(first: FirstStage, window: Window) -> Bools:
    """Which shocks resemble their neighbours far more than chance allows."""
    products = np.sum(first.shocks * window.sum_of_neighbours(first.shocks), axis=0)
    # Each pair counts twice, and the kernel's squared weights add up to 4/5 of its weights.
    return products > _BEYOND_CHANCE * np.sqrt(2 * 4 / 5 * window.neighbours.sum())


def signal(design: Design, shocks: Floats) -> Floats:
    """The part of the endogenous regressors from which their coefficients are estimated."""
    others = np.hstack([np.delete(design.X, design.endog, axis=1), shocks])
    return partial_out(design.X[:, design.endog], others)


def shock_noise(first: FirstStage) -> Floats:
    """Times a row's own weight, the variance that an estimated volatility adds to its shocks."""
    response = first.volatility.response(first.residuals)
    return _TWICING * np.einsum("tik,tjk->ij", response, response) / len(response)


def persistence_factor(first: FirstStage, periods: Ints) -> Floats:
    """How much autocorrelated shocks raise the noise: 1 + 2Σρ², over √T lags.

    A persistent regressor stays far from its mean for long spells, which look like volatility.
    """
    shocks, n_rows = spread(first.shocks, periods, 0.0), len(periods)
    n_lags = int(np.sqrt(n_rows))
    size = fft.next_fast_len(len(shocks) + n_lags, real=True)
    sums = fft.irfft(np.abs(fft.rfft(shocks, size, axis=0)) ** 2, size, axis=0)
    squares = (sums[1 : n_lags + 1] / (sums[0] + 1e-300)) ** 2 - 1 / n_rows  # less chance
    root = np.sqrt(1 + 2 * np.maximum(squares.sum(axis=0), 0))
    return np.outer(root, root)


def _strength(design: Design, first: FirstStage, window: Window) -> float:
    root = first.volatility.root
    n_instruments = design.Z.shape[1] - design.X.shape[1] + len(design.endog)
    noise = np.tensordot(window.own_weight, root @ shock_noise(first) @ transposed(root), 1)
    noise += n_instruments * first.volatility.covariance.mean(axis=0)
    whiten = inverse_root(noise * persistence_factor(first, window.periods))
    if len(whiten) < len(noise):
        return 0.0
    return float(np.linalg.svd(signal(design, first.shocks) @ whiten.T, compute_uv=False)[-1] ** 2)


def _outliers(residuals: Floats, window: Window) -> Bools:
    """Judged by their neighbours' absolute size, which a second outlier inflates less."""
    sizes = np.abs(residuals)
    limit = _OUTLIER * np.sqrt(np.pi / 2) * window.sum_of_neighbours(sizes)
    return (sizes * window.neighbours[:, None] > limit).any(axis=1)
