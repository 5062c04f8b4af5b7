"""The fitted linear model."""

from dataclasses import dataclass

from tvpest._base.model import FilterPass, RegressionModel
from tvpest._base.predictive.future import Future
from tvpest._data.design import Design
from tvpest._inference.instruments import controls
from tvpest._typing import Floats
from tvpest.iv._constant import ConstantEquation


@dataclass(frozen=True, eq=False)
class LinearIVModel(RegressionModel[None]):
    """Nothing moves, so it has no state."""

    equation: ConstantEquation

    def initial_state(self) -> None:
        return None

    def filter(self, design: Design, state: None) -> FilterPass:
        equation, design = self.equation, self.equation.units.divide(design)
        control = controls(design, equation.first_stage) @ equation.control
        return equation.label(design, control, [], None)

    def predictive(self, design: Design, state: None, mean: Floats) -> Future:
        return self.equation.predictive(mean)
