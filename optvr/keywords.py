"""Functions whose keywords are the fields of `Options`, or of a subclass."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import MISSING, Field, fields
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from optvr.core.errors import KeywordError
from optvr.core.options import Options
from optvr.spec.problems import suggest

A = TypeVar("A")
B = TypeVar("B")
R = TypeVar("R")
S = TypeVar("S", bound=Options)
P = ParamSpec("P")


def keywords_of(
    make: Callable[P, S],
) -> Callable[[Callable[[A, B, S], R]], Callable[Concatenate[A, B, P], R]]:
    """Replace a function's third parameter with the keywords from which `make` builds it.

    Type checkers and editors see those keywords through `P`, and `help` through the signature.
    """
    keywords = inspect.signature(make).parameters
    declared = [option for option in fields(cast(type[Options], make)) if option.init]

    def decorate(function: Callable[[A, B, S], R]) -> Callable[Concatenate[A, B, P], R]:
        signature = inspect.signature(function)
        leading = signature.replace(parameters=list(signature.parameters.values())[:2])

        @wraps(function)
        def call(*args: object, **given: object) -> R:
            named = {name: given.pop(name) for name in leading.parameters if name in given}
            _require_keywords(declared, set(given))
            return function(*leading.bind(*args, **named).args, make(**given))  # type: ignore[call-arg, arg-type]

        parameters = [*leading.parameters.values(), *keywords.values()]
        call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        call.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:\n{_described(declared)}"
        return call

    return decorate


def _require_keywords(declared: list[Field[Any]], given: set[str]) -> None:
    known = [option.name for option in declared]
    for name in sorted(given - set(known)):
        raise KeywordError(f"There is no option `{name}`. {suggest(name, known, 'options')}")
    if any(option.default is MISSING and option.name not in given for option in declared):
        raise KeywordError(
            "Give variant, the column of arms, and control, the control arm's value."
        )


def _described(declared: list[Field[Any]]) -> str:
    lines = (f"{option.name}: {option.metadata['help']}" for option in declared)
    wrapper = textwrap.TextWrapper(96, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return "\n".join(map(wrapper.fill, lines))
