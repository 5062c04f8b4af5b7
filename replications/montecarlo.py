"""Repeating an experiment, and the Monte Carlo standard errors of its summaries."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import ArrayLike

from tvpest.exceptions import TvpestWarning


class Estimate(NamedTuple):
    """A summary of independent draws, with its Monte Carlo standard error."""

    value: float
    error: float


class Run(NamedTuple):
    """How much work a study should do, and on how many processes."""

    quick: bool = False
    jobs: int = 1

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def repeat(self, draw: Callable[..., Any], count: int, *args: object) -> list[Any]:
        """The result of ``draw(seed, *args)`` for each of the seeds 0, 1, 2..."""
        return Parallel(self.jobs)(delayed(_quietly)(draw, seed, *args) for seed in range(count))

    def replicate(self, draw: Callable[..., Mapping], count: int, *args: object) -> pd.DataFrame:
        """The same, as a row of numbers for each seed."""
        return pd.DataFrame(map(dict, self.repeat(draw, count, *args)), dtype=float)


def mean(draws: ArrayLike) -> Estimate:
    values = np.asarray(draws, float)
    return Estimate(values.mean(), values.std(ddof=1) / np.sqrt(len(values)))


def means(draws: pd.DataFrame) -> dict[Any, Estimate]:
    return {name: mean(column) for name, column in draws.items()}


def rmse(errors: ArrayLike) -> Estimate:
    """The root mean square. Its error is by the delta method, and needs no normality."""
    square, error = mean(np.square(errors))
    return Estimate(np.sqrt(square), error / (2 * np.sqrt(square)) if square else 0.0)


def sd(draws: ArrayLike) -> Estimate:
    values = np.asarray(draws, float)
    return rmse((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))


def quantile(draws: ArrayLike, probability: float = 0.5) -> Estimate:
    """Its error comes from the order statistics that bound a 95% interval for it."""
    values = np.asarray(draws, float)
    reach = 1.96 * np.sqrt(probability * (1 - probability) / len(values))
    lower, value, upper = np.quantile(values, np.clip(probability + reach * np.arange(-1, 2), 0, 1))
    return Estimate(value, (upper - lower) / (2 * 1.96))


def _quietly(draw: Callable[..., Any], *args: object) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TvpestWarning)
        return draw(*args)
