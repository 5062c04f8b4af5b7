"""Which row labels are dates, and whether several inputs agree on them."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from tvpest._checks import warn
from tvpest.exceptions import DataWarning

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS, start=1)
    for spelling in (name, name[:3], name[:4], str(number), f"{number:02}")
}
_YEAR = r"(?P<year>[12]\d{3})"
_QUARTER = r"q(?P<part>[1-4])"
_MONTH_NAME = "(?P<part>" + "|".join(filter(str.isalpha, _MONTH_NUMBERS)) + ")"
#: Spellings of a period, each with its pandas frequency.
_PERIOD_FORMATS = [
    (re.compile(pattern), freq)
    for pattern, freq in [
        (rf"{_YEAR}[-:/ ]?{_QUARTER}", "Q"),
        (rf"{_QUARTER}[-:/ ]?{_YEAR}", "Q"),
        (rf"{_YEAR}[-/](?P<part>0[1-9]|1[0-2])", "M"),
        (rf"{_YEAR}[- ]?m(?P<part>0?[1-9]|1[0-2])", "M"),
        (rf"{_YEAR}[- ]?{_MONTH_NAME}", "M"),
        (rf"{_MONTH_NAME}[- ]?{_YEAR}", "M"),
    ]
]
_ISO_DAY = re.compile(rf"{_YEAR}([-/.])\d\d?\2\d\d?([t ]\d\d?:\d\d.*)?")
#: Probably dates, but day and month, the century or the frequency would be a guess.
_UNCLEAR = re.compile(
    r"\d\d?[-/. ]+(\d\d?|[a-z]{3,9})[-/. ]+(\d\d|\d{4})([t ].*)?"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}"
    rf"|{_MONTH_NAME}[- ]\d\d|\d\d?[-/.]\d{{4}}"
    r"|(1[5-9]|2[01])\d\d([-:./w]+\d\d?|\d\d|\d{4})?"
)
_USE_DATES = (
    "Rows are taken as consecutive periods, oldest first. To have them read as dates, "
    "give them a pandas PeriodIndex or DatetimeIndex."
)


def shared_dates(indexes: dict[str, pd.Index], *, fitting: bool) -> tuple[pd.Index, pd.Index]:
    """The labels and the dates (either may be None) that serve all of the named inputs."""
    distinct: dict[str, pd.Index] = {}
    for role, index in indexes.items():
        if not any(index.dtype == seen.dtype and index.equals(seen) for seen in distinct.values()):
            distinct[role] = index
    parsed = {role: parse_dates(index, role) for role, index in distinct.items()}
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


def parse_dates(index: pd.Index, role: str) -> pd.Index | None:
    """`index` as a PeriodIndex or DatetimeIndex, or None if its labels are not plainly dates."""
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        dates = index
    elif len(index) == 0 or isinstance(index, pd.MultiIndex) or index.dtype.kind in "iufbm":
        return None
    else:
        dates = _parse_labels(index.tolist(), role)
        if dates is None:
            return None
        dates = dates.rename(index.name)
    if dates.hasnans:
        raise ValueError(f"Row {np.argmax(dates.isna())} of {role} has no date. Drop or date it.")
    if not dates.is_unique:
        raise ValueError(
            f"Duplicate date {show(dates[dates.duplicated()][0])} in {role}. "
            "Each row must be a period of its own."
        )
    return dates


def show(date: pd.Period | pd.Timestamp) -> str:
    """A date as a person would write it."""
    return str(date).removesuffix(" 00:00:00")


def _parse_labels(labels: list, role: str) -> pd.Index | None:
    def mostly(test: Callable[..., object], items: list) -> bool:
        """Whether the items pass. A few strays among dates are a header or a typing error."""
        strays = [row for row, item in enumerate(items) if not test(item)]
        if strays and 2 * len(strays) <= len(items):
            raise ValueError(
                f"The row labels of {role} are dates, but {labels[strays[0]]!r} (row {strays[0]}) "
                "is not, or is written differently. Drop or correct that row."
            )
        return not strays

    if mostly(lambda label: isinstance(label, pd.Period), labels):
        return pd.PeriodIndex(labels)
    if mostly(lambda label: isinstance(label, datetime.date | np.datetime64), labels):
        return _to_datetimes(labels, role)

    texts = [str(label).strip().lower() for label in labels]
    for pattern, freq in _PERIOD_FORMATS:
        if mostly(pattern.fullmatch, texts):
            per_year = 4 if freq == "Q" else 12
            ordinals = [
                (int(match["year"]) - 1970) * per_year + _MONTH_NUMBERS[match["part"]] - 1
                for match in map(pattern.fullmatch, texts)
                if match
            ]
            return pd.PeriodIndex.from_ordinals(ordinals, freq=freq)
    if mostly(_ISO_DAY.fullmatch, texts):
        return _to_datetimes([text.upper() for text in texts], role, format="ISO8601")
    if mostly(_UNCLEAR.fullmatch, texts):
        warn(
            f"The row labels of {role}, such as {labels[0]!r}, look like dates but can be read "
            f"in more than one way. {_USE_DATES}",
            DataWarning,
        )
    return None


def _to_datetimes(labels: list, role: str, format: str | None = None) -> pd.Index:
    try:
        dates = pd.to_datetime(labels, format=format, errors="coerce")
    except ValueError:  # offsets that change with daylight saving
        dates = pd.to_datetime(labels, format=format, errors="coerce", utc=True)
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise ValueError(f"The label {labels[row]!r} (row {row}) of {role} is not a valid date.")
    return dates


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
                f"numbers are not read as such. {_USE_DATES}",
                DataWarning,
            )


def is_default(index: pd.Index) -> bool:
    if isinstance(index, pd.RangeIndex):
        return range(index.start, index.stop, index.step) == range(len(index))
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))
