"""A full-form spec as plain Python functions, without any of optvr's front ends."""

import re
import warnings
from pathlib import Path

import jax.numpy as jnp
import jax.scipy.special as special
import yaml

import optvr

CASES = yaml.safe_load((Path(__file__).parent / "verdict_cases.yaml").read_text())

JAX = {
    **{name: getattr(jnp, name) for name in ["log", "log2", "exp", "sqrt", "abs", "tan", "tanh"]},
    **{
        name: getattr(jnp, name) for name in ["sin", "cos", "sinh", "cosh", "asin", "atan", "asinh"]
    },
    **{name: getattr(special, name) for name in ["erf", "expit", "logit"]},
    "min": jnp.minimum,
    "max": jnp.maximum,
}


def spec_of(case):
    return {key: value for key, value in case.items() if key not in ("expect", "why", "mu_g")}


def functions_of(case, library=JAX):
    """f(a, b) and h(a, b, c, d) on vectors a and b, by running the test's own text as Python."""
    names = case.get("responses", ["y"])

    def source(text):
        text = re.sub(r"(mu[01])\.(\w+)", lambda m: f"{m[1]}[{names.index(m[2])}]", text)
        text = re.sub(r"(g[01])\.(\w)", lambda m: f"{m[1]}[{int(m[2] in 'bz')}]", text)
        return re.sub(r"(mu[01])(?!\[)", r"\1[0]", text).replace("^", "**")

    f = source(case["f"])
    h = re.sub(r"\bf\b", f"({f})", source(case.get("h", "f - g1 + g0")))
    scope = dict(library)
    return eval(f"lambda mu1, mu0: {f}", scope), eval(f"lambda mu1, mu0, g1, g0: {h}", scope)


def unliftable(function):
    """The same function, behind a branch that has no symbolic form."""

    def hidden(*args):
        value = function(*args)
        return jnp.where(args[0][0] > 0, value, value)

    return hidden


def as_jax(case, wrap=lambda function: function):
    f, h = functions_of(case)
    return {"responses": ["y"], **spec_of(case), "f": wrap(f), "h": wrap(h)}


def outcome(spec):
    """The verdict or the first diagnostic's code, with the metric or the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            metric = optvr.compile_metric(spec)
        except optvr.OptvrError as error:
            code = error.diagnostics[0].code
            return {"cancellation-fails": "refuted"}.get(code, code), error
    codes = [re.search(r"\[([\w-]+)\]", str(w.message)) for w in caught]
    return codes[0][1] if codes else metric.feasibility.status, metric
