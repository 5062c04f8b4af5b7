"""Sets of a Markov-switching model's parameters: the one estimate, or posterior draws."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from tvpest._checks import check_size
from tvpest._typing import Floats, Ints
from tvpest.regimes._switching.kernels.markov import stationary
from tvpest.regimes._switching.kernels.regression import Parameters, error_log_density
from tvpest.regimes._switching.model.specification import Specification


class Draws(NamedTuple):
    """The fields of `Parameters`, each with a first axis for the set."""

    coef: Floats
    ar: Floats
    scale: Floats
    transition: Floats
    volatility_transition: Floats
    era_transition: Floats
    inverse_df: Floats
    mixture: Floats  #: of mean zero and variance one

    @classmethod
    def of(cls, sets: Sequence[Parameters]) -> "Draws":
        flat = [(*one[:3], *one.transitions, *one[4:]) for one in sets]
        return cls(*map(np.array, zip(*flat, strict=True)))

    def each(self) -> Iterator[Parameters]:
        for coef, ar, scale, regimes, volatility, eras, inverse_df, mixture in zip(
            *self, strict=True
        ):
            yield Parameters(
                coef, ar, scale, (regimes, volatility, eras), float(inverse_df), mixture
            )

    def take(self, which: Ints | list[int]) -> "Draws":
        return Draws(*(np.ascontiguousarray(field[which]) for field in self))

    @property
    def sigma(self) -> Floats:
        """The errors' standard deviations, which exceed Student's scale."""
        return self.scale / np.sqrt(1 - 2 * self.inverse_df)[:, None, None]

    def mean_coef(self, era: Ints | int) -> Floats:
        """Regimes × coefficients, with each set taken in its own `era`."""
        return self.coef[np.arange(len(self.coef)), era].mean(axis=0)

    def relabelled(self, means: Floats, era: Ints | int = 0) -> "Draws":
        """With regimes in order of their mean at the regressors' `means`, and volatility rising.

        Equal means are ordered by standard deviation, and then by the other coefficients.
        """
        coef, ar, scale = self.mean_coef(era), self.ar.mean(axis=0), self.scale.mean(axis=0)
        level = ((coef - coef[0]) @ means / scale.max()).round(9)
        regimes = np.lexsort([*ar.T[::-1], *coef.T[::-1], scale[:, 0], level])
        volatility = np.argsort(scale[0], kind="stable")
        return self._replace(
            coef=self.coef.take(regimes, axis=2),
            ar=self.ar.take(regimes, axis=1),
            scale=self.scale.take(regimes, axis=1).take(volatility, axis=2),
            transition=self.transition.take(regimes, axis=1).take(regimes, axis=2),
            volatility_transition=self.volatility_transition.take(volatility, axis=1).take(
                volatility, axis=2
            ),
        )


class ParameterTable(NamedTuple):
    """The parameters as users see them."""

    names: list[str]
    kinds: list[str]  #: "coef", "sigma", "probability" or "df"
    values: Floats  #: parameters × sets


def tabulate(draws: Draws, spec: Specification, coef_names: list[str]) -> ParameterTable:
    n_eras = spec.n_breaks + 1
    rows: list[tuple[str, str, Floats]] = []

    def add(name: str, kind: str, by_state: Floats, differs: bool, suffix: str = "") -> None:
        for state in range(by_state.shape[1] if differs else 1):
            label = ", ".join([str(state)] * differs + [suffix] * bool(suffix))
            rows.append((f"{name}[{label}]" if label else name, kind, by_state[:, state]))

    for i, name in enumerate(coef_names):
        eras = [f"era {era}" for era in range(n_eras)] if i == 0 and spec.n_breaks else [""]
        for era, suffix in enumerate(eras):
            add(name, "coef", draws.coef[:, era, :, i], i in spec.switching, suffix)
    for lag in range(spec.ar_order):
        add(f"ar{lag + 1}", "coef", draws.ar[:, :, lag], spec.switching_ar)
    sigma = draws.sigma[:, :, 0] if spec.switching_scale else draws.sigma[:, 0]
    add(
        "volatility_sigma" if spec.n_volatilities > 1 else "sigma",
        "sigma",
        sigma,
        sigma.shape[1] > 1,
    )
    for name in ("transition", "volatility_transition"):
        matrix = getattr(draws, name)
        size = matrix.shape[1]
        for i, j in product(range(size), repeat=2):
            if size > 2 or (size == 2 and i == j):
                rows.append((f"{name}[{i}, {j}]", "probability", matrix[:, i, j]))
    for era in range(spec.n_breaks):
        rows.append(
            (f"era_transition[{era}, {era}]", "probability", draws.era_transition[:, era, era])
        )
    if spec.distribution == "t":
        rows.append(("error_df", "df", 1 / draws.inverse_df))
    if spec.distribution == "dpm":
        weights, means, sds = draws.mixture.transpose(1, 0, 2)
        rows.append(
            ("error_skewness", "coef", (weights * means * (means**2 + 3 * sds**2)).sum(axis=1))
        )
    names, kinds, values = zip(*rows, strict=True)
    return ParameterTable(list(names), list(kinds), np.array(values))


def error_densities(draws: Draws, points: Floats) -> Floats:
    """Sets × points: the density of an error with a variance of one."""
    check_size(len(draws.inverse_df) * len(points), f"A density at {len(points):,} points")
    sds = 1 / np.sqrt(1 - 2 * draws.inverse_df)
    sets = zip(sds, draws.inverse_df, draws.mixture, strict=True)
    return np.array([sd * np.exp(error_log_density(points * sd, *shape)) for sd, *shape in sets])


def stationary_shares(transitions: Floats) -> Floats:
    """Sets × states."""
    if transitions.shape[1] == 1:
        return np.ones((len(transitions), 1))
    return np.array([stationary(matrix) for matrix in transitions])
