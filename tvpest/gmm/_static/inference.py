"""Standard errors and tests at a GMM estimate."""

import numpy as np
from scipy import special

from tvpest._inference.covariance import inverse_root, principal_axes
from tvpest._inference.hypotheses import TestResult, chi2_test
from tvpest._inference.optimize import Box, Optimum
from tvpest._typing import Bools, Floats
from tvpest.gmm._conditions.problem import Problem, Solution


class Linearised:
    """The sums of the moments near a solution, as the `free` parameters move them."""

    def __init__(self, problem: Problem, solution: Solution, free: Bools) -> None:
        self.problem = problem
        self.sums, jacobian = problem.linearise(solution.theta)
        self.jacobian = jacobian * free
        weighted = solution.root @ self.jacobian
        axes = principal_axes(weighted)
        self.n_estimated = axes.shape[1]
        #: The estimates' error is minus this times the sums at the true parameters.
        self.bread = axes @ (weighted @ axes).T @ solution.root

    def covariance(self, cov: Floats) -> Floats:
        return self.bread @ cov @ self.bread.T

    def j_test(self, cov: Floats) -> TestResult:
        """What an efficient step would leave of the sums. After such a step, it is Hansen's J."""
        root = inverse_root(cov)
        weighted, left = root @ self.jacobian, root @ self.sums
        basis = weighted @ principal_axes(weighted)
        left -= basis @ (left @ basis)
        return j_test(float(left @ left), len(root) - self.n_estimated)

    def moment_tests(self, cov: Floats) -> dict[str, TestResult]:
        """A condition that the estimates satisfy by construction has a ratio of zero."""
        to_named = self.problem.to_named
        left = to_named - to_named @ self.jacobian @ self.bread
        variances, whole = (np.einsum("ij,ij->i", rows @ cov, rows) for rows in (left, to_named))
        ratios = (
            to_named @ self.sums / np.sqrt(np.where(variances > 1e-9 * whole, variances, np.inf))
        )
        return {
            name: TestResult(
                float(ratio),
                float(2 * special.ndtr(-abs(ratio))),
                None,
                f"E[{name}] = 0",
                "t ratio",
            )
            for name, ratio in zip(self.problem.conditions.names, ratios, strict=True)
        }


def j_test(statistic: float, df: int) -> TestResult:
    return chi2_test(statistic, df, null="every moment condition holds", name="Hansen's J")


def least_j(problem: Problem, cov: Floats, kept: Bools, start: Floats, box: Box) -> Optimum:
    """Half of J for the `kept` conditions within `box`, with the weights that `cov` implies."""
    basis = problem.to_named[kept].T
    if not kept.all():
        sizes = np.sqrt(np.diag(cov))[:, None]
        basis = basis @ principal_axes(basis * sizes)
    else:
        basis = np.eye(len(cov))
    root = inverse_root(basis.T @ cov @ basis) @ basis.T
    return problem.solve(root, Optimum(start, np.inf), box).optimum
