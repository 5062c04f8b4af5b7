"""The bias that a bandwidth brings to the control function, and the one that brings none."""

import numpy as np

from tvpest._data.design import Design
from tvpest._inference.instruments import controls, fit_first_stage, regress
from tvpest._typing import Floats, Ints
from tvpest.iv._control.fit.identification import persistence_factor, shock_noise, signal
from tvpest.iv._control.fit.stages import FirstStage, fit_weighted_first_stage, standardised
from tvpest.iv._control.model.volatility import Volatility, Window, outer

#: Of the sample. A window this wide already reaches from the middle to both ends.
_WIDEST = 0.5
#: The ratio of neighbouring candidates.
_STEP = 1.2


def least_half_width(n_endog: int) -> float:
    """In periods. At either end, the window then holds more rows than there are residuals."""
    return n_endog + 2.0


class PilotVolatility:
    """A fit at the window that best predicts each row's squared residuals from its neighbours.

    Noise in a narrow window's volatility biases the coefficients toward least squares, as many
    weak instruments would. A wide window flattens the volatility, and biases them the other way.
    The first bias has a formula. The pilot is narrow enough to have almost none of the second,
    which is therefore the coefficient that the pilot's control term would get if it were y.
    """

    def __init__(self, design: Design, periods: Ints) -> None:
        least = least_half_width(len(design.endog))
        widest = max(_WIDEST * (periods[-1] - periods[0] + 1), least)
        widths = np.geomspace(least, widest, int(np.log(widest / least) / np.log(_STEP)) + 2)
        residuals = controls(design, fit_first_stage(design))
        losses = [_left_out_deviance(residuals, Window(periods, width)) for width in widths]
        self.design, self.candidates = design, widths[np.argmin(losses) :]
        self.window = Window(periods, self.candidates[0])
        self.first = first = fit_weighted_first_stage(design, self.window)
        self.root = first.volatility.root
        self.noise = shock_noise(first) * persistence_factor(first, periods)
        self.overfit = _overfit(design, first)
        self.control = regress(np.hstack([design.X, first.shocks]), design.y)[design.X.shape[1] :]

    def bias(self, half_width: float) -> Floats:
        """Of the endogenous coefficients."""
        window = Window(self.window.periods, half_width)
        left = signal(self.design, standardised(self.design, self.first.coef, window).shocks)
        # The formula is for the noise that both windows share, which is that of the wider.
        shared = window if half_width > self.window.half_width else self.window
        noise = np.tensordot(shared.own_weight, self.root, 1) @ self.noise + self.overfit
        return regress(left.T @ left, (left.T @ self.first.shocks + noise) @ self.control)

    def unbiased_half_width(self) -> float:
        """The narrowest with no bias in the direction of least squares', or else with the least.

        With one regressor the control only scales the bias, so the choice does not depend on y.
        """
        direction, biases = self.root.mean(axis=0) @ self.control, []
        for i, width in enumerate(self.candidates):
            biases.append(direction @ self.bias(width))
            if biases[i] <= 0:
                pair = [i, max(i - 1, 0)]
                return float(np.interp(0, np.take(biases, pair), self.candidates[pair]))
        return float(self.candidates[np.argmin(biases)])


def _overfit(design: Design, first: FirstStage) -> Floats:
    """What spare instruments add to the bias, by fitting part of the shocks (Nagar, 1959)."""
    precision = first.volatility.sd**-2
    typical = np.einsum("ti,tij->ij", precision / precision.sum(axis=0), first.volatility.root)
    return max(design.Z.shape[1] - design.X.shape[1], 0) * typical


def _left_out_deviance(residuals: Floats, window: Window) -> float:
    """Of each row, under the covariance of its neighbours, or of the sample if it has none."""
    products, alone = outer(residuals), window.neighbours == 0
    total = window.sum_of_neighbours(products)
    total[alone] = products.mean(axis=0)
    return Volatility.of(total / (window.neighbours + alone)[:, None, None]).deviance(residuals)
