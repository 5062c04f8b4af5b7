"""The distribution of a score-driven regression's path."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvpest._base.bands import Banded
from tvpest._base.drifting import moving_names
from tvpest._base.score_driven import ScoreDrivenModel
from tvpest._checks import quote, warn
from tvpest._data.design import Design
from tvpest._inference.bands import NormalPath
from tvpest._inference.covariance import principal_axes
from tvpest._inference.differencing import Lagged
from tvpest._inference.instruments import projected, regress
from tvpest._inference.tracking import changes_in, parameter_covariance
from tvpest._typing import Floats
from tvpest.exceptions import MisspecificationWarning

#: In standard errors.
_MOST_BIAS = 1.5


def score_driven_law(
    estimator: Any, design: Design, smoothed: bool, tracking_error: bool = True
) -> Banded:
    """Normal, with the variance that `cov_params_` gives the path.

    The `tracking_error` adds that of the truth around the path, and the square of its bias.
    """
    model: ScoreDrivenModel = estimator._model
    roles, units, k = estimator._roles, model.units.coef, len(model.mean)
    moving, controls = (
        moving_names(roles, model.moving),
        [f"control[{n}]" for n in roles.endog_names],
    )

    def path(changes: pd.Series | None = None) -> Floats:
        other = model
        if changes is not None:
            other = replace(
                model,
                mean=model.mean + changes[roles.coef_names].to_numpy() / units,
                control=model.control
                + [changes.get(n, 0.0) for n in controls] / units[design.endog],
                gain=model.gain + _scaled_gains(estimator, changes, moving),
                persistence=model.persistence
                + changes_in("persistence", changes, moving, len(model.persistence)),
            )
        start = other.initial_state()
        return (other.smooth(design, start) if smoothed else other.filter(design, start).path)[
            :, :k
        ]

    cov = parameter_covariance(path, estimator.cov_params_, mean := path())
    if tracking_error:
        cov += np.outer(bias := _bias(model, estimator._fitted_design()), bias)
        _warn_of_bias(estimator, bias)
        n_fitted = int(estimator._sample.fitted_rows()[1].max()) + 1
        own = model.track(design, model.initial_state(), n_fitted).covariance(smoothed)
        columns = np.array([j for j in model.moving if j < k], dtype=int)
        own = own[:, : len(columns), : len(columns)] * np.outer(units[columns], units[columns])
        cov[:, columns[:, None], columns] += own
    return Banded(NormalPath(mean, cov), roles.coef_names)


def _bias(model: ScoreDrivenModel, fitted: Design) -> Floats:
    """What two-stage least squares finds in the errors around the smoothed path.

    The means can be off by more than their standard errors, as when a coefficient moves together
    with the first stage or the volatility.
    """
    path = model.smooth(fitted, model.initial_state())[:, : len(model.mean)] / model.units.coef
    rows = Lagged(model.prepare(fitted)[0], model.first_stage, len(model.serial.ar), None)
    design = rows.differenced(model.serial)
    errors, instruments = (
        design.y - np.einsum("ti,ti->t", design.X, path),
        projected(design, model.first_stage),
    )
    instruments = instruments @ principal_axes(instruments)
    return regress(instruments.T @ design.X, errors @ instruments) * model.units.coef


def _warn_of_bias(estimator: Any, bias: Floats) -> None:
    """The path absorbs part of a constant slope's bias, so even the wider band can miss it."""
    roles, moving = estimator._roles, estimator._model.moving
    ratios = np.abs(bias) / estimator.std_errors_[roles.coef_names].to_numpy()
    slopes = [j for j in range(roles.intercept, len(bias)) if j not in moving]
    if moving and (biased := [j for j in slopes if ratios[j] > _MOST_BIAS]):
        warn(
            f"Along the smoothed path, the constant coefficient of {quote(roles.names_of(biased))} "
            "seems biased, as a lag of y is when it stands in for movement. The bands are wider "
            "for that, and may still miss. Compare MuellerPetalasRegression or TVPRegression.",
            MisspecificationWarning,
        )


def _scaled_gains(estimator: Any, changes: pd.Series, moving: list[str]) -> Floats:
    """A gain's unit is the estimator's own, so it is read off the fitted one."""
    gain = estimator._model.gain
    fitted, change = (
        changes_in("gain", s, moving, len(gain)) for s in (estimator.params_, changes)
    )
    return change * np.divide(gain, fitted, out=np.zeros(gain.shape), where=fitted != 0)
