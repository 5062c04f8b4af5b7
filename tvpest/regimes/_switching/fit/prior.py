"""The prior of the Bayesian Markov-switching model, from users' settings and the data's scale."""

import numpy as np

from tvpest._checks import check_flag
from tvpest._data.design import Design
from tvpest._inference.priors import Settings
from tvpest._typing import Floats
from tvpest.regimes._pooled import Pooled
from tvpest.regimes._switching.fit.likelihood import LEAST_DF
from tvpest.regimes._switching.fit.pilot import Pilot
from tvpest.regimes._switching.kernels.gibbs_model import GibbsModel, Lags, Means, Scales, Shape
from tvpest.regimes._switching.kernels.regression import ERA, REGIME, VOLATILITY, Series
from tvpest.regimes._switching.model.specification import Specification, usable_rows

KEYS = (
    "mean",
    "gap",
    "mean_shift",
    "gap_shift",
    "narrowing",
    "coef",
    "ar",
    "variance",
    "variance_ratio",
    "log_variance_ratio",
    "transition",
    "volatility_transition",
    "era_transition",
    "min_stay",
    "df",
    "concentration",
    "component_spread",
    "order_by",
)
#: One prior may serve all three error distributions, so these need not be used.
SHAPE_KEYS = ("df", "concentration", "component_spread")


def build_model(
    design: Design,
    spec: Specification,
    names: list[str],
    settings: Settings,
    pilot: Pilot,
    order: int | str | None,
) -> GibbsModel:
    filled, n_lags = design.zero_filled(), spec.ar_order
    series = Series(
        filled.y, np.ascontiguousarray(filled.X.T), usable_rows(design.observed, n_lags)
    )
    n_ar = n_lags * (spec.n_regimes if spec.switching_ar else 1)
    ar = settings.normal("ar", 0.0, 0.5, n_lags) if n_lags else [np.zeros(0)] * 2
    counts = (
        _transition_counts(settings, "transition", spec.n_regimes),
        _transition_counts(settings, "volatility_transition", spec.n_volatilities),
        _era_counts(settings, spec.n_breaks, len(design.y)),
    )
    return GibbsModel(
        series=series,
        states=(
            spec.states(REGIME),
            spec.states(VOLATILITY),
            spec.states(ERA),
            spec.states(REGIME, ERA),
        ),
        counts=counts,
        most_leaving=1 - settings.number("min_stay", 0.5, least=0, below=1),
        means=_means(spec, names, settings, pilot.pooled, order),
        lags=Lags(spec.ar_slots, np.resize(ar[0], n_ar), np.resize(ar[1], n_ar), order == "ar"),
        scales=_scales(spec, settings, pilot, order),
        shape=_shape(spec, settings),
    )


def _transition_counts(settings: Settings, key: str, n_states: int) -> Floats:
    if n_states == 1:
        return np.ones((1, 1))
    stay, leave = settings.positive(key, (9.0, 1.0), n_states)
    if n_states == 2 and np.allclose([stay.sum(), leave.sum()], 1) and np.ptp(stay):
        raise ValueError(
            f"prior[{key!r}] looks like a transition matrix. It takes a pair of beta parameters, "
            "for staying and for leaving: (9, 1) makes the probability of staying 0.9 on average."
        )
    return np.where(np.eye(n_states, dtype=bool), stay[:, None], leave[:, None] / (n_states - 1))


def _era_counts(settings: Settings, n_breaks: int, n_periods: int) -> Floats:
    if not n_breaks:
        return np.ones((1, 1))
    stay, leave = settings.positive("era_transition", (n_periods / (n_breaks + 1), 1), n_breaks)
    return np.diag(np.append(stay, 1.0)) + np.diag(leave, 1)


def _scales(
    spec: Specification, settings: Settings, pilot: Pilot, order: int | str | None
) -> Scales:
    # The mixture's defaults give it the pilot's variance on average, in components a fifth as wide.
    shape, share = (2.0, 0.2) if spec.distribution == "dpm" else (1.0, 0.25)
    variance = settings.gamma("variance", shape, share * pilot.variance)
    if spec.distribution == "dpm" and variance[0] <= 1:
        raise ValueError(
            "Under distribution='dpm', prior['variance'] needs a shape above 1. Components that "
            "hold no rows follow the prior, and the errors' variance would have no mean."
        )
    scales = Scales(spec.scale_slots, variance, (1.0, 1.0), log_ratio_sd=0.0, least_ratio=1.0)
    if spec.n_volatilities > 1:
        return scales._replace(ratio=settings.gamma("variance_ratio", 1.0, 2.0))
    if spec.switching_scale:
        # Without a floor, a constant stretch would draw one regime's variance to zero.
        return scales._replace(
            log_ratio_sd=settings.number("log_variance_ratio", 2.0),
            least_ratio=1.0 if order == "sigma" else float(pilot.least_ratio),
        )
    return scales


