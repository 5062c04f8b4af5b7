"""Simulated inflation, with its true trend."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from tvpest._checks import check_integer, is_number
from tvpest._typing import Floats, Seed
from tvpest.datasets._simulated import sample_generator
from tvpest.statespace._uc_inflation.model.parameters import NAMES, present, read_fixed
from tvpest.statespace._ucsv.sampler import MOST_VOL_OF_VOL

#: Table 2.1 of Hwu (2018): each model's parameters, in the order of their names.
_PUBLISHED = {
    1: [0.979, 0.931, 0.982, 0.954, 0.329, 0.328, 0.175, 0.891],
    2: [0.977, 0.907, 0.989, 0.956, 0.426, 0.496, 0.193, 1.085, -0.694],
    3: [0.985, 0.933, 0.995, 0.978, 0.97, 0.992, 0.5, 0.781, 0.166, 0.437, 0.879, 0.093, -0.883],
    4: [
        *(0.971, 0.872, 0.994, 0.979, 0.99, 0.995),
        *(0.477, 0.778, 0.129, 0.391, 0.868, 0.013, 0.94, 1.172, -0.466, -0.907),
    ],
}
_FIRST_TREND = 2.0


def make_uc_inflation(
    model: int = 4,
    n_periods: int = 228,
    *,
    params: Mapping[str, float] | None = None,
    random_state: Seed = None,
) -> Bunch:
    """A sample from one of the models of `UCInflation`.

    The trend starts at 2, the chains from their stationary distributions, and the gap from that
    of its first regime.

    Parameters
    ----------
    model : {1, 2, 3, 4}, default=4
    n_periods : int, default=228
    params : dict, optional
        Replaces any of the estimates in Table 2.1 of Hwu (2018), which are for quarterly US core
        inflation in per cent a year. A fit's ``params_`` will do.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``, which is None; ``y``; ``params``, a dict; and ``path``, a frame with the true values
        of the columns of ``UCInflation.filter``, except ``trend_std``.
    """
    check_integer("model", model, 1, 4)
    names = [name for name, has in zip(NAMES, present(model), strict=True) if has]
    published = dict(zip(names, _PUBLISHED[model], strict=True))
    read_fixed("params", params, model)  # so that a wrong type is named before it is merged
    values = read_fixed("params", published | dict({} if params is None else params), model)
    h0, h1, q0, q1, phi0, phi1, alpha1, alpha2, alpha3, rho = values[6:].tolist()

    rng = sample_generator(n_periods, random_state)
    s1, s2, s3 = (_chain(stays, rng.random(n_periods)) for stays in values[:6].reshape(3, 2))
    first, second = rng.standard_normal((2, n_periods))
    q, h, phi = q0 + q1 * s1, h0 + h1 * s2, np.where(s3, phi1, phi0)
    steps = q * (rho * first + np.sqrt(1 - rho**2) * second)
    trend, gap = _FIRST_TREND + steps.cumsum() - steps[0], h * first
    gap[0] /= np.sqrt(1 - phi[0] ** 2)
    for t in range(1, n_periods):
        gap[t] += phi[t] * gap[t - 1]
    shift = alpha1 * s1 + alpha2 * s2 + alpha3 * s1 * s2
    path = {
        "trend": trend,
        "gap": gap,
        "shift": shift,
        "trend_volatility": q,
        "gap_volatility": h,
        "persistence": phi,
        "high_trend_volatility": s1,
        "high_gap_volatility": s2,
        "high_persistence": 1.0 * (phi > min(phi0, phi1)),
    }
    return Bunch(
        X=None,
        y=pd.Series(trend + gap + shift, name="y"),
        params={name: float(values[NAMES.index(name)]) for name in names},
        path=pd.DataFrame(path),
    )


def make_ucsv(n_periods: int = 228, *, vol_of_vol: float = 0.2, random_state: Seed = None) -> Bunch:
    """A sample from the model of `UCSV`.

    The trend starts at 2, its volatility at 0.3, and the gap's at 0.5.

    Parameters
    ----------
    n_periods : int, default=228
    vol_of_vol : float, default=0.2
        The standard deviation of the steps in each log variance, from 0 to 2.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``, which is None; ``y``; and ``path``, a frame of the true ``trend``, ``gap``,
        ``trend_volatility`` and ``gap_volatility``.
    """
    if not is_number(vol_of_vol) or not 0 <= vol_of_vol <= MOST_VOL_OF_VOL:
        raise ValueError(
            f"vol_of_vol must be a number from 0 to {MOST_VOL_OF_VOL:g}; got {vol_of_vol!r}."
        )
    rng = sample_generator(n_periods, random_state)
    walks = vol_of_vol * rng.standard_normal((2, n_periods)).cumsum(axis=1)
    q, h = np.array([[0.3], [0.5]]) * np.exp((walks - walks[:, :1]) / 2)
    steps, gap = np.array([q, h]) * rng.standard_normal((2, n_periods))
    trend = _FIRST_TREND + steps.cumsum() - steps[0]
    path = {"trend": trend, "gap": gap, "trend_volatility": q, "gap_volatility": h}
    return Bunch(X=None, y=pd.Series(trend + gap, name="y"), path=pd.DataFrame(path))


def _chain(stays: Floats, uniforms: Floats) -> Floats:
    state = int(uniforms[0] < (1 - stays[0]) / (2 - stays.sum()))
    states = [state]
    for uniform in uniforms[1:]:
        state ^= int(uniform >= stays[state])
        states.append(state)
    return np.array(states, dtype=float)
