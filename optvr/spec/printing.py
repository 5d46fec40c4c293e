"""Formulas as spec text and as LaTeX, in the paper's order: treatment first, no leading minus."""

import json
from collections.abc import Mapping

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from optvr.spec.symbols import GAMMA, split_name
from optvr.spec.syntax import WORD_OPERATORS

_SHORT_SUM = 3
_ORDER = ("f", "gamma", "mu1", "g1", "mu0", "g0", "mu_g")


class Response(sp.Symbol):
    """One unit's value of a response."""


class Indicator(Response):
    """What stands for a quantile's response. Its name is a whole expression."""


def _ranks(expr: sp.Expr) -> list[int]:
    bases = ("" if isinstance(s, Response) else split_name(s.name)[0] for s in expr.free_symbols)
    return sorted(_ORDER.index(base) if base in _ORDER else len(_ORDER) for base in bases)


class _InOrder:
    """Mixed into a printer whose own ordering is off."""

    def _as_ordered_terms(self, expr: sp.Expr, order: object = None) -> list[sp.Expr]:
        def place(term: sp.Expr) -> tuple[bool, bool, list[int], list[str]]:
            ranks = [rank for rank in _ranks(term) if rank != _ORDER.index("gamma")]
            names = sorted(symbol.name for symbol in term.free_symbols)
            return term.is_number, GAMMA in sp.Mul.make_args(term), ranks[:1], names

        terms = sorted(expr.as_ordered_terms(), key=place)
        if len(terms) > _SHORT_SUM:  # such as a trend, whose days should stay in order
            return terms
        first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
        return [first, *(term for term in terms if term is not first)]

    def _print_Mul(self, expr: sp.Expr) -> str:
        factors = sorted(expr.as_ordered_factors(), key=lambda f: (_ranks(f)[:1], f.is_Add))
        numbers = sp.Mul(*(factor for factor in factors if factor.is_Number))
        others = [factor for factor in factors if not factor.is_Number]
        product = sp.Mul(*([] if numbers == 1 else [numbers]), *others, evaluate=False)
        return str(super()._print_Mul(product))  # type: ignore[misc]


class _SpecPrinter(_InOrder, StrPrinter):
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        base, member = split_name(symbol.name)
        if isinstance(member, str) and not (member.isidentifier() and member not in WORD_OPERATORS):
            return f"{base}[{json.dumps(member, ensure_ascii=False)}]"
        return str(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Indicator(self, symbol: sp.Symbol) -> str:
        return str(symbol.name)

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_Abs(self, call: sp.Expr) -> str:
        return f"{type(call).__name__.lower()}({self.stringify(call.args, ', ')})"

    _print_Min = _print_Max = _print_Abs


class _LatexPrinter(_InOrder, LatexPrinter):
    pass


def spec_text(expr: sp.Expr) -> str:
    """`expr` as text that a spec can hold."""
    return str(_SpecPrinter({"order": "none"}).doprint(expr))


def latex_text(expr: sp.Expr, names: Mapping[sp.Symbol, str]) -> str:
    return str(_LatexPrinter({"order": "none", "symbol_names": names}).doprint(expr))
