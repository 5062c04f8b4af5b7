"""Filtering and forecasting with coefficients that are a known step function of the date."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from tvpest._base.filtering import FilterPass
from tvpest._base.regressor import FilterRegressor
from tvpest._data.design import Design
from tvpest._data.rows import Rows
from tvpest._data.sample import Placement
from tvpest._inference.instruments import LEAST_SCALE
from tvpest._storage import stored
from tvpest._typing import Floats, Ints, State


class Pieces(NamedTuple):
    starts: Ints  #: the first period of each regime but the first
    coef: Floats  #: regimes × columns of `Design.X` × outcomes
    error_cov: Floats  #: regimes × outcomes × outcomes, in multiples of `y_unit`
    y_unit: Floats

    @property
    def sigma(self) -> Floats:
        return np.sqrt(np.einsum("jaa->ja", self.error_cov)) * self.y_unit

    @property
    def table(self) -> Floats:
        """A row per regime: for each outcome in turn, its coefficients and sigma."""
        both = np.concatenate([self.coef, self.sigma[:, None]], axis=1)
        return both.swapaxes(1, 2).reshape(len(both), -1)


class PiecewiseRegressor(FilterRegressor):
    """Its state is the number of periods until each break."""

    _needs_coefficients = False
    _takes_several_outcomes = True
    _pieces = stored(Pieces)

    @property
    def breaks_(self) -> Ints:
        """The number of rows before each break."""
        check_is_fitted(self)
        return self._rows_before(self._pieces.starts)

    @property
    def break_dates_(self) -> pd.Index:
        """The last date of each old regime."""
        return self._last_dates(self.breaks_)

    def _rows_before(self, periods: Ints) -> Ints:
        return np.sort(self._sample.fitted_rows()[1]).searchsorted(periods)

    def _last_dates(self, rows_before: Ints) -> pd.Index:
        rows, periods = self._sample.fitted_rows()
        return rows.names[np.argsort(periods)[rows_before - 1]]

    def _set_pieces(self, pieces: Pieces) -> None:
        self._pieces, roles = pieces, self._roles
        outcomes = slice(None) if roles.outcomes else 0
        intercept = pieces.coef[:, 0].copy() if roles.intercept else 0 * pieces.sigma
        self.regime_intercept_ = intercept[:, outcomes]
        self.regime_coef_ = (
            pieces.coef[:, int(roles.intercept) :].swapaxes(1, 2)[:, outcomes].copy()
        )
        self.regime_sigma_ = pieces.sigma[:, outcomes]

    def _window(self, design: Design) -> Design:
        """All of it, so that the breaks' periods are those of the sample."""
        return design

    def _path_names(self) -> list[str]:
        return self._roles.for_each_outcome([*self._roles.coef_names, "sigma"])

    def _initial_state(self) -> State:
        return {"waits": self._pieces.starts}

    def _place(
        self, rows: Rows, resume: bool | str = "auto", *, scoring: bool = False
    ) -> Placement:
        """Dated rows within the sample get the regimes of their dates."""
        placement, sample = super()._place(rows, resume, scoring=scoring), self._sample
        if placement.resumes or resume != "auto" or rows.dates is None or not sample.is_dated:
            return placement
        dates, steps = sample.calendar.conform(rows.dates), placement.steps
        ends = sample.calendar.conform(self.break_dates_) if self.breaks_.size else []
        waits = [steps[dates > end].min(initial=steps.max() + 1) for end in ends]
        return placement._replace(start={"waits": np.array(waits, dtype=np.int64)})

    def _filter(self, design: Design, state: State) -> FilterPass:
        pieces, n = self._pieces, len(design.y)
        regimes = state["waits"].searchsorted(np.arange(n), "right")
        coef = pieces.coef[regimes]
        errors = design.y.reshape(n, -1) - np.einsum("ti,tia->ta", design.X, coef)
        variances, axes = np.linalg.eigh(pieces.error_cov)
        variances = np.maximum(variances, LEAST_SCALE**2)
        squares = np.einsum("ta,tab->tb", errors / pieces.y_unit, axes[regimes]) ** 2
        terms = np.log(2 * np.pi * variances)[regimes] + squares / variances[regimes]
        log_density = -0.5 * terms.sum(axis=1) - np.log(pieces.y_unit).sum()
        coef = coef if self._roles.outcomes else coef[:, :, 0]
        after = {"waits": state["waits"] - n}
        return FilterPass(pieces.table[regimes], coef, np.zeros(design.y.shape), log_density, after)

    def _smooth(self, design: Design, state: State) -> Floats:
        """The dates already use the whole sample."""
        return self._filter(design, state).path

    def _forecast_bounds(self, design: Design, mean: Floats, level: float) -> tuple[Floats, Floats]:
        margin = special.ndtri((1 + level) / 2) * self._pieces.sigma[-1]
        return mean - margin, mean + margin
