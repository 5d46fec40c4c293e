"""Lifting a jaxpr to sympy, through a table of primitives.

A value is a NumPy array: of numbers while it is a constant, and of sympy objects once it depends
on the inputs. The result of a primitive that is not in the table is `Unknown`, which spreads.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import cast

import jax
import numpy as np
import sympy as sp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from optvr.spec.builder import CALLS, Builder

Array = np.ndarray
Axes = Sequence[int]
Rule = Callable[..., Array]
ScalarRule = Callable[..., sp.Expr]

_STEPS = ("floor", "ceil", "round", "rem", "argmax", "argmin")
_NESTED_JAXPRS = (
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat",
    "remat2",
)
_COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}


@dataclass(frozen=True)
class Unknown:
    primitive: str

    @property
    def is_step(self) -> bool:
        return self.primitive in (*_STEPS, "a cast to whole numbers")


Value = Array | Unknown


class OutOfRange(Exception):
    """An index beyond an array's end, which JAX would silently clamp."""


def _broadcast(x: Array, shape: Axes, broadcast_dimensions: Axes, **_: object) -> Array:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(
    x: Array, start_indices: Axes, limit_indices: Axes, strides: Axes | None, **_: object
) -> Array:
    slices = tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    return np.asarray(x[slices], x.dtype)


def _dynamic_slice(x: Array, *starts: Array, slice_sizes: Axes, **_: object) -> Array:
    stops = [int(start) + size for start, size in zip(starts, slice_sizes, strict=True)]
    if min(starts) < 0 or any(np.greater(stops, x.shape)):
        raise OutOfRange
    return _slice(x, list(map(int, starts)), stops, None)


def _reshape(x: Array, new_sizes: Axes, dimensions: Axes | None = None, **_: object) -> Array:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


# Primitives that only move one array's entries about.
_MOVES: Mapping[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "reshape": _reshape,
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "rev": lambda x, dimensions, **_: np.flip(x, tuple(dimensions)),
    **dict.fromkeys(["copy", "copy_p", "stop_gradient", "real", "conj"], lambda x, **_: x),
}
# Other primitives that move entries, each with the operands that hold them. The entries are
# numbered and JAX runs the primitive on the numbers, which shows where each entry goes.
_SHUFFLES: Mapping[str, slice] = {
    **dict.fromkeys(["concatenate", "stack", "pad", "split", "unstack", "tile"], slice(None)),
    "gather": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(None, None, 2),
}


