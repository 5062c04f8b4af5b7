"""Draws of the coefficients and sigma from their posterior, in every period."""

import numpy as np

from tvpest._checks import check_size
from tvpest._data.design import Design
from tvpest._inference.bands import N_DRAWS, DrawnPath, autocorrelation_stretch, roots_of
from tvpest._typing import Floats, Ints
from tvpest.regimes._change_point.kernels.filter import (
    AGE,
    COEF,
    RATE,
    SHAPE,
    WEIGHT,
    Population,
    filter_breaks,
    new_segment,
)
from tvpest.regimes._change_point.kernels.gibbs import to_population
from tvpest.regimes._change_point.model import ChangePointModel

_MOST_POPULATIONS = 32


def change_point_law(
    model: ChangePointModel, fitted: Design, design: Design, smoothed: bool
) -> DrawnPath:
    """A draw picks the date on which its regime began, and then that regime's values.

    With hindsight it does so for the last period, then for the one before that regime, and so on.
    """
    (n, k), rng = design.X.shape, np.random.default_rng(0)
    check_size(n * (k + 1) * (N_DRAWS + 64 * (k + 4)), f"Bands for {n:,} periods")
    y, X = (design.y - design.X @ model.coef) / model.scale, design.X @ model.standardise
    coef, filled = model.smooth(fitted, model.initial_state())[:, :k], fitted.zero_filled()
    stretch = autocorrelation_stretch(filled.X, filled.y - np.einsum("ti,ti->t", filled.X, coef))
    chosen = np.unique(np.linspace(0, len(model.points) - 1, _MOST_POPULATIONS).astype(int))
    n_each, paths = N_DRAWS // len(chosen), []
    for i in chosen:
        population = to_population(model.points[i], float(model.probabilities[i]))
        segments = _segments_by_period(y, X, population, model.initial_state()[0])
        reach = segments[:, :, WEIGHT].cumsum(axis=1)
        # One stream for each period, so that later rows leave earlier draws as they were.
        seeds = rng.spawn(3)
        uniform = seeds[0].random((n, n_each, 1)) * reach[:, -1:, None]
        picks = np.count_nonzero(reach[:, None] < uniform, axis=2)
        used, places = np.unique(
            np.arange(n)[:, None] * reach.shape[1] + picks, return_inverse=True
        )
        own, places = segments.reshape(-1, segments.shape[2])[used], places.reshape(picks.shape)
        roots = roots_of(own[:, COEF + k :].reshape(-1, k, k))
        sigma = np.sqrt(own[places, RATE] / seeds[1].standard_gamma(own[places, SHAPE]))[..., None]
        shocks = np.einsum("tdij,tdj->tdi", roots[places], seeds[2].normal(size=(n, n_each, k)))
        to_user = model.scale * model.standardise.T
        values = model.coef + own[places, COEF : COEF + k] @ to_user
        values = np.dstack([values + sigma * shocks @ to_user * stretch, model.scale * sigma])
        if smoothed:
            values = values[_regime_ends(own[places, AGE].astype(np.int64)), np.arange(n_each)]
        paths.append(values.swapaxes(0, 1))
    return DrawnPath(np.concatenate(paths))


def _segments_by_period(y: Floats, X: Floats, population: Population, segments: Floats) -> Floats:
    """Before the first complete row, a regime is as the population has it."""
    history = np.empty((len(y), *segments.shape))
    for t in range(len(y)):
        history[t] = segments = filter_breaks(
            y[t : t + 1], X[t : t + 1], population, segments, False
        ).segments
        if not segments[0, WEIGHT]:
            history[t, 0] = new_segment(population)
            history[t, 0, [WEIGHT, AGE]] = 1, t
    return history


def _regime_ends(ages: Ints) -> Ints:
    """Periods × draws: the last period of each one's regime, given the `ages` if it ended there."""
    ends, draws = np.empty(ages.shape, dtype=np.int64), np.arange(ages.shape[1])
    end = np.full(len(draws), len(ages) - 1)
    for t in range(len(ages) - 1, -1, -1):
        ends[t] = end = np.where(t < end - ages[end, draws], t, end)
    return ends
