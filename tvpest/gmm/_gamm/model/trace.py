"""What GaMM's estimators need to know of a model, whether or not it is linear."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tvpest._inference.optimize import Box
from tvpest._kernels.dynamics import respond
from tvpest._typing import Floats
from tvpest.gmm._gamm.model.layout import Dynamics, Layout


@dataclass
class Trace:
    """One run of a filter. The two histories reach back before the first row."""

    dynamics: Dynamics
    errors: Floats  #: periods × errors
    deviations: Floats  #: runs on to the period after the last row
    steps: Floats
    driver_steps: Floats  #: periods × drivers

    @property
    def sample_deviations(self) -> Floats:
        return self.deviations[-len(self.errors) - 1 : -1]

    @property
    def sample_steps(self) -> Floats:
        return self.steps[-len(self.errors) :]

    def errors_plus(self, slopes: Floats | None) -> Floats:
        """The errors, plus periods × errors × parameters of `slopes` times the deviations."""
        if slopes is None:
            return self.errors
        return self.errors + np.einsum("taj,tj->ta", slopes, self.sample_deviations)


class MomentSample(Protocol):
    """Moment conditions ``errors[t] ⊗ instruments[t]``, which are zero in missing rows.

    Both factors are whitened, so that the weight Ω is the identity.
    """

    instruments: Floats
    static_estimate: Floats  #: the GMM estimate when nothing moves
    static_box: Box
    moving: list[int]  #: which of its entries are the means of moving parameters

    def run(self, static: Floats, dynamics: Dynamics) -> Trace:
        """Filter the sample."""

    def jacobian(
        self, trace: Any, layout: Layout, with_static: bool, unexplained: Floats | None
    ) -> Floats:
        """Of `errors_plus` those slopes: by the static parameters if asked, then the dynamics."""

    def unexplained(self, trace: Any) -> Floats | None:
        """What the instruments leave of the errors' slopes in the moving parameters, if any."""

    def lyapunov(self, trace: Any) -> float:
        """Negative if the filter is invertible on the sample."""

    def static_influence(self, trace: Any) -> Floats:
        """Each row's influence on `static_estimate`, when parameters move as in `trace`."""


def credit_steps(weights: Floats, errors: Floats, slopes: Floats, trace: Trace) -> Floats:
    """Each row's influence on an estimate whose error is the sum of `weights` × static errors.

    The static errors are ``errors + slopes @ deviations``. They inherit the path's persistence,
    which a HAC estimate would cut short. So each step is credited at once with all that it later
    adds to them.
    """
    gain, persistence, cross = trace.dynamics
    influence = np.einsum("tri,tr->ti", weights, errors)
    for i in range(influence.shape[1]):
        backward = np.ascontiguousarray(np.einsum("tr,trj->tj", weights[:, :, i], slopes)[::-1])
        later = respond(backward, gain, persistence)[::-1]
        influence[:, i] += np.einsum("tj,tj->t", later, trace.sample_steps)
        if cross.size:
            later = respond(backward, np.ones((1, len(cross))), persistence)[::-1]
            influence[:, i] += np.einsum("tj,tj->t", later, trace.driver_steps @ cross.T)
    return influence