def _shape(spec: Specification, settings: Settings) -> Shape:
    shape = Shape(df=(1.0, 1.0), least_df=LEAST_DF, concentration=(1.0, 1.0), spread=1.0)
    if spec.distribution == "t":
        return shape._replace(df=settings.gamma("df", 2.0, 0.1))
    if spec.distribution == "dpm":
        return shape._replace(
            concentration=settings.gamma("concentration", 1.0, 2.0),
            spread=settings.number("component_spread", 4.0),
        )
    return shape


class _Terms:
    """Linear functions of independent standard normals. The last entry is the constant."""

    def __init__(self, most: int) -> None:
        self.size, self.count = most + 1, 0

    def new(self, mean: Floats, sd: Floats) -> Floats:
        """Independent normals, with a last axis for the function."""
        mean, sd = np.broadcast_arrays(mean, sd)
        terms = np.zeros((mean.size, self.size))
        terms[np.arange(mean.size), self.count + np.arange(mean.size)] = sd.ravel()
        terms[:, -1] = mean.ravel()
        self.count += mean.size
        return terms.reshape(*mean.shape, self.size)


def _means(
    spec: Specification,
    names: list[str],
    settings: Settings,
    pooled: Pooled,
    order: int | str | None,
) -> Means:
    n_regimes, _, n_eras = spec.sizes
    terms = _Terms(n_eras * n_regimes * spec.n_coef)
    coef, limits = np.zeros((n_eras, n_regimes, spec.n_coef, terms.size)), []

    if slopes := [i for i in pooled.order if i >= spec.intercept]:
        given, widths = slice(int(spec.intercept), None), pooled.coef_widths
        mean, sd = settings.normal("coef", pooled.coef[given], widths[given], names[given])
    for i in slopes:
        copies = np.ones(n_regimes if i in spec.switching else 1)
        own = terms.new(mean[i - spec.intercept] * copies, sd[i - spec.intercept] * pooled.signs[i])
        coef[:, :, i] = own
        if order == i:
            limits += list(np.diff(own, axis=0) * pooled.signs[i])
    if spec.intercept:
        levels, level_limits = _levels(spec, settings, pooled, terms, order == "mean")
        explained = pooled.means @ coef
        coef[:, :, 0] = levels - (explained if spec.switching_intercept else explained[:, -1:])
        limits += level_limits
    rows = np.reshape(limits, (-1, terms.size))
    parts = coef[..., -1], coef[..., : terms.count], rows[:, : terms.count], rows[:, -1]
    return Means(*map(np.ascontiguousarray, parts))


def _levels(
    spec: Specification, settings: Settings, pooled: Pooled, terms: _Terms, ordered: bool
) -> tuple[Floats, list[Floats]]:
    """Eras × regimes: the means at the average regressors, as in Hwu's equations 1.44 and 1.45.

    The highest regime has a mean, and each other lies a gap below the next. Breaks shift both.
    """
    spread, n_breaks = pooled.y_spread, spec.n_breaks
    n_gaps = (spec.n_regimes - 1) * spec.switching_intercept
    top = np.tile(terms.new(*settings.normal("mean", pooled.y_mean, 2 * spread)), (n_breaks + 1, 1))
    gaps = np.zeros((n_breaks + 1, spec.n_regimes - 1, terms.size))
    if n_gaps:
        gaps += terms.new(*settings.normal("gap", spread * ordered, spread, n_gaps))
    narrowing = False
    if n_breaks:
        top[1:] += terms.new(*settings.normal("mean_shift", 0.0, spread / 2, n_breaks))
        if n_gaps:
            mean, sd = settings.normal("gap_shift", 0.0, spread / 2, n_breaks)
            gaps[1:] += terms.new(np.outer(mean, np.ones(n_gaps)), sd[:, None])
        check_flag("prior['narrowing']", narrowing := settings.value("narrowing", False))

    limits = []
    if narrowing:
        limits += [
            *-np.diff(top, axis=0),
            *-np.diff(gaps[:, :n_gaps], axis=0).reshape(-1, terms.size),
        ]
    if ordered:  # gaps that narrow are all positive if the last ones are
        limits += list(gaps[-1 if narrowing else slice(None)].reshape(-1, terms.size))
    below = np.cumsum(gaps[:, ::-1], axis=1)[:, ::-1]
    return top[:, None] - np.pad(below, [(0, 0), (0, 1), (0, 0)]), limits
