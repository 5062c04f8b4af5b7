"""The papers' simulation designs."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from tvpest._checks import check_integer, check_size, is_integer, is_number
from tvpest._parallel import make_generator
from tvpest._typing import Data, Floats, Seed


def make_iv_score(design: int = 1, n_periods: int = 1000, *, random_state: Seed = None) -> Bunch:
    """A design from section 5 of Blasques and Stegehuis (2024).

    In design 1, y = βx − 4u + η and x = z + u, where u has variance 5 and η variance 1. The
    instrument z is an AR(1) with coefficient 0.2 and variance 1. The slope β is an AR(1) with
    mean 2, coefficient 0.95 and shocks of variance 0.1. The other designs change one thing:

    2. β jumps from −1 to 1 halfway.
    3. β is a random walk from zero.
    4. The instrument is invalid: 0.2u is added to its shock.
    5. η has variance 25.
    6. One η in a hundred is an outlier near ±50.

    The paper prints 5 as the standard deviation of u, but its results need that variance. It
    also gives design 3 a drift of 1, which is left out.

    Parameters
    ----------
    design : int, default=1
    n_periods : int, default=1000
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``, a frame with the columns ``x`` and ``z``; ``y``; and ``path``, a frame with the
        true coefficient of ``x``.
    """
    if not is_integer(design) or not 1 <= design <= 6:
        raise ValueError(f"design must be an integer from 1 to 6; got {design!r}.")
    rng = sample_generator(n_periods, random_state)
    drift, shock, u, noise = rng.standard_normal((4, n_periods))
    u *= np.sqrt(5)
    z = autoregression(np.sqrt(0.96) * shock + 0.2 * u * (design == 4), 0.2)
    if design == 2:
        slope = np.where(np.arange(n_periods) < n_periods // 2, -1.0, 1.0)
    elif design == 3:
        slope = np.cumsum(np.sqrt(0.1) * drift)
    else:
        slope = 2 + autoregression(np.sqrt(0.1) * drift, 0.95)
    if design == 5:
        noise *= 5
    if design == 6:
        outliers = rng.choice([-1, 1], n_periods) * rng.normal(50, 5, n_periods)
        noise = np.where(rng.random(n_periods) < 0.01, outliers, noise)
    x = z + u
    return _bunch(x, z, slope * x - 4 * u + noise, {"x": slope})


def make_gamm_regression(
    n_periods: int = 1000,
    *,
    first_stage_variance: float = 0.5,
    state_variance: float = 0.01,
    random_state: Seed = None,
) -> Bunch:
    """The design of Appendix B in Creal, Koopman, Lucas and Zamojski (2018).

    Here y = β₀ + β₁x + ε and x = 0.5z + εₓ, where z and ε are standard normal, and ε has a
    covariance of 0.5 with εₓ. Both coefficients are AR(1) with mean 0 and coefficient 0.98.

    Parameters
    ----------
    n_periods : int, default=1000
    first_stage_variance : float, default=0.5
        Of εₓ; at least 0.25. The paper has 0.5 and 4, and the smaller is more endogenous.
    state_variance : float, default=0.01
        Of the coefficients' shocks. The paper has 0.01, 0.25 and 0.75.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``, a frame with the columns ``x`` and ``z``; ``y``; and ``path``, a frame with the
        true ``intercept`` and coefficient of ``x``.
    """
    for name, value, least in [
        ("first_stage_variance", first_stage_variance, 0.25),
        ("state_variance", state_variance, 0),
    ]:
        if not is_number(value) or not least <= value < np.inf:
            raise ValueError(f"{name} must be a number of at least {least}; got {value!r}.")
    z, error, own, *shocks = sample_generator(n_periods, random_state).standard_normal(
        (5, n_periods)
    )
    x = 0.5 * z + 0.5 * error + np.sqrt(first_stage_variance - 0.25) * own
    intercept, slope = (autoregression(np.sqrt(state_variance) * s, 0.98) for s in shocks)
    return _bunch(x, z, intercept + slope * x + error, {"intercept": intercept, "x": slope})


def make_markov_switching(
    design: int = 1, n_periods: int = 500, *, random_state: Seed = None
) -> Bunch:
    """One of the four cases of Table 1.1 in Hwu (2018).

    Regime 0 has mean −0.5, standard deviation 2 and probability 0.9 of staying. Regime 1 has 1,
    1 and 0.95. The chain starts from its stationary distribution. The errors have mean zero and
    variance one, and their shape is:

    1. Normal.
    2. Student's t with 5 degrees of freedom.
    3. The log of a squared normal, which is skewed to the left.
    4. Three normals with weights 0.5, 0.3 and 0.2, means 0.72, 0 and −1.8, and variances 0.025,
       0.2 and 0.1. As printed, this has variance 0.9997.

    Parameters
    ----------
    design : int, default=1
    n_periods : int, default=500
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``, which is None; ``y``; and ``path``, a frame of the true ``regime_0`` and
        ``regime_1`` (1 while it lasts), ``intercept`` and ``sigma``.
    """
    if not is_integer(design) or not 1 <= design <= 4:
        raise ValueError(f"design must be an integer from 1 to 4; got {design!r}.")
    rng = sample_generator(n_periods, random_state)
    # Spells alternate, and their lengths are geometric.
    spells = (int(rng.random() < 2 / 3) + np.arange(n_periods)) % 2
    ends = rng.geometric(np.array([0.1, 0.05])[spells]).cumsum()
    regime = spells[ends.searchsorted(np.arange(n_periods), side="right")]
    errors = rng.standard_normal(n_periods)
    if design == 2:
        errors = rng.standard_t(5, n_periods) * np.sqrt(3 / 5)
    elif design == 3:
        errors = (np.log(2 * errors**2) + np.euler_gamma) / (np.pi / np.sqrt(2))
    elif design == 4:
        label = rng.choice(3, n_periods, p=[0.5, 0.3, 0.2])
        errors = np.array([0.72, 0, -1.8])[label] + np.sqrt([0.025, 0.2, 0.1])[label] * errors
    intercept, sigma = 1.5 * regime - 0.5, 2.0 - regime
    path = {
        "regime_0": 1.0 - regime,
        "regime_1": 1.0 * regime,
        "intercept": intercept,
        "sigma": sigma,
    }
    return Bunch(X=None, y=pd.Series(intercept + sigma * errors, name="y"), path=pd.DataFrame(path))


def make_control_function(
    design: int = 1,
    n_periods: int = 200,
    *,
    slope: float = 1.0,
    control: float | None = None,
    control_persistence: float | None = None,
    first_stage: float | None = None,
    volatility: Data = None,
    random_state: Seed = None,
) -> Bunch:
    """One of the two designs of section 3.5 in Hwu (2018).

    Here y = slope × x + u and x = first_stage × z + volatility × e, where z, e and w are
    independent standard normals.

    1. u = control × e + √(1 − control²) w, so that `control` is the correlation ρ.
    2. u[t] = (control + control_persistence × u[t−1] e[t−1]) e[t] + w[t].

    Parameters
    ----------
    design : int, default=1
    n_periods : int, default=200
    slope : float, default=1.0
    control : float, optional
        The default is 0.9 in design 1, and 0.5 in design 2.
    control_persistence : float, optional
        For design 2, where the default is 0.1.
    first_stage : float, optional
        The default, 0.01 / √n_periods, leaves the instrument all but irrelevant.
    volatility : float or array-like of shape (n_periods,), optional
        A standard deviation. By default it falls in a line from 5.1 to 0.1. The paper prints
        that line as the variance, but its results need the standard deviation.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    sklearn.utils.Bunch
        ``X``, a frame with the columns ``x`` and ``z``; ``y``; and ``path``, a frame with the
        true coefficient of ``x``, ``volatility[x]`` and ``control[x]``, the multiplier of e.
    """
    check_integer("design", design, 1, 2)
    z, shock, noise = sample_generator(n_periods, random_state).standard_normal((3, n_periods))
    if design == 1 and control_persistence is not None:
        raise ValueError("control_persistence belongs to design 2.")
    control = (0.9 if design == 1 else 0.5) if control is None else control
    persistence = 0.1 * (design == 2) if control_persistence is None else control_persistence
    first_stage = 0.01 / np.sqrt(n_periods) if first_stage is None else first_stage
    for name, value, most in [
        ("slope", slope, 1e100),
        ("control", control, 1 if design == 1 else 1e100),
        ("control_persistence", persistence, 1),
        ("first_stage", first_stage, 1e100),
    ]:
        if not is_number(value) or not abs(value) <= most:
            raise ValueError(f"{name} must be a number within ±{most:g}; got {value!r}.")
    sd = _volatility_path(volatility, n_periods)

    loading = np.full(n_periods, float(control))
    if design == 1:
        noise *= np.sqrt(1 - control**2)
    else:
        for t in range(n_periods - 1):
            loading[t + 1] += persistence * (loading[t] * shock[t] + noise[t]) * shock[t]
    x = first_stage * z + sd * shock
    path = {"x": np.full(n_periods, float(slope)), "volatility[x]": sd, "control[x]": loading}
    return _bunch(x, z, slope * x + loading * shock + noise, path)


def sample_generator(n_periods: int, random_state: Seed) -> np.random.Generator:
    check_integer("n_periods", n_periods, 1)
    check_size(5 * n_periods, f"n_periods={n_periods}")
    return make_generator(random_state)


def _volatility_path(volatility: Data, n_periods: int) -> Floats:
    if volatility is None:
        return 0.1 + 5 * np.arange(n_periods)[::-1] / n_periods
    sd = np.asarray(volatility)
    is_path = sd.dtype.kind in "iuf" and sd.shape in ((), (n_periods,))
    if not is_path or not ((sd > 0) & (sd < np.inf)).all():
        raise ValueError(f"volatility must be one positive number, or {n_periods} of them.")
    return sd * np.ones(n_periods)


def autoregression(shocks: Floats, coefficient: float) -> Floats:
    """Started from its stationary distribution."""
    from scipy.signal import lfilter  # slow to import, and needed only here

    first = shocks[0] / np.sqrt(1 - coefficient**2)
    return lfilter([1.0], [1.0, -coefficient], np.append(first, shocks[1:]))


def _bunch(x: Floats, z: Floats, y: Floats, path: dict[str, Floats]) -> Bunch:
    return Bunch(
        X=pd.DataFrame({"x": x, "z": z}), y=pd.Series(y, name="y"), path=pd.DataFrame(path)
    )
