"""How kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable)


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the result on disk where that is possible."""
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # no cache folder is writable
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast(_Function, compiled)


def inline(function: _Function) -> _Function:
    """For one period of a recursion, where a call would cost more than the work."""
    return cast(_Function, numba.njit(function, inline="always", error_model="numpy"))
