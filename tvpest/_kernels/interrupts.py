"""Ctrl-C around compiled code.

numba runs Python code to hand a kernel's arrays back, and does not expect it to fail. An exception
from a signal handler there crashes the interpreter. So while a kernel is on the stack, that
exception is held back, and is raised once the kernel has returned. A long kernel asks
`should_stop` now and then, and returns early.
"""

import _signal as signal  # the public module's enums would make a guard ten times as slow
import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

import numba
from llvmlite.binding import add_symbol
from numba.extending import overload, register_jitable

_Result = TypeVar("_Result")

#: Operations between two questions from a kernel: a few hundredths of a second.
_PATIENCE = 20_000_000
#: For each thread that has been interrupted, the exception that it has yet to raise.
_pending: dict[int, BaseException] = {}
#: The main thread's identity, while its handler of Ctrl-C is ours.
_guarded: set[int] = set()


def call_safely(compiled: Callable[..., _Result], *args: Any, **kwargs: Any) -> _Result:
    """The one way from Python into a kernel."""
    if not _guarded and _needs_guard():
        with guard():
            return _call_then_raise(compiled, args, kwargs)
    return _call_then_raise(compiled, args, kwargs)


@contextmanager
def guard() -> Iterator[None]:
    """Wrap the handler of Ctrl-C, which `call_safely` would otherwise do around every kernel.

    That takes two system calls, so whatever runs many kernels does it once, here.
    """
    if _guarded or not _needs_guard():
        yield
        return
    theirs: Any = signal.getsignal(signal.SIGINT)

    def ours(number: int, frame: FrameType | None) -> None:
        try:
            theirs(number, frame)
        except BaseException as error:
            if not _is_in_kernel(frame):
                raise
            _pending[threading.get_ident()] = error

    try:
        signal.signal(signal.SIGINT, ours)
        _guarded.add(threading.get_ident())
        yield
    finally:
        _guarded.clear()
        signal.signal(signal.SIGINT, theirs)


def raise_if_interrupted() -> None:
    if _pending and (error := _pending.pop(threading.get_ident(), None)):
        raise error


class Workers:
    """Threads whose tasks stop at their next kernel, once whoever waits for them gives up."""

    def __init__(self) -> None:
        self._running: set[int] = set()
        self._is_cancelled, self._lock = False, threading.Lock()

    def run(self, task: Callable[..., _Result], *args: Any) -> _Result:
        """Call it on the thread that is to do the work."""
        thread = threading.get_ident()
        with self._lock:
            if self._is_cancelled:
                raise KeyboardInterrupt
            self._running.add(thread)
        try:
            return task(*args)
        finally:
            with self._lock:
                self._running.remove(thread)
                _pending.pop(thread, None)

    def cancel(self) -> None:
        with self._lock:
            self._is_cancelled = True
            _pending.update({thread: KeyboardInterrupt() for thread in self._running})


@register_jitable(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
def should_stop(iteration: int, cost: int) -> bool:
    """For a kernel's outer loop, in which each iteration takes about `cost` operations.

    If it is true the kernel returns at once. Nobody sees its results.
    """
    return (iteration + 1) % (_PATIENCE // (cost + 1) + 1) == 0 and _is_interrupted()


def _is_interrupted() -> bool:
    """To run any Python code on the main thread is also to run its signal handlers."""
    return threading.get_ident() in _pending


# A cached kernel cannot hold an address, so it finds the callback by name.
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int)(_is_interrupted)
add_symbol("tvpest_is_interrupted", ctypes.cast(_CALLBACK, ctypes.c_void_p).value)
_ask_python = numba.types.ExternalFunction("tvpest_is_interrupted", numba.intc())
overload(_is_interrupted, strict=False)(lambda: lambda: _ask_python() != 0)


def _needs_guard() -> bool:
    """Signal handlers run on the main thread alone, and only one in Python can raise."""
    is_main = threading.get_ident() == threading.main_thread().ident
    return is_main and callable(signal.getsignal(signal.SIGINT))


def _call_then_raise(compiled: Callable[..., _Result], args: tuple, kwargs: dict) -> _Result:
    try:
        return _enter(compiled, args, kwargs)
    finally:
        if _pending:
            raise_if_interrupted()


def _enter(compiled: Callable[..., _Result], args: tuple, kwargs: dict) -> _Result:
    """Its frame marks the stack."""
    return compiled(*args, **kwargs)


def _is_in_kernel(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_code is not _enter.__code__:
        frame = frame.f_back
    return frame is not None
