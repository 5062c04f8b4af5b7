"""The values of a coefficient that a test does not reject."""

from dataclasses import dataclass
from math import inf, isinf

from tvpest._pickling import public


@public
@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """An interval, a union of intervals, the whole line or nothing. ``value in it`` works.

    Attributes
    ----------
    intervals : list of tuple
        Disjoint pairs ``(lower, upper)`` in increasing order. An end may be infinite.
    level : float
        The coverage probability.
    name : str
        The test and the coefficient.

    References
    ----------
    Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters of a single equation in a
    complete system of stochastic equations. *Annals of Mathematical Statistics* 20, 46–63.
    """

    intervals: list[tuple[float, float]]
    level: float
    name: str

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether every end is finite."""
        return not any(isinf(end) for interval in self.intervals for end in interval)

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def __format__(self, spec: str) -> str:
        """With a format such as ``.2f``, the set alone."""
        if not spec:
            return repr(self)
        pieces = [
            f"{'[('[isinf(lower)]}{lower:{spec}}, {upper:{spec}}{'])'[isinf(upper)]}"
            for lower, upper in self.intervals
        ]
        return " or ".join(pieces) or "empty"

    def __repr__(self) -> str:
        if self.is_empty:
            kind = "every value is rejected"
        elif self.intervals == [(-inf, inf)]:
            kind = "the whole line"
        else:
            kind = "an interval" if len(self.intervals) == 1 else "a union"
            kind += "" if self.is_bounded else ", unbounded"
        return f"{100 * self.level:g}% {self.name}: {self:.4g} ({kind})"
