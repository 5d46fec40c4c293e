"""Expression text to a syntax tree, through `ast` and an allow-list. Nothing is ever run.

Python's parser only sees a skeleton in which each name, number and string is one placeholder.
So `lambda` can be a column, `^` binds like a power, and decimals stay exact.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction

from optvr.core.errors import Span, SpecError
from optvr.spec import limits
from optvr.spec.located import Located
from optvr.spec.problems import problem

WORD_OPERATORS = ("and", "or", "not")
TIME_SLOT = re.compile(r"\{t(?::0(\d)d?)?\}")
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>(?:[^\W\d]|{TIME_SLOT.pattern})(?:\w|{TIME_SLOT.pattern})*)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\u201c\u201e].*?[\u201c\u201d]|\u2018.*?\u2019)
    |(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),.\[\]\u2212\u2013\u00d7\u00f7\u2264\u2265\u2260])""",
    re.VERBOSE,
)
_SPELLINGS = {
    "^": "**",
    "\u2212": "-",
    "\u2013": "-",
    "\u00d7": "*",
    "\u00f7": "/",
    "\u2264": "<=",
    "\u2265": ">=",
    "\u2260": "!=",
}
_CHARACTER_HINTS = {
    "=": "Write `==` to compare. Functions take no named arguments.",
    "&": "Write `and`.",
    "|": "Write `or`.",
    "!": "Write `not`.",
    '"': "This quote is never closed.",
    "'": "This quote is never closed.",
}
_CHAINS: dict[type, tuple[str, str]] = {
    ast.Add: ("sum", "add"),
    ast.Sub: ("sum", "sub"),
    ast.Mult: ("product", "mul"),
    ast.Div: ("product", "div"),
}
_OPERATORS: dict[type, str] = {
    ast.USub: "neg",
    ast.Not: "not",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}


@dataclass(frozen=True)
class Node:
    """One piece of an expression.

    `kind` is number, name, text, member, call, pow, neg, not, and, or, or a chain: sum, product or
    compare, with `operators` between its `args`. `value` is a number as written, a name, a text
    or the function called. In `mu1.y` or `g1[0]`, it is the base of the `member`.
    A token is a node too: a number, name, text or sign whose `value` is as written.
    """

    kind: str
    start: int
    end: int
    origin: Located = field(repr=False)
    value: str = ""
    member: str | int | None = None
    operators: tuple[str, ...] = ()
    args: tuple[Node, ...] = ()

    @property
    def number(self) -> Fraction:
        return exact_number(self.value, self.span)

    @property
    def span(self) -> Span | None:
        return self.origin.inner_span(self.start, self.end)

    @property
    def text(self) -> str:
        text = " ".join(self.origin.text[self.start : self.end].split())
        return text if len(text) <= 60 else text[:57] + "..."

    def invalid(self, message: str, hint: str | None = None) -> SpecError:
        return problem("invalid-expression", message, self.span, hint)


def _skeleton(token: Node) -> str:
    is_operator = token.kind == "sign" or token.value in WORD_OPERATORS
    return _SPELLINGS.get(token.value, token.value) if is_operator else "x"


def parse(origin: Located) -> Node:
    """The syntax tree of the string in `origin`."""
    if len(origin.text) > limits.EXPRESSION_CHARACTERS:
        message = f"The expression is longer than {limits.EXPRESSION_CHARACTERS:,} characters."
        raise problem("limit-exceeded", message, origin.span)
    tokens = _tokenize(origin)
    if not tokens:
        raise problem("invalid-expression", "The expression is empty.", origin.span)
    _check_brackets(tokens, origin)
    return _Parser(tokens, origin).parse()


def _tokenize(origin: Located) -> list[Node]:
    tokens, position, text = [], 0, origin.text
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            char = text[position]
            hint = _CHARACTER_HINTS.get(char, 'Write a column with an odd name as col("a name").')
            span = origin.inner_span(position, position + 1)
            raise problem("invalid-expression", f"{char!r} cannot stand here.", span, hint)
        if match.lastgroup != "space":
            tokens.append(Node(str(match.lastgroup), *match.span(), origin, match.group()))
        position = match.end()
    return tokens


def _check_brackets(tokens: list[Node], origin: Located) -> None:
    opened: list[Node] = []
    for token in tokens:
        if token.value in ("(", "["):
            opened.append(token)
            if len(opened) > limits.NESTING:
                raise _too_deep(token.span)
        elif token.value in (")", "]") and not (opened and opened.pop()):
            raise token.invalid("This bracket closes nothing.")
    if opened:
        hint = "Inside YAML's { } or [ ], put quotes round an expression that has a comma."
        cut_short = origin.source and origin.source.text[origin.end : origin.end + 1] == ","
        raise opened[-1].invalid("This bracket is never closed.", hint if cut_short else None)


def _too_deep(span: Span | None) -> SpecError:
    message = f"The expression is nested more than {limits.NESTING} deep."
    return problem("limit-exceeded", message, span)


