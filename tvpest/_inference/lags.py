"""Bootstrap samples whose lags are those of their own outcomes and endogenous regressors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvpest._data.design import Design
from tvpest._inference.instruments import Units
from tvpest._kernels.lags import carry_forward
from tvpest._typing import Floats, Ints

_MOST_ROUNDS, _TOLERANCE, _EXPLOSIVE = 30, 1e-8, 1e6


class LagLinks(NamedTuple):
    links: Ints  #: as `Roles.lag_links` gives them
    units: Units | None = None  #: by which the design was divided

    def regenerate(
        self,
        design: Design,
        draw: Callable[[Design], tuple[Design, Floats]],
        first_stage: Floats | None = None,
    ) -> Design:
        """`draw` gives a sample for some lags, always from the same shocks, and its coefficients.

        Given those coefficients by period, the lags follow by recursion. A filter's coefficients
        depend on the lags in turn, so the two alternate. A sample that explodes keeps its old lags.
        """
        fixed, coef = draw(design)
        if not len(self.links):
            return fixed
        (k, m), drawn, original = (design.X.shape[1], design.Z.shape[1]), fixed, _join(design)
        links, ratios, effects = self._table(design, first_stage)
        for _ in range(_MOST_ROUNDS):
            values = _join(drawn)
            carry_forward(values, original, design.observed, links, ratios, effects, coef)
            size = np.abs(original[design.observed, -1]).max()
            if not np.abs(values[design.observed, -1]).max() < _EXPLOSIVE * size:
                return fixed
            change = np.abs(values[:, -1] - drawn.y)[design.observed].max()
            X, Z, y = (part.copy() for part in np.split(values, [k, k + m], axis=1))
            settled = design._replace(y=y[:, 0], X=X, Z=Z)
            if change <= _TOLERANCE * size:
                break
            drawn, coef = draw(settled)
        return settled

    def _table(self, design: Design, first_stage: Floats | None) -> tuple[Ints, Floats, Floats]:
        k, m = design.X.shape[1], design.Z.shape[1]
        units = np.ones(k + m + 1)
        if self.units is not None:
            units = np.concatenate([self.units.X, self.units.Z[:m], [self.units.y]])
        links, effects = [], []
        for x, z, source, lag in self.links:
            if x >= 0:
                links.append((x, source, lag))
                effects.append(np.eye(k)[x])
            if z >= 0:
                links.append((k + z, source, lag))
                effects.append(np.zeros(k))
                if first_stage is not None:
                    effects[-1][design.endog] = first_stage[z]
        table = np.array(links, dtype=np.int64)
        return table, units[table[:, 1]] / units[table[:, 0]], np.array(effects)


def _join(design: Design) -> Floats:
    return np.ascontiguousarray(np.column_stack([design.X, design.Z, design.y]))
