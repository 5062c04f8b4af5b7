"""Kernel-weighted sums over time, at a cost that is near linear in the periods."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tvpest._typing import Floats
from tvpest.iv._kernel.kernels import near_sums

#: Each kernel's reach, and its standard deviation, in bandwidths. The Gaussian's weight at its
#: reach is 2e-11.
KERNELS = {"gaussian": (7.0, 1.0), "epanechnikov": (1.0, 5**-0.5), "triweight": (1.0, 1 / 3)}
#: Lags below this are summed directly.
_NEAR = 512


class Window(NamedTuple):
    kernel: str
    width: float  #: the bandwidth, in periods
    two_sided: bool = True
    n_left_out: int = 0  #: the nearest lags, from 0 on, that have no weight

    @property
    def reach(self) -> int:
        """The longest lag with a weight."""
        return int(KERNELS[self.kernel][0] * self.width)

    @property
    def spread(self) -> float:
        """The kernel's standard deviation, in periods."""
        return KERNELS[self.kernel][1] * self.width

    def weights(self, n_periods: int) -> Floats:
        """By lag, from a height of 1 at lag 0."""
        squares = (np.arange(min(self.reach + 1, n_periods)) / self.width) ** 2
        if self.kernel == "gaussian":
            weights = np.exp(-squares / 2)
        else:
            weights = (1 - squares) ** (1 if self.kernel == "epanechnikov" else 3)
        weights[: self.n_left_out] = 0
        return weights

    def sums(
        self, values: Floats, moment: int = 0, *, squared: bool = False, first: int = 0
    ) -> Floats:
        """For each period from `first` on, Σ weight × distance^`moment` × values.

        A distance is in units of `unit`, and negative in the past.
        """
        n, weights = len(values), self.weights(len(values))
        weights = weights ** (1 + squared) * (np.arange(len(weights)) / self.unit) ** moment
        series = np.ascontiguousarray(values.reshape(n, -1).T)
        sums = (-1) ** moment * _past_sums(series, weights, first)
        if self.two_sided:
            weights[0] = 0
            sums += _past_sums(np.ascontiguousarray(series[:, ::-1]), weights, 0)[:, ::-1][
                :, first:
            ]
        return sums.T.reshape(n - first, *values.shape[1:])

    @property
    def unit(self) -> float:
        """Of distance, in periods. It is capped so that a vast bandwidth still fits a line."""
        return min(self.spread, 1000.0)


def _past_sums(series: Floats, weights: Floats, first: int) -> Floats:
    """Far lags go by Fourier transforms of blocks that are no longer than those lags.

    A block then reaches only periods after its own, so not even rounding looks ahead.
    """
    n_series, n = series.shape
    if n - first <= _NEAR:
        return near_sums(series, weights[::-1].copy(), first)
    sums, size = near_sums(series, weights[:_NEAR][::-1].copy(), 0), _NEAR
    while size < len(weights):
        n_blocks = -(-(n - size) // size)
        blocks = series[:, : n_blocks * size].reshape(n_series, n_blocks, size)
        response = fft.rfft(weights[size : 2 * size], 2 * size)
        spread = fft.irfft(fft.rfft(blocks, 2 * size) * response, 2 * size)
        spread[:, 1:, :size] += spread[:, :-1, size:]
        sums[:, size:] += spread[:, :, :size].reshape(n_series, -1)[:, : n - size]
        size *= 2
    return sums[:, first:]
