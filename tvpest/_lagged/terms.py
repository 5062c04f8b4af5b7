"""The lagged columns: which there are, and their values in each period."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tvpest._checks import as_name, is_integer, quote
from tvpest._data.cells import check_unique
from tvpest._data.columns import Roles
from tvpest._typing import Floats, Ints

#: The source of a lag of y, which is the last column of a `Timeline`.
OUTCOME = -1
_MOST_LAG = 10_000


class Term(NamedTuple):
    name: str
    source: int  #: a column of X or Z, or the `OUTCOME`
    lag: int
    is_instrument: bool = False


def read_terms(
    names: list[str], instruments: list[int], y_lags: Any, x_lags: Any, instrument_lags: Any
) -> list[Term]:
    """The columns of X in their order, then the lags of y, and then those that are instruments.

    A number or a list in `x_lags` leaves out the columns that are `instruments` already.
    """
    if isinstance(x_lags, Mapping):
        by_column = _by_column("x_lags", x_lags, names)
    else:
        shared = [0] if x_lags is None else _read_lags("x_lags", x_lags)
        by_column = {j: shared for j in range(len(names)) if j not in instruments}
    if instrument_lags is not None and not isinstance(instrument_lags, Mapping):
        raise ValueError(
            "instrument_lags must be a dict of lags by column, such as {'inflation': 4}; "
            f"got {instrument_lags!r}."
        )
    excluded = _by_column("instrument_lags", instrument_lags or {}, names, takes_y=True)
    own = [] if y_lags is None else _read_lags("y_lags", y_lags)
    if 0 in own or 0 in excluded.get(OUTCOME, []):
        raise ValueError("The lags of y must be at least 1: lag 0 is the outcome itself.")

    roles = {
        (j, lag): j in instruments or (j not in by_column and lag in excluded.get(j, []))
        for j in range(len(names))
        for lag in by_column.get(j, [0])
    }
    if x_lags is None:
        roles |= {(j, 0): True for j, lags in excluded.items() if 0 in lags}
    roles |= {(OUTCOME, lag): False for lag in own}
    for j, lags in excluded.items():
        roles |= {(j, lag): True for lag in lags if (j, lag) not in roles}
    terms = [
        Term([*names, "y"][j] + f"_lag{lag}" * bool(lag), j, lag, is_instrument)
        for (j, lag), is_instrument in roles.items()
    ]
    check_unique([term.name for term in terms], "A lag has the name of another column:")
    return terms


def roles_of(names: list[str], n_features: int, terms: list[Term]) -> Roles:
    """A column is an instrument if forecasts can do without it."""
    used = {term.source: True for term in terms if term.is_instrument and term.source != OUTCOME}
    used |= {
        term.source: False for term in terms if not term.is_instrument and term.source != OUTCOME
    }
    regressors, instruments = (
        [j for j in sorted(used) if used[j] == kind] for kind in (False, True)
    )
    return Roles(names, n_features, regressors, [], instruments, intercept=False)


def lagged_values(
    values: Floats, periods: Ints, terms: list[Term], horizon: int = 1, span: int = 1
) -> Floats:
    """`periods` × `terms`, for a forecast that is made `horizon` periods before each.

    Lag 1 is the origin's own row. Lag 0 is the period's, or the mean over the last `span` periods.
    """
    matrix = np.empty((len(periods), len(terms)))
    for j, term in enumerate(terms):
        column = values[:, term.source]
        if term.lag:
            matrix[:, j] = _at(column, periods - term.lag - horizon + 1)
        else:
            matrix[:, j] = trailing_mean(column, periods, span)
    return matrix


def trailing_mean(column: Floats, periods: Ints, span: int) -> Floats:
    return np.mean([_at(column, periods - lag) for lag in range(span)], axis=0)


def _at(column: Floats, periods: Ints) -> Floats:
    return np.where(periods < 0, np.nan, column[np.maximum(periods, 0)])


def _by_column(
    argument: str, lags: Mapping, names: list[str], takes_y: bool = False
) -> dict[int, list[int]]:
    found = {}
    for key, spec in lags.items():
        name = names[key] if is_integer(key) and 0 <= key < len(names) else as_name(key)
        if name not in names and not (takes_y and name == "y"):
            known = f"Its columns are {quote(names)}." if names else "There is no X."
            raise ValueError(f"{argument} lists {key!r}, which is not a column of X. {known}")
        source = names.index(name) if name in names else OUTCOME
        found[source] = _read_lags(f"{argument}[{key!r}]", spec)
    return found


def _read_lags(argument: str, spec: Any) -> list[int]:
    is_list = isinstance(spec, list | tuple | range | np.ndarray)
    given = list(spec) if is_list else [spec]
    if not all(is_integer(lag) and 0 <= lag <= _MOST_LAG for lag in given):
        raise ValueError(
            f"{argument} must be a number p, for the lags 1 to p, or a list of lags from 0 to "
            f"{_MOST_LAG:,}; got {spec!r}."
        )
    return sorted(set(map(int, given))) if is_list else list(range(1, spec + 1))
