"""The user's sympy expressions to formulas: rebuilt node by node, under the rules for text."""

from __future__ import annotations

import sympy as sp

from optvr.core.errors import Span
from optvr.spec import limits
from optvr.spec.builder import (
    COMPOSITES,
    FUNCTIONS,
    STEP_FUNCTIONS,
    Builder,
    BuildError,
    Formula,
    reported_as,
)
from optvr.spec.problems import problem
from optvr.spec.symbols import Scope, split_name

_NAMES = {function: name for name, function in FUNCTIONS.items()}
_LEAVES = (sp.Symbol, sp.Rational, sp.NumberSymbol)


def symbols_in(expr: sp.Expr, role: str, span: Span | None) -> set[sp.Symbol]:
    """The symbols of `expr`, once it is known to be shallow enough for sympy to walk."""
    level, found = [expr], set()
    for _ in range(2 * limits.NESTING):
        found |= {node for node in level if isinstance(node, sp.Symbol)}
        level = list({id(arg): arg for node in level for arg in node.args}.values())
    if level:
        message = f"{role} is nested more than {2 * limits.NESTING} deep."
        raise problem("limit-exceeded", message, span)
    return found


def read_sympy(expr: sp.Expr, scope: Scope, role: str, span: Span | None) -> Formula:
    reader = _Reader(scope, role, span)
    with reported_as(role, span):
        return reader.builder.finish(reader.read(expr))


class _Reader:
    def __init__(self, scope: Scope, role: str, span: Span | None) -> None:
        self.scope, self.role, self.span = scope, role, span
        self.builder = Builder()
        self._seen: dict[sp.Basic, sp.Expr] = {}

    def read(self, node: sp.Basic) -> sp.Expr:
        if node not in self._seen:
            self._seen[node] = self._rebuild(node)
        return self._seen[node]

    def _rebuild(self, node: sp.Basic) -> sp.Expr:
        name = type(node).__name__
        if isinstance(node, sp.Symbol | sp.Indexed):
            return self._symbol(node)
        if isinstance(node, _LEAVES):
            return node
        if isinstance(node, sp.Float):
            return self.builder.number(float(node))
        if node.is_Atom:
            raise BuildError("undefined-value", f"holds {node}, which is not a real number")
        if name in STEP_FUNCTIONS or name == "Piecewise":
            raise BuildError(f"{self.role}-not-differentiable", f"uses {name}, which can jump")
        if isinstance(node, sp.Add):
            return sp.Add(*map(self.read, node.args))
        if isinstance(node, sp.Mul):
            return self.builder.product(*map(self.read, node.args))
        if isinstance(node, sp.Pow):
            return self.builder.power(*map(self.read, node.args))
        if isinstance(node, sp.log) and len(node.args) == 2:
            return self.read(sp.log(node.args[0]) / sp.log(node.args[1]))
        if type(node) in _NAMES:
            return self.builder.call(_NAMES[type(node)], *map(self.read, node.args))
        if name in COMPOSITES and type(node).__module__ is not None and len(node.args) == 1:
            return self.builder.call(name, self.read(node.args[0]))
        raise BuildError("unknown-function", f"uses {name}, which a metric cannot hold")

    def _symbol(self, node: sp.Basic) -> sp.Expr:
        name = node.name
        if node.is_rational or node.is_real is False or node.is_commutative is False:
            message = f"assumes too much of `{name}`: a mean is a real number, of any kind"
            raise BuildError("invalid-value", message)
        symbol = self.scope.find(*split_name(name), self.role == "h", self.span)
        if (node.is_positive and not symbol.is_positive) or (
            node.is_negative and not symbol.is_negative
        ):
            raise BuildError("invalid-value", f"uses `{name}` under assumptions that disagree")
        return symbol
