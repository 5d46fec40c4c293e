"""A time limit on a computation that works from any thread.

Signals reach only the main thread, and a fork is unsafe beside JAX. So the work runs in a thread
of its own while the caller waits, and an overdue worker is sent an exception.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import sympy as sp

T = TypeVar("T")

# How sympy and mpmath say that an expression is beyond them.
BEYOND_REACH = (
    ArithmeticError,
    NotImplementedError,
    RecursionError,
    TypeError,
    ValueError,
    sp.BasePolynomialError,
    sp.PoleError,
)


class OutOfTime(Exception):
    """The work did not finish within its limit."""


class _Cancelled(BaseException):
    """Not an `Exception`, so that library code does not swallow it."""


def within(seconds: float, work: Callable[[], T]) -> T:
    """The result of `work`. Raises `OutOfTime` if it takes longer than `seconds`."""
    values: list[T] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        with suppress(_Cancelled):
            try:
                values.append(work())
            except BaseException as error:
                errors.append(error)
            done.set()

    worker = threading.Thread(target=run, name="optvr-compiler", daemon=True)
    worker.start()
    try:
        if not done.wait(min(seconds, threading.TIMEOUT_MAX)):
            raise OutOfTime
    finally:
        _cancel(worker, done)
    if errors:
        raise errors[0]
    return values[0]


def attempt(seconds: float, work: Callable[[], T], otherwise: T) -> T:
    """The result of `work`, or `otherwise` if it is too slow or too hard."""
    try:
        return within(seconds, work)
    except (OutOfTime, *BEYOND_REACH):
        return otherwise


def _cancel(worker: threading.Thread, done: threading.Event) -> None:
    for _ in range(5):  # an exception that lands in a finalizer is lost
        if done.is_set() or not worker.is_alive():
            return
        target = ctypes.c_ulong(worker.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(_Cancelled))
        worker.join(0.05)
