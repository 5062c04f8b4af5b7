"""What `GaMM` and `GaMMRegressor` share: their settings, their estimates and their report."""

from itertools import compress

import numpy as np

from tvpest._base.estimator import Report
from tvpest._base.score_driven import ScoreDriven
from tvpest._checks import check_choice, check_flag, is_number
from tvpest._inference.hypotheses import TestResult
from tvpest._storage import stored
from tvpest._typing import Floats
from tvpest.exceptions import IdentificationWarning
from tvpest.gmm._gamm.fit.criteria import Estimate
from tvpest.gmm._gamm.model.layout import Layout, check_order


class GaMMDynamics(ScoreDriven):
    """Its `params_` are the static parameters, and then the entries of a `Layout`."""

    order: tuple[int, int]
    structure: str
    random_walk: bool
    ewma_lambda: float
    method: str
    j_test_: TestResult | None
    _layout = stored(Layout)

    def _check_dynamics(self) -> None:
        check_flag("random_walk", self.random_walk)
        check_order(self.order, self.random_walk)
        check_choice("structure", self.structure, ("scalar", "diagonal"))
        check_choice("method", self.method, ("prediction", "gmm"))
        if not is_number(self.ewma_lambda) or not 0 < self.ewma_lambda <= 1:
            raise ValueError(f"ewma_lambda must be a number in (0, 1]; got {self.ewma_lambda!r}.")

    def _set_layout(self, n_moving: int, n_drivers: int = 0) -> Layout:
        p, q = map(int, self.order)
        is_diagonal = self.structure == "diagonal"
        self._layout = Layout(p, q, n_moving, is_diagonal, bool(self.random_walk), n_drivers)
        return self._layout

    def _set_parameters(
        self,
        estimate: Estimate,
        static: dict[str, float],
        units: Floats,
        moving: list[str],
        drivers: list[str],
        *,
        searched: bool,
    ) -> None:
        """`static` is in the user's units, and `units` turn every other scaled value into those."""
        layout, n_static = self._layout, len(static)
        point = estimate.optimum.point[n_static:]
        names = [*static, *layout.names(moving, drivers)]
        dynamics, slopes = layout.natural(point)
        on_static, on_point = np.hsplit(estimate.influence, [n_static])
        self._set_inference(
            names,
            np.append(list(static.values()), dynamics * units[n_static:]),
            np.hstack([on_static, on_point @ slopes.T]) * units,
            estimate.free,
            self.hac_lags if estimate.lags is None else estimate.lags,
        )
        still = compress(moving, ~layout.unpack(point).moves & searched)
        explained = np.append(estimate.fixed, layout.still(point))
        at_edge = compress(names, ~estimate.free & ~explained)
        self._set_optimum(estimate.optimum, list(still), list(at_edge))

        self.j_test_ = estimate.j_test
        if self.j_test_ and not self.j_test_.df and self.j_test_.statistic > 1e-6:
            self._warn(
                "There are as many conditions as parameters, but no values satisfy them all, so "
                'the standard errors are unreliable. Use method="prediction".',
                IdentificationWarning,
            )
        elif self.j_test_ and self._has_insignificant_gain():
            self._warn(
                "A gain is within two standard errors of zero. If its coefficients are constant, "
                "the persistence is unidentified, and the J test and intervals are unreliable.",
                IdentificationWarning,
            )
        if estimate.n_conditions > max(self.n_obs_ / 10, n_static):
            self._warn(
                f"{estimate.n_conditions} moment conditions are many for {self.n_obs_} rows, so "
                "the estimates may be biased and their intervals too narrow. Use fewer "
                'instruments or moving coefficients, or method="prediction".',
                IdentificationWarning,
            )

    def _has_insignificant_gain(self) -> bool:
        first = len(self.params_) - self._layout.size
        gains = slice(first, first + self._layout.shape[1])
        return bool((self.params_.iloc[gains] < 2 * self.std_errors_.iloc[gains]).any())

    def _with_dynamics(self, report: Report, decay: float, noun: str) -> Report:
        """`noun` is what moves: a coefficient or a parameter."""
        (facts, tests, notes), layout = report, self._layout
        model = [
            f"GaMM({layout.p}, {layout.q})" + " random walk" * layout.random_walk,
            "diagonal" if layout.diagonal else "scalar",
            f"ewma_lambda {decay:g}",
            f"method {'gmm' if self.j_test_ else 'prediction'}",
        ]
        if layout.n_moving:
            shown = "starting value" if layout.random_walk else "long-run mean"
            notes.insert(0, f"A time-varying {noun}'s row shows its {shown}.")
        if not self.j_test_ and self._has_insignificant_gain():
            notes.append(
                f"A gain is within two standard errors of zero. Constant {noun}s often give "
                "a small positive gain, so that is no evidence of movement."
            )
        tests += [self.j_test_] if self.j_test_ else []
        return Report({"Model": ", ".join(model), **facts}, tests, notes)
