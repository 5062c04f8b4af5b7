"""The ways in which dates are written as text, and what each can mean."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS, start=1)
    for spelling in (name, name[:3], name[:4])
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_NAMES = "|".join(_MONTH_NUMBERS)
_YEAR = r"(?P<year>[12]\d{3})"
_ANY_YEAR = r"'?(?P<year>[12]\d{3}|\d\d)"
_TIME = r"(?:,? +|t)(?P<time>\d\d?:\d\d.*)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
#: A `month` or a `quarter` is one for certain. A `part` of a year may be either, and of a
#: `first` and a `second` number either may be the day.
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-:/. ]?q(?P<quarter>[1-4])",
        rf"{_YEAR}[-:/. ]?q?(?P<quarter>{'|'.join(_ROMAN)})",
        rf"q(?P<quarter>[1-4])[-:/ ]?{_ANY_YEAR}",
        rf"(?P<quarter>[1-4])q[-/ ]?{_ANY_YEAR}",
        rf"{_YEAR}[- ]?m(?P<month>0?[1-9]|1[0-2])",
        rf"{_YEAR}[- ]?(?P<month>{_NAMES})",
        rf"(?P<month>{_NAMES})\.?[-/ ]?{_ANY_YEAR}",
        rf"{_YEAR}[-:/.](?P<part>0?[1-9]|1[0-2])",
        rf"(?P<part>0?[1-9]|1[0-2])[-/.]{_YEAR}",
        rf"{_YEAR}[-/.](?P<month>\d\d?|{_NAMES})[-/.](?P<day>\d\d?)(?:{_TIME})?",
        rf"{_WEEKDAY}{_DAY}[-/. ]*(?P<month>{_NAMES})[-/., ]*{_ANY_YEAR}(?:{_TIME})?",
        rf"{_WEEKDAY}(?P<month>{_NAMES})[-/. ]+{_DAY}[-/., ]+{_ANY_YEAR}(?:{_TIME})?",
        rf"(?P<first>\d\d?)[-/. ]+(?P<second>\d\d?)[-/. ]+{_ANY_YEAR}(?:{_TIME})?",
    )
]
#: Years, weeks or runs of digits, which are no more dates than an integer index is.
_NUMBER_LIKE = re.compile(r"(1[5-9]|2[01])\d\d([-:./w]+\d\d?|\d\d|\d{4})?")
_CLOCK = re.compile(r"[\d:.,]* ?([AP]M)?")
_BEFORE_JOINING = "If they come from two files, parse each one's dates before you join them."


class Readings(NamedTuple):
    """What some labels may mean."""

    dates: dict[str, pd.Index]  #: every valid reading, by a description of it
    has_century: bool = True
    usual: str | None = None  #: the reading that stands, if nothing rules it out

    @property
    def only(self) -> pd.Index | None:
        """The dates, if there is no doubt of them."""
        if self.usual in self.dates:
            return self.dates[self.usual]
        first, *others = [*self.dates.values()] or [None]
        return first if self.has_century and all(o.equals(first) for o in others) else None


def read_text(labels: list, role: str) -> Readings | None:
    """None if the labels do not look like dates."""
    texts = [" ".join(str(label).lower().split()) for label in labels]
    matches = ([pattern.fullmatch(text) for text in texts] for pattern in _likely(texts))
    best = max(matches, key=lambda found: sum(map(bool, found)), default=[])
    if best and all(best):
        fields = pd.DataFrame([match.groupdict() for match in best if match], dtype=object)
        return _read_fields(fields, labels, role)
    if all(map(_NUMBER_LIKE.fullmatch, texts)):
        return Readings({})
    check_strays(list(map(bool, best)), labels, role)
    check_strays([bool(_NUMBER_LIKE.fullmatch(text)) for text in texts], labels, role)
    return None


def all_have_years(labels: list) -> bool:
    """As dates do in a spelling, or a language, that is not read here."""
    return all(re.search(r"(?<!\d)(1[6-9]|20)\d\d(?!\d)", str(label)) for label in labels)


def looks_like_date(text: str) -> bool:
    return bool(_likely([text.lower()]))


def check_strays(is_date: list[bool], labels: list, role: str) -> None:
    """A few other labels among dates are a header, a footnote or a typing error."""
    strays = [row for row, passes in enumerate(is_date) if not passes]
    if strays and 2 * len(strays) <= len(labels):
        raise ValueError(
            f"The row labels of {role} are dates, but {labels[strays[0]]!r} (row {strays[0]}) "
            "is not, or is written differently. Drop or correct that row"
            + (f" and {len(strays) - 1} more. {_BEFORE_JOINING}" if len(strays) > 1 else ".")
        )


def on_one_clock(parse: Callable[..., pd.DatetimeIndex], stamps: list) -> pd.DatetimeIndex:
    """`parse` of the stamps, whose offsets from UTC may change with daylight saving."""
    if len(set(map(_zone_of, stamps))) == 1:
        with suppress(ValueError):
            dates = parse(stamps)
            if isinstance(dates, pd.DatetimeIndex) and not dates.hasnans:
                return dates
    instants = parse(stamps, utc=True)
    if instants.hasnans:
        return instants
    # In UTC, a local midnight may fall in the month before.
    local = pd.DatetimeIndex([pd.Timestamp(stamp).tz_localize(None) for stamp in stamps])
    return local if local.normalize().is_unique else instants


def _zone_of(stamp: object) -> str:
    if not isinstance(stamp, str):
        return str(getattr(stamp, "tzinfo", None))
    return _CLOCK.sub("", stamp.partition(" ")[2], 1) if " " in stamp else ""


def _likely(texts: list[str]) -> list[re.Pattern]:
    """The spellings of a few of the labels, which saves trying each on all."""
    probes = texts[:: max(len(texts) // 8, 1)]
    return [pattern for pattern in _SPELLINGS if any(map(pattern.fullmatch, probes))]


def _read_fields(fields: pd.DataFrame, labels: list, role: str) -> Readings:
    def numbers(name: str) -> np.ndarray:
        words = _MONTH_NUMBERS | _ROMAN
        return np.array([words.get(text) or int(text) for text in fields[name]])

    years, usual = numbers("year"), None
    has_century = bool(years.min() >= 100)
    if not has_century:
        years = _in_one_run(years % 100)
    if "quarter" in fields:
        dates = {"quarters": _periods(years, numbers("quarter"), "Q")}
    elif "part" in fields:
        parts = numbers("part")
        dates = {"months": _periods(years, parts, "M")}
        if parts.max() <= 4:
            dates["quarters"] = _periods(years, parts, "Q")
            usual = "months" if any(len(text) > 1 for text in fields["part"]) else None
            if len(set(years)) > 1 and parts.max() == 4:
                del dates["months"]  # no monthly series stops every April
    elif "time" not in fields:
        dates = {"months": _periods(years, numbers("month"), "M")}
    else:
        orders = {"days": ("month", "day")}
        if "first" in fields:
            orders = {"month first": ("first", "second"), "day first": ("second", "first")}
        times = [(time or "").upper() for time in fields["time"]]
        dates = {
            name: _days(years, numbers(month), numbers(day), times)
            for name, (month, day) in orders.items()
        }
        dates = _plausible(dates, labels, role)
    return Readings(dates, has_century, usual)


def _in_one_run(years: np.ndarray) -> np.ndarray:
    """Two-digit years in the shortest span that holds them. Its century is arbitrary."""
    distinct = np.unique(years)
    first = np.roll(distinct, -1)[np.argmax(np.diff(distinct, append=distinct[0] + 100))]
    return 1900 + years + 100 * (years < first) + 100 * (first == 0)


def _periods(years: np.ndarray, parts: np.ndarray, freq: str) -> pd.PeriodIndex:
    per_year = 4 if freq == "Q" else 12
    return pd.PeriodIndex.from_ordinals((years - 1970) * per_year + parts - 1, freq=freq)


def _days(years: np.ndarray, months: np.ndarray, days: np.ndarray, times: list[str]) -> pd.Index:
    """NaT where there is no such date."""
    stamps = [
        f"{year}-{month:02}-{day:02} {time}".rstrip()
        for year, month, day, time in zip(years, months, days, times, strict=True)
    ]
    form = "mixed" if any(time.endswith("M") for time in times) else "ISO8601"
    dates = on_one_clock(
        lambda items, utc=False: pd.to_datetime(items, format=form, errors="coerce", utc=utc),
        stamps,
    )
    return dates.where(months <= 12)  # which pandas would take for the day


def _plausible(dates: dict[str, pd.Index], labels: list, role: str) -> dict[str, pd.Index]:
    valid = {name: index for name, index in dates.items() if not index.hasnans}
    if not valid:
        best = min(dates.values(), key=lambda index: index.isna().sum())
        row = int(np.argmax(best.isna()))
        raise ValueError(
            f"The label {labels[row]!r} (row {row}) of {role} is not a valid date"
            + ", if the others have day and month in one order" * (len(dates) > 1)
            + ". Drop or correct that row."
        )
    # Over several years, a row a month is a series. Read the other way round, it is twelve days
    # of each January.
    monthly = {
        name: index
        for name, index in valid.items()
        if index.year.nunique() > 1 and (12 * index.year + index.month).nunique() == index.nunique()
    }
    return monthly or valid
