"""The base class, through an estimator small enough to work out by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.helpers import assert_close
from tvpest import GaMMRegressor, LinearIV
from tvpest._base.model import FilterPass, RegressionModel
from tvpest._base.predictive.linear import LinearFuture
from tvpest._base.regressor import FilterRegressor


@dataclass(frozen=True)
class Level(RegressionModel):
    """The latest outcome, and with hindsight it is interpolated."""

    start: float

    def initial_state(self):
        return self.start

    def filter(self, design, level):
        levels = pd.DataFrame([level, *design.y]).ffill().to_numpy()
        zeros = np.zeros(len(design.y))
        return FilterPass(levels[1:], levels[:-1], zeros, zeros, levels[-1, 0])

    def smooth(self, design, level):
        return pd.DataFrame([level, *design.y]).interpolate().to_numpy()[1:]

    def predictive(self, design, level, mean):
        return LinearFuture(mean, 1.0)


class LastValue(FilterRegressor):
    _model: Level

    def _check_params(self):
        pass

    def _estimate(self, design, previous):
        self._set_estimates(["start"], design.y[:1], np.ones((1, 1)))
        self.converged_, self.n_iter_ = True, 1
        return Level(design.y[0])


def quarterly(**values):
    return pd.Series(values.values(), pd.PeriodIndex([f"2000{q}" for q in values], freq="Q"))


def test_smooth_places_rows_as_filter_does():
    model = LastValue().fit(quarterly(Q1=1.0, Q2=3.0))
    later = quarterly(Q4=7.0, Q3=np.nan)
    assert_close(model.filter(later)["intercept"], [7, 3])
    assert_close(model.smooth(later)["intercept"], [7, 5])
    assert_close(model.smooth(later, resume=False)["intercept"], [7, 4])
    assert_close(model.update(later).smooth()["intercept"], [1, 3, 7, 5])
    assert_close(model.fitted_values_, [1, 1, 3, 3])
    assert model.intercept_ == 7
    assert not hasattr(LinearIV(), "smooth")


def test_many_updates_keep_few_blocks():
    model = LastValue().fit(np.arange(3.0))
    for value in range(3, 300):
        model.update([value])
    assert_close(model.filter()["intercept"], np.arange(300))
    assert len(model._sample.blocks) <= 10


def test_a_users_subclass_may_pass_its_keywords_on():
    class Tagged(GaMMRegressor):
        def __init__(self, tag="a", **options):
            super().__init__(**options)
            self.tag = tag

        def get_params(self, deep=True):
            return super().get_params(deep) | {"random_walk": self.random_walk}

    y = np.random.default_rng(0).standard_normal(80).cumsum()
    expected = GaMMRegressor(random_walk=True).fit(y).params_
    assert_close(Tagged(random_walk=True).fit(y).params_, expected)
