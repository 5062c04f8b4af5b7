"""The peaks of `UCInflation`'s likelihood as a table, and what the rivals say in words."""

import numpy as np
import pandas as pd

from tvpest._kernels.kim import kim_filter
from tvpest._kernels.uc_model import RHO
from tvpest._typing import Floats
from tvpest.statespace._uc_beliefs import COLUMNS, System
from tvpest.statespace._uc_likelihood import Likelihood, Peak
from tvpest.statespace._uc_parameters import NAMES, VERDICTS, present, units

#: A peak is a rival unless its log likelihood is this far below that of the reported one.
_CLOSE = 3.0


def list_peaks(peaks: list[Peak], model: int, scale: float, n_obs: int) -> pd.DataFrame:
    heights = [peak.log_likelihood - n_obs * np.log(scale) for peak in peaks]
    flags = np.array([(peak.converged, peak.collapsed, peak.is_interior) for peak in peaks])
    params = (np.array([peak.params for peak in peaks]) * units(scale))[:, present(model)]
    table = pd.DataFrame(dict(enumerate([np.array(heights), *flags.T, *params.T])))
    names = np.array(NAMES)[present(model)].tolist()
    return table.set_axis(pd.Index(VERDICTS + names, dtype=object), axis=1)


def describe_rivals(
    likelihood: Likelihood, peaks: list[Peak], scale: float, prefers_interior: bool
) -> list[str]:
    """Notes on peaks passed over, a single shock, the other sign of rho, and another trend."""
    chosen, notes = peaks[0], []
    gains = {row: peak.log_likelihood - chosen.log_likelihood for row, peak in enumerate(peaks)}
    rivals = [row for row in gains if row and gains[row] > -_CLOSE and peaks[row].is_sound]

    def name(row: int) -> str:
        side = "higher" if gains[row] > 0 else "lower"
        return f"Row {row} of optima_, whose log likelihood is {abs(gains[row]):.2f} {side},"

    if higher := [row for row in rivals if gains[row] > 0]:
        peak = peaks[higher[0]]
        edge = [
            f"{NAMES[k]} = {(peak.params * units(scale))[k]:.4g}"
            for k in np.flatnonzero(peak.at_edge)
        ]
        notes.append(
            f"{name(higher[0])} was passed over as it is on a boundary ({', '.join(edge)}). It is "
            f'the highest of {len(higher)} such, and optimum="highest" reports it.'
        )
    if spikes := sum(gains[row] > 0 and not peaks[row].is_sound for row in gains):
        notes.append(f"{spikes} higher row(s) of optima_ collapsed or did not converge.")
    inside = [row for row in gains if peaks[row].is_interior]
    if inside and inside[0] and prefers_interior:
        notes.append(
            f"{name(inside[0])} is the best interior peak. It was passed over as it is too far "
            "below this one, or below the smaller model."
        )
    if abs(chosen.params[RHO]) > 0.99:
        notes.append(
            "With rho at or near ±1, one shock drives both trend and gap, and the past all but "
            'reveals them. That narrows the bands further: compare fixed_params={"rho": 0}.'
        )
    if opposed := [row for row in rivals if peaks[row].params[RHO] * chosen.params[RHO] < 0]:
        rho = peaks[opposed[0]].params[RHO]
        notes.append(
            f"{name(opposed[0])} has rho = {rho:.2f}, so the data do not settle its sign. See "
            "profile_likelihood()."
        )
    if rivals:
        trend, std = _trend(likelihood, chosen)
        gaps = {row: _trend(likelihood, peaks[row])[0] - trend for row in rivals}
        furthest = max(rivals, key=lambda row: np.mean(gaps[row] ** 2))
        distance, own = np.sqrt(np.mean(gaps[furthest] ** 2)), np.sqrt(np.mean(std**2))
        if distance > own / 2:
            notes.append(
                f"{name(furthest)} has another filtered trend. It differs by "
                f"{scale * distance:.2g} in root mean square, beside a standard deviation of "
                f"{scale * own:.2g}. The bands and standard errors leave that doubt out."
            )
    return notes


def _trend(likelihood: Likelihood, peak: Peak) -> Floats:
    """Its filtered mean and standard deviation."""
    system = System.of(peak.params)
    path = system.path(kim_filter(likelihood.y, *system[1:]).beliefs[1:])
    return path[:, [COLUMNS.index("trend"), COLUMNS.index("trend_std")]].T
