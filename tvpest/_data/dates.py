"""Which row labels are dates, and whether several inputs agree on them."""

import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvpest._checks import warn
from tvpest._data.spellings import Readings, all_have_years, check_strays, on_one_clock, read_text
from tvpest._typing import Bools
from tvpest.exceptions import DataWarning

_USE_DATES = (
    "Rows are taken as consecutive periods, oldest first. To have them read as dates, "
    "give them a pandas PeriodIndex or DatetimeIndex."
)


class Precedent(NamedTuple):
    """How ``fit`` read its labels, which settles how to read a few more."""

    labels: pd.Index
    dates: pd.Index | None


def shared_dates(
    indexes: dict[str, pd.Index], *, fitting: bool, precedent: Precedent | None = None
) -> tuple[pd.Index, pd.Index]:
    """The labels and the dates (either may be None) that serve all of the named inputs."""
    distinct: dict[str, pd.Index] = {}
    for role, index in indexes.items():
        if not any(index.dtype == seen.dtype and index.equals(seen) for seen in distinct.values()):
            distinct[role] = index
    parsed = {role: parse_dates(index, role, precedent) for role, index in distinct.items()}
    dated = [(role, dates) for role, dates in parsed.items() if dates is not None]
    if dated:
        for other in dated[1:]:
            _check_same_dates(*dated[0], *other)
        role, dates = dated[0]
        return distinct[role], dates

    for role, index in distinct.items():
        _warn_if_meant_as_dates(index, role, fitting=fitting)
    labelled = [role for role, index in distinct.items() if not is_default(index)]
    # A default index is no statement about the rows, unless other labels are a shift of it.
    shifted = len(distinct) > 1 and any(
        distinct[r].isin(range(len(distinct[r]))).sum() > 0 for r in labelled
    )
    if (len(labelled) > 1 or shifted) and len({len(index) for index in distinct.values()}) == 1:
        warn(
            f"{' and '.join(distinct)} have different row labels. Rows are paired by position.",
            DataWarning,
        )
    return next(iter([distinct[role] for role in labelled] or distinct.values()), None), None


def parse_dates(index: pd.Index, role: str, precedent: Precedent | None = None) -> pd.Index | None:
    """`index` as a PeriodIndex or DatetimeIndex, or None if its labels are not plainly dates."""
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        dates = index
    elif len(index) == 0 or isinstance(index, pd.MultiIndex) or index.dtype.kind in "iufbm":
        return None
    else:
        dates = _parse_labels(index.tolist(), role, precedent)
        if dates is None:
            return None
        dates = dates.rename(index.name)
    if dates.hasnans:
        raise _no_date(dates.isna(), role)
    if not dates.is_unique:
        raise ValueError(
            f"Duplicate date {show(dates[dates.duplicated()][0])} in {role}. "
            "Each row must be a period of its own: drop the repeat, or select one series."
        )
    return dates


def show(date: pd.Period | pd.Timestamp) -> str:
    """A date as a person would write it."""
    return str(date).removesuffix(" 00:00:00")


def local_times(dates: Any) -> np.ndarray:
    """Of one date or of an index, on its own clock. A period stands for its start."""
    if isinstance(dates, pd.Period | pd.PeriodIndex):
        dates = dates.to_timestamp()
    return np.atleast_1d((dates if dates.tz is None else dates.tz_localize(None)).to_numpy())


def undated_rows(index: pd.Index) -> Bools:
    """The rows with a blank label."""
    if isinstance(index, pd.MultiIndex):
        return np.max(index.codes, axis=0) < 0
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or index.dtype.kind in "iufbm":
        return index.isna()
    spaces = [isinstance(label, str) and not label.strip() for label in index.tolist()]
    return index.isna() | np.array(spaces, dtype=bool)


def _no_date(undated: Bools, role: str) -> ValueError:
    return ValueError(f"Row {np.argmax(undated)} of {role} has no date. Drop or date it.")


def _parse_labels(labels: list, role: str, precedent: Precedent | None) -> pd.Index | None:
    blank = undated_rows(pd.Index(labels, dtype=object, tupleize_cols=False))
    if blank.any():
        others = [label for label, is_blank in zip(labels, blank, strict=True) if not is_blank]
        if others and _parse_labels(others, role, precedent) is not None:
            raise _no_date(blank, role)
        return None
    is_period = [isinstance(label, pd.Period) for label in labels]
    is_stamp = [isinstance(label, datetime.date | np.datetime64) for label in labels]
    if all(is_period):
        return pd.PeriodIndex(labels)
    if all(is_stamp):
        return on_one_clock(partial(pd.to_datetime, errors="coerce"), labels)
    check_strays(is_period, labels, role)
    check_strays(is_stamp, labels, role)

    readings = read_text(labels, role)
    if readings is None:
        return None
    readings = as_before(readings, precedent)
    if readings.only is None:
        _report_ambiguity(readings, labels, role)
    return readings.only


