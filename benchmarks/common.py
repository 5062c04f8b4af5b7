"""Running replications, and printing their tables."""

import argparse
import warnings
from collections.abc import Callable, Mapping

import pandas as pd
from joblib import Parallel, delayed

from tvpest.exceptions import TvpestWarning

ROLES = {"endog": ["x"], "instruments": ["z"]}


def run_studies(studies: list[Callable[[int], None]], description: str, replications: int) -> None:
    """Run the studies that the command line names, or all of them."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--replications", type=int, default=replications)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(by_name):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    for name in arguments.studies or by_name:
        print(f"\n## {by_name[name].__doc__} ({arguments.replications} replications)\n")
        by_name[name](arguments.replications)


def replicate(draw: Callable[..., Mapping], count: int, *args: object) -> pd.DataFrame:
    """A row of results for each of the seeds 0, 1, 2..."""
    tasks = (delayed(_quietly)(draw, seed, *args) for seed in range(count))
    return pd.DataFrame(Parallel(n_jobs=-1)(tasks), dtype=float)


def show(rows: Mapping, digits: int = 3) -> None:
    table = pd.DataFrame(rows).T
    print(
        table.to_string(float_format=f"{{:.{digits}f}}".format, na_rep=""), end="\n\n", flush=True
    )


def _quietly(draw: Callable[..., Mapping], *args: object) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TvpestWarning)
        return dict(draw(*args))
