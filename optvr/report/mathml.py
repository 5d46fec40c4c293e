"""A metric's derivation as MathML, which browsers typeset with no script or download."""

from __future__ import annotations

import html
import re
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import tostring

from latex2mathml.converter import convert_to_element
from markupsafe import Markup

if TYPE_CHECKING:
    from optvr.compiler.compiled import CompiledMetric
    from optvr.compiler.explanation import Step

# The converter does not undo LaTeX's escapes inside \text, so such names are shown as plain text.
_UNUSUAL_NAME = re.compile(r"\\[#$%&{}]|\\text(backslash|ascii)")
_MAX_LATEX = 2000
# A typeset line starts with its symbol, so its label can say what the symbol means.
_MEANINGS = {
    "f": "effect",
    "h": "adjusted effect",
    "v_a": "slope, treatment",
    "v_b": "slope, control",
    "v_g": "slope in g",
    "mu_g": "mean of g",
    "g": "prediction",
}


class Line(NamedTuple):
    """A step of the derivation. `math` is None for words, and for what cannot be typeset."""

    label: str
    text: str
    math: Markup | None


def derivation(metric: CompiledMetric) -> list[Line]:
    return [_line(step) for step in metric.explain().steps]


def _line(step: Step) -> Line:
    math = _typeset(step)
    return Line(_MEANINGS.get(step.key, step.label) if math else step.label, step.text, math)


def _typeset(step: Step) -> Markup | None:
    latex = step.latex.removeprefix(r"\text{constraint:}\quad ")
    if "&=" not in latex or len(latex) > _MAX_LATEX or _UNUSUAL_NAME.search(latex):
        return None
    try:
        math = convert_to_element(latex.replace("&=", "=").replace(r"\_", "_"))
    except Exception:  # The converter's errors share no base, and the text says the same.
        return None
    math.attrib = {"displaystyle": "true", "aria-label": step.text}
    for element in math.iter():
        # Its text holds entities, not characters. Serializing then escapes whatever needs it.
        element.text = element.text and html.unescape(element.text)
    return Markup(tostring(math, encoding="unicode", method="html"))
