"""The test that fitted estimators give, on the rows that they were fitted to."""

from typing import Any

import numpy as np

from tvpest._checks import check_integer, check_size, warn
from tvpest._data.design import Design
from tvpest._data.sample import Sample
from tvpest._inference.bootstrap import Bootstrap
from tvpest._inference.instability import Sequence, describe_null
from tvpest._inference.variation import Scores, movement_sequence
from tvpest._typing import Seed
from tvpest.exceptions import IdentificationWarning
from tvpest.stability._result import StabilityResult, label_sequence


def read_bootstrap(n_boot: int, seed: Seed, n_jobs: int | None, verbose: bool) -> Bootstrap:
    check_integer("n_boot", n_boot, 2)
    check_size(256 * n_boot, f"n_boot={n_boot}")
    return Bootstrap(n_boot, seed, n_jobs, verbose)


def check_robust(method: Any) -> None:
    if not isinstance(method, str) or method != "robust":
        raise ValueError(
            f"method must be 'robust', as only IVScoreFilter has 'lr'; got {method!r}."
        )


def moving_coefficients_test(
    design: Design, moving: list[int], names: list[str], sample: Sample, bootstrap: Bootstrap
) -> StabilityResult:
    if not moving:
        raise ValueError("There is nothing to test: time_varying lists no coefficient.")
    null = describe_null("coefficients", [names[j] for j in moving])
    return scores_test(Scores.of_design(design, moving), null, sample, bootstrap)


def scores_test(scores: Scores, null: str, sample: Sample, bootstrap: Bootstrap) -> StabilityResult:
    if (sequence := movement_sequence(scores, bootstrap)) is None:
        raise ValueError(
            f"There is nothing to test: constant parameters fit the {len(scores.periods)} complete "
            "rows exactly, or those are too few to leave room for a break."
        )
    warn_if_deficient(sequence)
    rows, periods = sample.fitted_rows()
    order = np.argsort(periods)
    labels = rows.names[order[np.isin(periods[order], scores.periods)]]
    return label_sequence(sequence, "exp", labels, null)


def warn_if_deficient(sequence: Sequence) -> None:
    if sequence.is_deficient:
        warn(
            "On one side of some dates the regressors are collinear, as a dummy is where it does "
            "not move, so the p-value is unreliable. Drop the dummy, or test each of its spells.",
            IdentificationWarning,
        )