class _Parser:
    def __init__(self, tokens: list[Node], origin: Located) -> None:
        self.origin = origin
        self.skeleton = " ".join(_skeleton(token) for token in tokens)
        self.token_at = [token for token in tokens for _ in range(len(_skeleton(token)) + 1)]

    def parse(self) -> Node:
        try:
            tree = ast.parse(self.skeleton, mode="eval")
        except SyntaxError as error:
            raise self._unreadable(error.offset) from None
        except (RecursionError, MemoryError):
            message = "The expression has too many operators in a row."
            raise problem("limit-exceeded", message, self.origin.span) from None
        return self._convert(tree.body, 0)

    def _unreadable(self, offset: int | None) -> SpecError:
        token = self.token_at[min((offset or 0) - 1, len(self.token_at) - 1)]
        message = f"The expression cannot be read at `{token.value[:40]}`."
        hint = (
            "Look for a missing operator or operand. Write 2 * x, not 2x, "
            'and col("a name") for a column whose name has a space.'
        )
        return token.invalid(message, hint)

    def _convert(self, tree: ast.expr, depth: int) -> Node:
        first, last = self.token_at[tree.col_offset], self.token_at[(tree.end_col_offset or 1) - 1]
        node = Node(first.kind, first.start, last.end, self.origin)
        if depth > limits.NESTING:
            raise _too_deep(node.span)

        def over(kind: str, children: Sequence[ast.expr], operators: Sequence[str] = ()) -> Node:
            args = tuple(self._convert(child, depth + 1) for child in children)
            return replace(node, kind=kind, args=args, operators=tuple(operators))

        match tree:  # the allow-list
            case ast.Name():
                return self._literal(first)
            case ast.Attribute(value=ast.Name()) if first.kind == last.kind == "name":
                return replace(node, kind="member", value=first.value, member=last.value)
            case ast.Subscript(value=ast.Name(), slice=ast.Name() as index):
                key = self._literal(self.token_at[index.col_offset])
                is_whole = key.kind == "number" and key.number.denominator == 1
                if first.kind == "name" and (is_whole or key.kind == "text"):
                    member = int(key.number) if is_whole else key.value
                    return replace(node, kind="member", value=first.value, member=member)
            case ast.Call(func=ast.Name(), keywords=[]) if first.kind == "name":
                return replace(over("call", tree.args), value=first.value)
            case ast.BinOp(op=ast.Pow()):
                return over("pow", [tree.left, tree.right])
            case ast.BinOp() if type(tree.op) in _CHAINS:
                return over(*_chain(tree))
            case ast.UnaryOp(op=ast.UAdd()):
                return over("sum", [tree.operand])
            case ast.UnaryOp():
                return over(_OPERATORS[type(tree.op)], [tree.operand])
            case ast.BoolOp():
                return over(_OPERATORS[type(tree.op)], tree.values)
            case ast.Compare():
                operators = [_OPERATORS[type(op)] for op in tree.ops]
                return over("compare", [tree.left, *tree.comparators], operators)
        raise node.invalid("This is not part of the spec language.")

    def _literal(self, token: Node) -> Node:
        if token.kind == "text":
            return replace(token, value=re.sub(r"\\([\\\"'])", r"\1", token.value[1:-1]))
        if token.kind == "number":
            exact_number(token.value, token.span)  # an outsize number is refused while parsing
        return token


def _chain(node: ast.BinOp) -> tuple[str, list[ast.expr], list[str]]:
    """Flatten `a + b - c ...`, so that a long sum does not count as deep."""
    kind = _CHAINS[type(node.op)][0]
    operators, operands = [], []
    rest: ast.expr = node
    while isinstance(rest, ast.BinOp) and _CHAINS.get(type(rest.op), "  ")[0] == kind:
        operators.append(_CHAINS[type(rest.op)][1])
        operands.append(rest.right)
        rest = rest.left
    return kind, [rest, *reversed(operands)], operators[::-1]


def exact_number(text: str, span: Span | None) -> Fraction:
    """The exact value of a decimal literal."""
    exponent = text.lower().partition("e")[2]
    if len(text) <= limits.NUMBER_CHARACTERS and len(exponent) <= 6:
        value = Decimal(text)
        if not value:
            return Fraction(0)
        if abs(value.adjusted()) <= limits.MAGNITUDE:
            return Fraction(value)
    message = (
        f"A number has at most {limits.NUMBER_CHARACTERS} characters, and a size between "
        f"1e-{limits.MAGNITUDE} and 1e{limits.MAGNITUDE}."
    )
    raise problem("limit-exceeded", message, span)


def fill_time(template: str, time: str) -> str:
    """`template` with `{t}`, or a zero-padded `{t:02}`, replaced by `time`."""
    return TIME_SLOT.sub(lambda slot: time.zfill(int(slot.group(1) or 0)), template)


def check_arity(node: Node, count: int | None) -> None:
    """Require `count` arguments in a call; None means two or more."""
    if len(node.args) == count or (count is None and len(node.args) >= 2):
        return
    wanted = {None: "two or more arguments", 1: "one argument"}.get(count, f"{count} arguments")
    raise node.invalid(f"`{node.value}` takes {wanted}, not {len(node.args)}.")
