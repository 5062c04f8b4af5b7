"""How kernels are compiled."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted, overload, register_jitable

_Function = TypeVar("_Function", bound=Callable)
_PART: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep the result on disk where that is possible."""
    return cast(_Function, _compile(function, fastmath=False))


def summing(function: _Function) -> _Function:
    """A kernel that may add in any order, which lets its sums use vector instructions."""
    return cast(_Function, _compile(function, fastmath={"reassoc"}))


def part(function: _Function) -> _Function:
    """For what only kernels call. It needs no entry from Python, which is slow to compile."""
    return cast(_Function, register_jitable(**_PART, _nrt=True)(function))


def lean(function: _Function) -> _Function:
    """A part that neither makes nor returns an array, and so need not count references to any."""
    return cast(_Function, register_jitable(**_PART, _nrt=False)(function))


def standing_in_for(plain: Callable) -> Callable[[_Function], _Function]:
    """For a formula that is written into a kernel's loops. Uncompiled kernels call `plain`."""

    def decorate(formula: _Function) -> _Function:
        @wraps(formula)
        def stand_in(x: float) -> float:
            return plain(x)

        options = _PART | {"forceinline": True, "fastmath": {"contract"}}
        overload(stand_in, jit_options=options, strict=False)(lambda x: formula)
        return cast(_Function, stand_in)

    return decorate


def inline(function: _Function) -> _Function:
    """For one period of a recursion, where a call would cost more than the work."""
    return cast(_Function, numba.njit(function, inline="always", error_model="numpy"))


def as_argument(function: Callable, *, is_ours: bool) -> Any:
    """Compile a function of four vectors, which returns nothing, as a kernel's argument.

    All such functions have one type, so that kernel is compiled only once. Our own are `lean`,
    and are kept on disk.
    """
    if numba.config.DISABLE_JIT:
        return function
    signature = numba.void(*[numba.float64[::1]] * 4)
    options = {"error_model": "numpy", "_nrt": not is_ours}
    with suppress(RuntimeError):  # no cache folder is writable
        return numba.cfunc(signature, cache=is_ours, **options)(function)
    return numba.cfunc(signature, **options)(function)


def _compile(function: Any, fastmath: bool | set[str]) -> Any:
    options = _PART | {"fastmath": fastmath}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(function, **options)
    if is_jitted(compiled):
        # numba notices an edit to the kernel's own file, but not to those of its callees.
        # An index for another line number or Python stays old for ever, and must not count.
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        python = f"py{sys.version_info.major}{sys.version_info.minor}"
        pattern = f"{name}-{function.__code__.co_firstlineno}.{python}*.nbi"
        with suppress(OSError):
            indexes = Path(compiled.stats.cache_path).glob(pattern)
            if any(path.stat().st_mtime < _last_edit(function.__module__) for path in indexes):
                compiled.recompile()  # nothing is compiled yet, so this only empties the cache
    return compiled


@cache
def _last_edit(name: str) -> float:
    """Of a module, and of those from which it imports kernels."""
    module = sys.modules[name]
    sources = {getattr(item, "__module__", "") for item in vars(module).values() if callable(item)}
    sources = {source for source in sources if source.startswith(f"{__package__}.")}
    return max([Path(str(module.__file__)).stat().st_mtime, *map(_last_edit, sources - {name})])
