"""The arguments of `quantile` and `cap`."""

from fractions import Fraction

from optvr.core.rows import ONE, ZERO, Call, Number, RowExpr
from optvr.spec.problems import suggest
from optvr.spec.syntax import Node, check_arity

QUANTILES = ("median", "quantile")
_CAP = "Write cap(x, 0.99), with lower=0.01 or nonzero=true if you want them."
_TRUTHS = {"true": ONE, "false": ZERO}


def quantile_level(node: Node) -> Number:
    check_arity(node, 1 if node.value == "median" else 2)
    return Number(Fraction(1, 2)) if node.value == "median" else _level(node.args[1])


def cap(node: Node, x: RowExpr, among: RowExpr) -> Call:
    found = {"upper": ONE, "lower": ZERO, "nonzero": ZERO}
    given = set[str]()
    for place, arg in enumerate(node.args[1:]):
        is_named = arg.operators == ("eq",) and arg.args[0].kind == "name"
        if place and not is_named:
            raise arg.invalid("This argument of `cap` needs a name.", _CAP)
        name, value = (arg.args[0].value.lower(), arg.args[1]) if is_named else ("upper", arg)
        if name not in found:
            raise arg.invalid(f"`cap` has no argument `{name}`.", suggest(name, found, "arguments"))
        if name in given or (name == "nonzero" and value.value.lower() not in _TRUTHS):
            raise arg.invalid(f"`{name}` is given twice, or with a value it cannot have.", _CAP)
        given.add(name)
        found[name] = _TRUTHS[value.value.lower()] if name == "nonzero" else _level(value)
    if not given - {"nonzero"} or found["lower"].value >= found["upper"].value:
        raise node.invalid("`cap` needs a level, and any lower one must lie below it.", _CAP)
    return Call("cap", (x, *found.values(), among))


def _level(node: Node) -> Number:
    value = node.number if node.kind == "number" else None
    if value is not None and 0 < float(value) < 1:
        return Number(value)
    hint = "Write it as a plain number, such as 0.99."
    if value is not None and value > 1:
        hint = f"For a percentile, write {float(value / 100):g}. " * (value < 100)
        hint += f"To hold values down to a fixed number, write min(x, {node.text})."
    raise node.invalid(
        f"The level of a quantile lies between 0 and 1, and `{node.text}` does not.", hint
    )
