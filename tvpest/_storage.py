"""What makes a pickled estimator open in later releases.

A pickle refers to no private class of the package, which leaves private code free to move.
The names of private attributes and of the fields of `stored` records are the format: to change
one, raise `FORMAT_VERSION` and convert the older state in `upgrade`.
"""

import inspect
from collections.abc import Callable
from typing import Any, Generic, TypeVar

FORMAT_VERSION = 1

_Class = TypeVar("_Class", bound=type)
_Record = TypeVar("_Record")


def public(cls: _Class) -> _Class:
    """Pickle a class as ``tvpest.<name>`` or ``tvpest.moments.<name>``, wherever it is defined."""
    is_moments = cls.__module__.startswith("tvpest.moments.")
    cls.__module__ = "tvpest.moments" if is_moments else "tvpest"
    return cls


class stored(Generic[_Record]):
    """An attribute that is a named tuple to the code and a plain dict in the instance."""

    def __init__(self, record: Callable[..., _Record]) -> None:
        self._record = record

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> _Record:
        if instance is None or self._name not in vars(instance):
            raise AttributeError(self._name)
        return self._record(**vars(instance)[self._name])

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value._asdict()


def upgrade(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """The state of a pickled estimator, in the current format."""
    state = dict(state)
    version = state.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {cls.__name__} was stored in format {version}, and this release of tvpest "
            f"reads formats up to {FORMAT_VERSION}. Upgrade tvpest to open it."
        )
    # A constructor argument added since then takes its default, which keeps the old behaviour.
    for name, parameter in inspect.signature(cls).parameters.items():
        if parameter.default is not parameter.empty:
            state.setdefault(name, parameter.default)
    return state
