"""The passes in order: from a definition to its proof, or to the reasons against it."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from typing import Any

from optvr.compiler import smoothness
from optvr.compiler.cancellation import verify
from optvr.compiler.feasibility.decision import decide
from optvr.compiler.feasibility.vector import reduce_to_scalar
from optvr.compiler.feasibility.verdict import Feasibility
from optvr.compiler.proof import Proof
from optvr.compiler.repairs import Repairs
from optvr.compiler.review import Review
from optvr.compiler.smoothness import AtNoEffect
from optvr.compiler.symbolic.deadline import (
    BEYOND_REACH,
    DEFAULT_TIME_LIMIT,
    OutOfTime,
    attempt,
    within,
)
from optvr.compiler.symbolic.derivation import Derivation
from optvr.core.errors import Diagnostic, SpecError
from optvr.spec.definition import Definition
from optvr.spec.front_end import define
from optvr.spec.located import Located
from optvr.spec.problems import problem

_MAY_BE_REPAIRED = (
    *("cancellation-fails", "h-ignores-g", "h-not-differentiable"),
    *("infeasible", "conditional", "undecided"),
)


def review_spec(spec: Located, time_limit: float, g_size: int | None = None) -> Review:
    """Everything that can be said about one spec. Each pass has `time_limit` seconds."""
    try:
        definition = _read(spec, time_limit, g_size)
    except SpecError as error:
        name = spec.value.get("name") if isinstance(spec.value, dict) else None
        written = name.value if name and isinstance(name.value, str) else None
        return Review(written, name.span if name else spec.span, list(error.diagnostics))
    found = _Passes(definition, time_limit).run()
    found.diagnostics = [
        _with_repairs(d, definition, time_limit) if d.code in _MAY_BE_REPAIRED else d
        for d in found.diagnostics
    ]
    if found.proof:
        found.proof = replace(found.proof, diagnostics=tuple(found.diagnostics))
    return found


def _read(spec: Located, time_limit: float, g_size: int | None) -> Definition:
    values = spec.value.values() if isinstance(spec.value, dict) else ()
    try:
        if any(callable(v.value) and not hasattr(v.value, "free_symbols") for v in values):
            return define(spec, g_size)  # the user's functions run in the user's thread
        return within(max(time_limit, DEFAULT_TIME_LIMIT), lambda: define(spec))
    except (OutOfTime, *BEYOND_REACH):
        raise problem("limit-exceeded", "The metric is too complex to read.", spec.span) from None


class _Passes:
    def __init__(self, definition: Definition, time_limit: float) -> None:
        self.definition, self.time_limit = definition, time_limit
        self.derivation = Derivation(definition)
        self.review = Review(definition.name, definition.span("name"), definition=definition)
        self.is_examined = True  # no check was cut short

    def run(self) -> Review:
        no_effect = self._check_f()
        if no_effect is not None and self._check_h():
            self._decide(no_effect)
        return self.review

    def _note(
        self, code: str, key: str, message: str, hint: str | None = None, **more: Any
    ) -> None:
        span = self.definition.span(key)
        self.review.diagnostics.append(Diagnostic(code, message, span, hint, **more))

    def _ask(self, question: str, is_symbolic: bool) -> Any:
        """The answer of the symbolic or the numerical check of that name, if it has one."""
        checks = smoothness if is_symbolic else import_module("optvr.compiler.opaque")
        answer = attempt(self.time_limit, lambda: getattr(checks, question)(self.derivation), None)
        self.is_examined &= answer is not None
        return answer

    def _check_f(self) -> AtNoEffect | None:
        is_symbolic = self.derivation.f is not None
        has_slope = self._ask("has_slope", is_symbolic)
        if has_slope is None and attempt(self.time_limit, self.derivation.domain.is_empty, False):
            hint = "Check the signs under each log and root, and the `positive` key."
            self._note("undefined-value", "f", "f has no real value at any means.", hint)
            return None
        if has_slope is False:
            message = "The gradient of f is 0 at all means, so there is no effect to estimate."
            self._note("zero-gradient", "f", message, "Check that f compares mu1 with mu0.")
            return None
        no_effect = (has_slope and self._ask("at_no_effect", is_symbolic)) or AtNoEffect()
        if no_effect.is_rough:
            message = (
                "f has a corner or a jump where the arms are equal, which is where a test looks."
            )
            hint = "Estimate the signed effect, and take its size or its sign afterwards."
            self._note("f-not-differentiable", "f", message, hint)
            return None
        self._check_no_effect(no_effect)
        return no_effect

    def _check_no_effect(self, no_effect: AtNoEffect) -> None:
        if no_effect.is_flat:
            message = (
                "The gradient of f is 0 where the arms are equal, so intervals and p-values are "
                "wrong for small effects."
            )
            hint = "Estimate the signed effect, and transform its interval afterwards."
            self._note("flat-at-no-effect", "f", message, hint, severity="warning")
        given, value = self.definition.null_value, no_effect.value
        if given is not None and value is not None and abs(given - value) > 1e-9 * abs(value):
            message = f"`null_value` is ignored: with no effect, f is always {value:g}."
            hint = "Remove the key. To test against a margin, compare the interval with it."
            self._note("null-value-ignored", "null_value", message, hint, severity="warning")

    def _check_h(self) -> bool:
        is_symbolic = self.definition.is_symbolic
        cancellation = self.review.cancellation = (
            verify if is_symbolic else import_module("optvr.compiler.opaque").verify
        )(self.derivation, self.time_limit)
        if cancellation.status == "refuted":
            message = "h must equal f when g1 = g0, or the adjustment would bias the estimate."
            self._note("cancellation-fails", "h", f"{message} {cancellation.evidence}")
        elif self._ask("h_uses_g", is_symbolic) is False:
            evidence = "h does not depend on g, so it cannot reduce the variance."
            self.review.feasibility = Feasibility("infeasible", evidence, is_symbolic)
            self._note("h-ignores-g", "h", evidence)
        elif self._ask("h_is_smooth", is_symbolic) is False:
            message = "h has no slope where g1 = g0, and randomization puts the two means there."
            self._note("h-not-differentiable", "h", message)
        else:
            return True
        return False

    def _decide(self, no_effect: AtNoEffect) -> None:
        derivation, reduction = self.derivation, None
        if derivation.g1.name == "g1":
            verdict = decide(derivation, self.time_limit)
        else:
            reduced = reduce_to_scalar(derivation, self.time_limit)
            derivation, verdict, reduction = reduced.derivation, reduced.feasibility, reduced.text
        if verdict.status == "feasible" and not self.is_examined:
            verdict = Feasibility("undecided", "f and h could not be shown to be differentiable.")
        self.review.feasibility = verdict
        self._report(verdict)
        if verdict.status != "infeasible" and self.review.cancellation:
            null_value = self.definition.null_value if no_effect.value is None else no_effect.value
            self.review.proof = Proof(
                derivation, self.review.cancellation, verdict, null_value, reduction=reduction
            )

    def _report(self, verdict: Feasibility) -> None:
        if verdict.status == "infeasible":
            message = "No mean of g makes this adjustment optimal, so the metric is infeasible."
            self._note("infeasible", "h", f"{message} {verdict.evidence}")
        elif verdict.status == "conditional":
            message = f"The optimal g exists only for some means: it needs {verdict.condition}."
            self._note(
                "conditional",
                "h",
                f"{message} This is checked on the data. {verdict.evidence}",
                severity="warning",
            )
        elif verdict.status == "undecided":
            message = "Whether the optimal g exists is undecided, and is checked on the data."
            self._note("undecided", "h", f"{message} {verdict.evidence}", severity="warning")


def _passes(definition: Definition, time_limit: float) -> bool:
    found = _Passes(definition, time_limit).run()
    return found.proof is not None and found.proof.feasibility.status == "feasible"


def _with_repairs(diagnostic: Diagnostic, definition: Definition, time_limit: float) -> Diagnostic:
    repairs, hints = Repairs(definition, _passes, time_limit), []
    shifted = repairs.shifted() if diagnostic.code == "infeasible" else None
    additive = repairs.additive()
    if diagnostic.code in ("cancellation-fails", "conditional") and (names := repairs.positive()):
        hints.append(f"If those means are always above 0, add `positive: [{', '.join(names)}]`.")
    if shifted:
        hints.append(f"Shift g by a constant, which keeps the variance: `h: {shifted}`.")
    if additive:
        hints.append(f"{'Or use' if hints else 'Use'} the additive form: `h: {additive}`.")
    offered = tuple(filter(None, (shifted, additive)))
    return replace(diagnostic, hint="\n".join(hints) or None, repairs=offered)
