"""How well the control function is identified, and the bandwidth at which it is unbiased."""

import numpy as np
from scipy import fft

from tvpest._data.design import Design
from tvpest._data.sample import spread
from tvpest._inference.covariance import inverse_root
from tvpest._inference.instruments import controls, fit_first_stage, partial_out, regress
from tvpest._typing import Floats, Ints
from tvpest.iv._control_stages import FirstStage, fit_weighted_first_stage, standardised
from tvpest.iv._volatility import Volatility, Window, outer, transposed

#: Below this strength, noise accounts for over a fifth of what identifies the coefficients.
WEAK_STRENGTH = 5.0
#: Of the sample. A window this wide already reaches from the middle to both ends.
WIDEST = 0.5
#: The ratio of neighbouring candidates.
_STEP = 1.2
#: A row's own weight after two smoothings, over that after one: (2K(0) − ∫K²) / K(0).
_TWICING = 1.2


def least_half_width(n_endog: int) -> float:
    """In periods. At either end, the window then holds more rows than there are residuals."""
    return n_endog + 2.0


def choose_half_width(design: Design, periods: Ints) -> float:
    """The narrowest at which two opposite biases cancel, in periods.

    Noise in a narrow window's volatility biases the coefficients toward least squares, as many
    weak instruments would. A wide window flattens the volatility, and biases them the other way.
    The first bias has a formula. The second is measured against a pilot that is narrow enough to
    have almost none: it is the coefficient that the pilot's shocks would get if they were y.
    """
    least = least_half_width(len(design.endog))
    widest = max(WIDEST * (periods[-1] - periods[0] + 1), least)
    if not design.endog:
        return widest
    widths = np.geomspace(least, widest, int(np.log(widest / least) / np.log(_STEP)) + 2)
    residuals = controls(design, fit_first_stage(design))
    losses = [_left_out_deviance(residuals, Window(periods, width)) for width in widths]
    widths = widths[np.argmin(losses) :]

    pilot = fit_weighted_first_stage(design, Window(periods, widths[0]))
    noise, root = _shock_noise(pilot) * _persistence(pilot, periods), pilot.volatility.root
    overfit = _overfit(design, pilot)
    control = regress(np.hstack([design.X, pilot.shocks]), design.y)[design.X.shape[1] :]
    # With one regressor the control only scales the biases, and the choice does not depend on y.
    toward_least_squares = root.mean(axis=0) @ control
    biases: list[float] = []
    for width in widths:
        window = Window(periods, width)
        signal = _signal(design, standardised(design, pilot.coef, window).shocks)
        pull = signal.T @ pilot.shocks + np.tensordot(window.own_weight, root, 1) @ noise + overfit
        biases.append(toward_least_squares @ regress(signal.T @ signal, pull @ control))
        if biases[-1] <= 0:
            return float(np.interp(0, biases[:-3:-1], widths[: len(biases)][:-3:-1]))
    return float(widths[np.argmin(biases)])


def identification_strength(design: Design, first: FirstStage, window: Window) -> float:
    """What the shocks leave of the endogenous regressors, over what noise alone would leave.

    The noise is that of the volatility, and of one first-stage coefficient per instrument. With
    several regressors, this is the ratio for their least identified combination.
    """
    if not design.endog:
        return np.inf
    signal, root = _signal(design, first.shocks), first.volatility.root
    n_instruments = design.Z.shape[1] - design.X.shape[1] + len(design.endog)
    noise = np.tensordot(window.own_weight, root @ _shock_noise(first) @ transposed(root), 1)
    noise += n_instruments * first.volatility.covariance.mean(axis=0)
    whiten = inverse_root(noise * _persistence(first, window.periods))
    if len(whiten) < len(noise):
        return 0.0
    return float(np.linalg.svd(signal @ whiten.T, compute_uv=False)[-1] ** 2)


def _shock_noise(first: FirstStage) -> Floats:
    """Times a row's own weight, the variance that an estimated volatility adds to its shocks."""
    response = first.volatility.response(first.residuals)
    return _TWICING * np.einsum("tik,tjk->ij", response, response) / len(response)


def _persistence(first: FirstStage, periods: Ints) -> Floats:
    """The factor by which autocorrelated shocks raise the noise: 1 + 2Σρ², over √T lags.

    A persistent regressor stays far from its mean for long spells, which look like volatility.
    """
    shocks, n_rows = spread(first.shocks, periods, 0.0), len(periods)
    n_lags = int(np.sqrt(n_rows))
    size = fft.next_fast_len(len(shocks) + n_lags, real=True)
    sums = fft.irfft(np.abs(fft.rfft(shocks, size, axis=0)) ** 2, size, axis=0)
    squares = (sums[1 : n_lags + 1] / sums[0]) ** 2 - 1 / n_rows  # less what chance would give
    root = np.sqrt(1 + 2 * np.maximum(squares.sum(axis=0), 0))
    return np.outer(root, root)


def _overfit(design: Design, first: FirstStage) -> Floats:
    """What spare instruments add to the bias, by fitting part of the shocks (Nagar, 1959)."""
    precision = first.volatility.sd**-2
    typical = np.einsum("ti,tij->ij", precision / precision.sum(axis=0), first.volatility.root)
    return max(design.Z.shape[1] - design.X.shape[1], 0) * typical


def _signal(design: Design, shocks: Floats) -> Floats:
    """The part of the endogenous regressors from which their coefficients are estimated."""
    others = np.hstack([np.delete(design.X, design.endog, axis=1), shocks])
    return partial_out(design.X[:, design.endog], others)


def _left_out_deviance(residuals: Floats, window: Window) -> float:
    """Of each row, under the covariance of its neighbours, or of the sample if it has none."""
    products, alone = outer(residuals), window.neighbours == 0
    total = window.sum_of_neighbours(products)
    total[alone] = products.mean(axis=0)
    return Volatility.of(total / (window.neighbours + alone)[:, None, None]).deviance(residuals)