def as_before(readings: Readings, precedent: Precedent | None) -> Readings:
    """Those of the readings that ``fit`` chose for its own labels."""
    if len(readings.dates) < 2 or precedent is None or precedent.dates is None:
        return readings
    labels, dates = precedent.labels[-64:], precedent.dates[-64:]
    earlier = read_text(labels.tolist(), "the sample") or Readings({})
    kept = {
        name: index
        for name, index in readings.dates.items()
        if (name in earlier.dates and earlier.dates[name].equals(dates))
        or (index.dtype == dates.dtype and isinstance(dates, pd.PeriodIndex))
    }
    return readings._replace(dates=kept) if kept else readings


def _report_ambiguity(readings: Readings, labels: list, role: str) -> None:
    """Warn if the rows are consecutive whatever their labels mean, and otherwise refuse them."""
    alternatives = " or ".join(readings.dates) if readings.has_century else "the century is missing"
    message = (
        f"The row labels of {role}, such as {labels[0]!r}, look like dates but can be read in "
        f"more than one way{f' ({alternatives})' * bool(alternatives)}"
    )
    if all(map(_is_consecutive, readings.dates.values())):
        warn(f"{message}. {_USE_DATES}{_parser_for(labels[0])}", DataWarning)
        return
    raise ValueError(
        f"{message}, and the rows are not plainly consecutive and oldest first. Say how they are "
        "written, with index = pd.to_datetime(index, format=...), or write the years in full."
    )


def _is_consecutive(dates: pd.Index) -> bool:
    days = np.diff(local_times(dates)) / np.timedelta64(1, "D")
    return not days.size or 0 < days.min() < 25 or 0 < days.max() < 1.5 * days.min()


def _parser_for(label: object) -> str:
    """How to turn labels like 1959, 195901 or 19590131 into dates."""
    digits = str(label).strip()
    form = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d"}.get(len(digits)) if digits.isdigit() else None
    return "" if form is None else f" Use pd.to_datetime(index.astype(str), format={form!r})."


def _check_same_dates(role: str, dates: pd.Index, other_role: str, other: pd.Index) -> None:
    ours, theirs = dates, other
    if isinstance(ours, pd.PeriodIndex) and isinstance(theirs, pd.DatetimeIndex):
        theirs = theirs.tz_localize(None).to_period(ours.freq)
    elif isinstance(ours, pd.DatetimeIndex) and isinstance(theirs, pd.PeriodIndex):
        ours = ours.tz_localize(None).to_period(theirs.freq)
    n_shared = min(len(ours), len(theirs))
    differs = np.append(ours[:n_shared] != theirs[:n_shared], len(ours) != len(theirs))
    if differs.any():
        row = int(np.argmax(differs))
        first, second = (show(d[row]) if row < len(d) else "no row" for d in (dates, other))
        raise ValueError(
            f"{role} and {other_role} are dated differently: at row {row}, {role} has {first} "
            f"and {other_role} has {second}. Take both from one frame, or align them."
        )


def _warn_if_meant_as_dates(index: pd.Index, role: str, *, fitting: bool) -> None:
    if len(index) < 2 or is_default(index):
        return
    if isinstance(index, pd.MultiIndex):
        if fitting:
            warn(f"{role} has a MultiIndex, which is not read as dates. {_USE_DATES}", DataWarning)
    elif index.dtype.kind in "iuf":
        if not index.is_monotonic_increasing:
            warn(f"The index of {role} decreases in places. {_USE_DATES}", DataWarning)
        # Only in fit: a test fold of a long undated frame passes through 1500...2200 innocently.
        elif fitting and any(index[0] / u >= 1500 and index[-1] / u < 2200 for u in (1, 100, 1e4)):
            warn(
                f"The index of {role} ({index[0]} to {index[-1]}) looks like years or dates, but "
                f"numbers are not read as such. {_USE_DATES}{_parser_for(index[0])}",
                DataWarning,
            )
        elif fitting and index[0] > 1000 and index[-1] < 80_000 and _is_by_month(np.diff(index)):
            warn(
                f"The index of {role} ({index[0]} to {index[-1]}) looks like a spreadsheet's day "
                f"numbers. {_USE_DATES} Use pd.to_datetime(index, unit='D', origin='1899-12-30').",
                DataWarning,
            )
    elif fitting and all_have_years(index.tolist()) and read_text(index.tolist(), role) is None:
        warn(
            f"The row labels of {role}, such as {index[0]!r}, are in no known spelling of dates. "
            + _USE_DATES,
            DataWarning,
        )


def _is_by_month(days: np.ndarray) -> bool:
    months = np.round(days / 30.44)
    return bool(months.min() >= 1 and np.abs(days - 30.44 * months).max() < 4 and np.ptp(days) > 0)


def is_default(index: pd.Index) -> bool:
    if isinstance(index, pd.RangeIndex):
        return range(index.start, index.stop, index.step) == range(len(index))
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))