class Lifter:
    def __init__(self) -> None:
        self.builder = Builder()
        self.rules = self._rules()

    def run(self, jaxpr: Jaxpr, consts: Sequence[object], args: Sequence[Value]) -> list[Value]:
        values = dict(zip(jaxpr.invars, args, strict=True))
        values.update(zip(jaxpr.constvars, map(np.asarray, consts), strict=True))

        def read(var: Var | Literal) -> Value:
            return np.asarray(var.val, _dtype(var)) if isinstance(var, Literal) else values[var]

        for equation in _live(jaxpr):
            results = self._apply(equation, [read(var) for var in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def exact(self, array: Array) -> Array:
        """The array with sympy entries."""
        if array.dtype == object:
            return array
        if array.dtype.kind != "f":
            return _each(lambda n: sp.Integer(int(n)), array)
        epsilon = float(np.finfo(array.dtype).eps)
        return _each(lambda x: self.builder.number(float(x), epsilon), array)

    def _apply(self, equation: JaxprEqn, values: list[Value]) -> Sequence[Value]:
        name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
        if name in _NESTED_JAXPRS:
            inner = params.get("jaxpr") or params["call_jaxpr"]
            return self.run(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), values)
        if unknown := [value for value in values if isinstance(value, Unknown)]:
            return [max(unknown, key=lambda u: not u.is_step)] * count
        args = cast(list[Array], values)
        if name in _MOVES and all(map(_is_concrete, args[1:])):
            return [_MOVES[name](*args, **params)]
        if name in _SHUFFLES and not all(map(_is_concrete, args)):
            return self._shuffle(equation, args)
        is_real = _dtype(equation.outvars[0]).kind == "f"
        if name == "convert_element_type" and args[0].dtype.kind in "fO" and is_real:
            return args  # a constant keeps its type, which tells how many of its digits are exact
        if name == "select_n" and _is_concrete(args[0]):
            return [self._select(*args)]
        if name in self.rules and is_real and _can_be_exact(name, args):
            return [np.asarray(self.rules[name](*args, **params), dtype=object)]
        if all(map(_is_constant, args)):
            return _in_jax(equation, args)
        return [_decided(name, args)] * count

    def _select(self, which: Array, *cases: Array) -> Array:
        choices = np.unique(which).astype(int)
        if len(choices) == 1:
            return cases[choices[0]]
        return np.choose(which.astype(int), [self.exact(case) for case in cases])

    def _shuffle(self, equation: JaxprEqn, args: list[Array]) -> list[Value]:
        name, entries, numbered = equation.primitive.name, list[sp.Expr](), list(args)
        for index in range(len(args))[_SHUFFLES[name]]:
            numbered[index] = len(entries) + np.arange(args[index].size).reshape(args[index].shape)
            entries += list(self.exact(args[index]).flat)
        if not all(map(_is_constant, numbered)):
            return [Unknown(name)] * len(equation.outvars)
        overrides = {}
        if name == "gather":
            overrides = {"mode": type(equation.params["mode"]).FILL_OR_DROP, "fill_value": -1}
        moved = _in_jax(equation, numbered, **overrides)
        if any((numbers < 0).any() for numbers in moved):
            raise OutOfRange
        return [_each(lambda n: entries[int(n)], numbers) for numbers in moved]

    def _rules(self) -> dict[str, Rule]:
        build, half = self.builder, sp.S.Half
        scalar: dict[str, ScalarRule] = {
            **{name: partial(build.call, name) for name in CALLS},
            "add": operator.add,
            "add_any": operator.add,
            "sub": operator.sub,
            "neg": operator.neg,
            "mul": build.product,
            "div": build.divide,
            "pow": build.power,
            "square": lambda x: build.power(x, sp.S(2)),
            "rsqrt": lambda x: build.power(x, -half),
            "cbrt": lambda x: x * build.power(build.call("abs", x), sp.Rational(-2, 3)),
            "exp2": lambda x: build.power(sp.S(2), x),
            "logistic": partial(build.call, "expit"),
            "clamp": lambda low, x, high: build.call("min", build.call("max", low, x), high),
        }
        rules = {name: self._elementwise(rule) for name, rule in scalar.items()}
        for name, combine in {"sum": "add", "prod": "mul", "max": "max", "min": "min"}.items():
            rules[f"reduce_{name}"] = self._reduction(scalar[combine], name)
            rules[f"cum{name}"] = self._running(scalar[combine])
        rules["max"], rules["min"] = (_unless_infinite(rules[name]) for name in ("max", "min"))
        rules["integer_pow"] = lambda x, y: rules["pow"](x, np.asarray(y))
        rules["dot_general"] = self._dot
        return rules

    def _elementwise(self, rule: ScalarRule) -> Rule:
        return lambda *args, **_: _each(rule, *map(self.exact, args))

    def _reduction(self, combine: ScalarRule, name: str) -> Rule:
        def apply(x: Array, axes: Axes, **_: object) -> Array:
            moved = np.moveaxis(self.exact(x), list(axes), range(len(axes)))
            kept = moved.shape[len(axes) :]
            rows = moved.reshape((int(np.prod(moved.shape[: len(axes)])), *kept))
            if name == "sum":
                return _each(sp.Add, np.full(kept, sp.S.Zero), *rows)
            return _each(lambda *entries: reduce(combine, entries), *rows)

        return apply

    def _running(self, combine: ScalarRule) -> Rule:
        def apply(x: Array, axis: int, reverse: bool, **_: object) -> Array:
            flipped = (axis,) if reverse else ()
            totals = np.frompyfunc(combine, 2, 1).accumulate(np.flip(self.exact(x), flipped), axis)
            return np.flip(totals, flipped)

        return apply

    def _dot(
        self, x: Array, y: Array, dimension_numbers: jax.lax.DotDimensionNumbers, **_: object
    ) -> Array:
        (x_sum, y_sum), (x_batch, y_batch) = dimension_numbers
        x_axes, y_axes = list(range(x.ndim)), list(range(x.ndim, x.ndim + y.ndim))
        for i, j in zip([*x_sum, *x_batch], [*y_sum, *y_batch], strict=True):
            y_axes[j] = i
        kept = [*x_batch, *(a for a in x_axes + y_axes if a not in (*x_sum, *x_batch))]
        return np.einsum(self.exact(x), x_axes, self.exact(y), y_axes, kept)


def _dtype(var: Var | Literal) -> np.dtype:
    return cast(jax.core.ShapedArray, var.aval).dtype


def _live(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that the outputs depend on."""
    needed, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _each(function: ScalarRule, *arrays: Array) -> Array:
    arrays = np.broadcast_arrays(*(np.asarray(array, dtype=object) for array in arrays))
    result = np.empty(arrays[0].shape, dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(array[index] for array in arrays))
    return result


def _is_concrete(array: Array) -> bool:
    return bool(array.dtype != object)


def _is_constant(array: Array) -> bool:
    return _is_concrete(array) or all(entry.is_number for entry in array.flat)


def _is_infinite(array: Array) -> bool:
    return _is_concrete(array) and not np.isfinite(array).all()


def _can_be_exact(name: str, args: Sequence[Array]) -> bool:
    return not any(map(_is_infinite, args)) or (
        name in ("max", "min") and not all(map(_is_concrete, args))
    )


def _unless_infinite(rule: Rule) -> Rule:
    """Skip an infinite operand of max or min, which JAX uses to start a reduction."""
    return lambda x, y, **_: y if _is_infinite(x) else x if _is_infinite(y) else rule(x, y)


def _in_jax(equation: JaxprEqn, args: Sequence[Array], **overrides: object) -> list[Array]:
    typed = [np.asarray(arg, _dtype(var)) for arg, var in zip(args, equation.invars, strict=True)]
    result = equation.primitive.bind(*typed, **{**equation.params, **overrides})
    return [np.asarray(r) for r in (result if equation.primitive.multiple_results else [result])]


def _decided(name: str, args: Sequence[Array]) -> Value:
    """The tests for NaN and infinity that JAX's own functions make have known answers."""
    if name == "is_finite":
        return np.ones(args[0].shape, dtype=bool)
    if name in _COMPARISONS and args[0] is args[1]:
        return np.full(args[0].shape, _COMPARISONS[name](0, 0))
    return Unknown("a cast to whole numbers" if name == "convert_element_type" else name)
