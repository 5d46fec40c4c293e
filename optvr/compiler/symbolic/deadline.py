"""A time limit on a computation that works from any thread.

Signals reach only the main thread, and a fork is unsafe beside JAX. So the work runs in a thread
of its own while the caller waits, and an overdue worker is sent an exception.
"""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future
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


class _Cancelled(BaseException):
    """Not an `Exception`, so that library code does not swallow it."""


def within(seconds: float, work: Callable[[], T]) -> T:
    """The result of `work`. Raises `TimeoutError` if it takes longer than `seconds`."""
    outcome = Future[T]()

    def run() -> None:
        with suppress(_Cancelled):
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

    worker = threading.Thread(target=run, name="optvr-compiler", daemon=True)
    worker.start()
    try:
        return outcome.result(min(seconds, threading.TIMEOUT_MAX))
    finally:
        _cancel(worker, outcome)


def attempt(seconds: float, work: Callable[[], T], otherwise: T) -> T:
    """The result of `work`, or `otherwise` if it is too slow or too hard."""
    try:
        return within(seconds, work)
    except (TimeoutError, *BEYOND_REACH):
        return otherwise


def _cancel(worker: threading.Thread, outcome: Future[T]) -> None:
    for _ in range(5):  # an exception that lands in a finalizer is lost
        if outcome.done() or not worker.is_alive():
            return
        target = ctypes.c_ulong(worker.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(_Cancelled))
        worker.join(0.05)
