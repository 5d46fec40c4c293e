"""Expression text to a syntax tree, by precedence climbing. Nothing is ever run.

Only `and`, `or` and `not`, in lower case, are reserved. Any other word is a keyword just where a
column could not stand, so `in`, `end` and `lambda` can all be columns.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from optvr.core.errors import SpecError
from optvr.spec import limits
from optvr.spec.events import OF_VALUES
from optvr.spec.located import Located
from optvr.spec.problems import problem
from optvr.spec.syntax import WORD_OPERATORS, Node, exact_number, tokenize, too_deep

_OR, _AND, _NOT, _TEST, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_SQL_COMPARISONS = {"=": "eq", "<>": "ne"}
# For each rank whose operators chain: the kind of node, and the operators by their spelling.
_CHAINS = {
    _OR: ("or", {"or": "or"}),
    _AND: ("and", {"and": "and"}),
    _TEST: ("compare", _COMPARISONS | _SQL_COMPARISONS),
    _SUM: ("sum", {"+": "add", "-": "sub"}),
    _PRODUCT: ("product", {"*": "mul", "/": "div"}),
}
_TESTS = ("not", "in", "between", "like", "is")
_RANKS = {word: rank for rank, (_, words) in _CHAINS.items() for word in words}
_RANKS |= dict.fromkeys(_TESTS, _TEST) | {"**": _POWER}
_AFTER_A_VALUE = {*_RANKS, "where", "then", "else", "end"} - {"not"}


def parse(origin: Located) -> Node:
    """The syntax tree of the string in `origin`."""
    parser = _Parser(tokenize(origin))
    tree = parser.expression()
    if parser.next:
        raise parser.unreadable()
    return tree


class _Parser:
    def __init__(self, tokens: list[Node]) -> None:
        self.tokens, self.place, self.depth = tokens, 0, 0

    @property
    def next(self) -> str:
        return self._word(0)

    def _word(self, ahead: int) -> str:
        """A coming token in lower case, or nothing at the end."""
        place = self.place + ahead
        return self.tokens[place].value.lower() if place < len(self.tokens) else ""

    def _take(self) -> Node:
        if not self.next:
            raise self.unreadable()
        self.place += 1
        return self.tokens[self.place - 1]

    def _accept(self, word: str) -> bool:
        return self.next == word and bool(self._take())

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            raise self.unreadable(f"Write `{word}` here." if word.isalpha() else None)

    def unreadable(self, hint: str | None = None) -> SpecError:
        token = self.tokens[min(self.place, len(self.tokens) - 1)]
        hint = hint or (
            "Look for a missing operator or operand. Write 2 * x, not 2x, "
            'and col("a name") for a column whose name has a space.'
        )
        return token.invalid(f"The expression cannot be read at `{token.text[:40]}`.", hint)

    def _node(self, kind: str, first: Node, args: Sequence[Node] = (), value: str = "") -> Node:
        """From the token `first` to the last one taken."""
        end, depth = self.tokens[self.place - 1].end, max((a.depth + 1 for a in args), default=0)
        node = Node(kind, first.start, end, first.origin, value, args=tuple(args), depth=depth)
        if depth > limits.NESTING:
            raise too_deep(node.span)
        return node

    def expression(self, least: int = _OR) -> Node:
        """As far as the operators bind at least so tightly."""
        first, self.depth = self._take(), self.depth + 1
        if self.depth > 4 * limits.NESTING:
            raise too_deep(first.span)
        node = self._operand(first)
        while (rank := _RANKS.get(self.next, 0)) >= least:
            if self._accept("**"):
                node = self._node("pow", first, [node, self.expression(_SIGN)])
            else:
                node = (
                    self._test(first, node)
                    if self.next in _TESTS
                    else self._chain(first, node, rank)
                )
        self.depth -= 1
        return node

    def _chain(self, first: Node, left: Node, rank: int) -> Node:
        """`a + b - c ...` is one node, so that a long sum does not count as deep."""
        (kind, names), args, words = _CHAINS[rank], [left], []
        while self.next in names:
            words.append(self._take().value.lower())
            args.append(self.expression(rank + 1))
        if len(words) > limits.CHAIN:
            message = "The expression has too many operators in a row."
            raise problem("limit-exceeded", message, first.origin.span)
        if any(word in _SQL_COMPARISONS for word in words):
            args = list(map(_as_in_sql, args))
        return replace(
            self._node(kind, first, args), operators=tuple(map(names.__getitem__, words))
        )

    def _test(self, first: Node, subject: Node) -> Node:
        kind = "is" if self._accept("is") else ""
        is_negated, args, value = self._accept("not"), [subject], ""
        if self.next not in (("null", "true", "false") if kind else ("in", "between", "like")):
            raise self.unreadable("Write `is null` or `is not null`." if kind else None)
        word = self._take().value.lower()
        if kind:
            value = word
        elif word == "in":
            self._expect("(")
            args += map(_as_in_sql, self._arguments())
        else:
            args.append(self.expression(_SUM))
            if word == "between":
                self._expect("and")
            if word == "between" or self._accept("escape"):
                args.append(self.expression(_SUM))
        node = self._node(kind or word, first, args, value)
        return self._node("not", first, [node]) if is_negated else node

    def _operand(self, token: Node) -> Node:
        word = token.value.lower()
        if token.kind == "number":
            exact_number(token.value, token.span)  # an outsize number is refused while parsing
            return token
        if token.kind == "text":
            escapes = r"\\([\\\"'])" + "|'(')" * (word[0] == "'")
            return replace(token, value=re.sub(escapes, lambda m: m[0][1], token.value[1:-1]))
        if token.kind == "quoted":
            name = replace(token, kind="text", value=token.value[1:-1])
            return self._node("call", token, [name], "col")
        if word == "(":
            inner = self.expression()
            self._expect(")")
            return inner
        if word in ("-", "+"):
            return self._node("neg" if word == "-" else "sum", token, [self.expression(_SIGN)])
        if token.value == "not" or (word == "not" and self._value_follows()):
            return self._node("not", token, [self.expression(_NOT)])
        if word == "case" and self._value_follows():
            return self._case(token)
        if token.kind == "name" and token.value not in WORD_OPERATORS:
            return self._named(token)
        self.place -= 1
        raise self.unreadable()

    def _value_follows(self) -> bool:
        return self.next not in (*_AFTER_A_VALUE, "", ")", ",", ".", "[", "]") and not (
            self.next == "not" and self._word(1) in _TESTS[1:]
        )

    def _named(self, token: Node) -> Node:
        if self._accept("("):
            args = self._arguments()
            if args and self.next == "filter" and self._word(1) == "(":
                self.place += 2
                self._expect("where")
                condition = self.expression()
                self._expect(")")
                args[0] = self._node("where", args[0], [args[0], condition])
            return self._node("call", token, args, token.value.lower())
        member: str | int
        if self._accept("["):
            key = self._operand(self._take())
            if key.kind != "text" and (key.kind != "number" or key.number.denominator != 1):
                raise key.invalid("This is not part of the spec language.")
            member = key.value if key.kind == "text" else int(key.number)
            self._expect("]")
        elif self.next == ".":
            member = ".".join(iter(self._dotted, None))
            if self._accept("("):
                node = self._node("method", token, self._of_events(), token.value)
                return replace(node, member=member.lower())
        else:
            return token
        return replace(self._node("member", token, value=token.value), member=member)

    def _of_events(self) -> list[Node]:
        """The arguments in `log.count(where c)`, which is short for `log.count(* where c)`."""
        if self.next == "where" and self._word(1) not in (")", "where"):
            opening = self.tokens[self.place]
            is_function = self._word(1) == "(" and self.tokens[self.place - 2].value in OF_VALUES
            if not is_function:
                self.tokens.insert(self.place, replace(opening, kind="sign", value="*"))
        return self._arguments()

    def _dotted(self) -> str | None:
        if not self._accept("."):
            return None
        if (token := self._take()).kind != "name":
            self.place -= 1
            raise self.unreadable()
        return token.value

    def _arguments(self) -> list[Node]:
        """After the opening bracket, and up to the closing one."""
        args = []
        while not self._accept(")"):
            if (
                self.next == "distinct"
                and self._word(1).isidentifier()
                and self._word(1) not in _RANKS
            ):
                raise self.unreadable("A count of distinct values is not a function of means.")
            first = self.tokens[min(self.place, len(self.tokens) - 1)]
            value = self._node("star", first) if self._accept("*") else self.expression()
            if self._accept("where"):
                value = self._node("where", first, [value, self.expression()])
            args.append(value)
            if self.next != ")":
                self._expect(",")
        return args

    def _case(self, first: Node) -> Node:
        subject = None if self.next == "when" else self.expression()
        args: list[Node] = []
        while self.next == "when" or not args:
            self._expect("when")
            condition = _as_in_sql(self.expression())
            if subject:
                condition = self._node("compare", condition, [subject, condition])
            args.append(replace(condition, operators=("eq",)) if subject else condition)
            self._expect("then")
            args.append(_as_in_sql(self.expression()))
        args.append(
            _as_in_sql(self.expression()) if self._accept("else") else self._node("null", first)
        )
        self._expect("end")
        return self._node("case", first, args)


def _as_in_sql(node: Node) -> Node:
    """Within SQL's own constructs, TRUE, FALSE and NULL are constants in any letter case."""
    word = node.value.lower() if node.kind == "name" else ""
    if word == "null":
        return replace(node, kind="null")
    return replace(node, value=word) if word in ("true", "false") else node
