"""The passes in order: from a spec to a compiled metric, or to the reasons against it."""

from __future__ import annotations

import sympy as sp

from optvr.compiler.compiled import Proof
from optvr.compiler.derivation import Derivation
from optvr.compiler.verdicts import Cancellation, Feasibility
from optvr.errors import CancellationError
from optvr.spec.definition import Definition


def prove(definition: Definition) -> Proof:
    derivation = Derivation(definition)
    assert derivation.f and derivation.h
    gap = derivation.h.expr.xreplace({derivation.g1: derivation.g0}) - derivation.f.expr
    if gap != 0 and sp.simplify(sp.expand_log(gap, force=True)) != 0:
        raise CancellationError("h(a, b, c, c) is not f(a, b).")
    null = derivation.f.expr.xreplace(dict(zip(definition.mu1, definition.mu0, strict=True)))
    return Proof(
        derivation,
        Cancellation("proved", "h(a, b, c, c) simplifies to f(a, b).", proved=True),
        Feasibility("undecided", "The constraint is checked on the data."),
        float(null) if null.is_number else definition.null_value,
    )
