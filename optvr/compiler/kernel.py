"""The jitted float64 estimator: two arms' `Moments` in, an effect and its variance out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax import Array
from numpy.typing import ArrayLike

from optvr.compiler.centring import Factors, factors_of, substitute, uncentre
from optvr.compiler.compiled import CompiledMetric
from optvr.compiler.proof import Proof
from optvr.compiler.symbolic.derivation import Derivation
from optvr.compiler.symbolic.lowering import Program
from optvr.core.errors import DataError
from optvr.core.moments import Floats, Moments
from optvr.spec.definition import JaxFunction

R = TypeVar("R")

# On so few numbers, optimizing the machine code takes longer than it could ever save. JAX refuses
# such an option inside another jit, so the estimator that users are given goes without it.
_QUICKLY = {"xla_backend_optimization_level": 0}


class Effect(NamedTuple):
    effect: float
    variance: float


class Local(NamedTuple):
    """f around given means of the terms. Arms are ordered control, treatment.

    `v` is (2, terms): -v_b and v_a, the weights of the terms in each arm's target. `poles` are
    the values that f divides by or takes a log or root of, and `pole_slopes` their gradients.
    """

    value: Floats
    v: Floats
    statistics: Floats
    poles: Floats
    pole_slopes: Floats


class Float64(Generic[R]):
    """A jitted function that runs in float64 whatever the global flag, and returns NumPy."""

    def __init__(self, function: Callable[..., R], options: dict[str, int] | None = None) -> None:
        self.jitted = jax.jit(function, compiler_options=options)

    def __call__(self, *args: object, **kwargs: object) -> R:
        args, kwargs = jax.tree.map(_as_float64, (args, kwargs))
        with jax.enable_x64(True):
            results = self.jitted(*args, **kwargs)
        return jax.tree.map(_as_numpy, results)

    def __getattr__(self, name: str) -> object:
        return getattr(object.__getattribute__(self, "jitted"), name)


def _as_float64(value: ArrayLike) -> ArrayLike:
    if not isinstance(value, jax.core.Tracer):
        return np.asarray(value, dtype=np.float64)
    if value.dtype == np.float32:
        raise DataError("The estimator was traced in float32. Use `with jax.enable_x64(True):`.")
    return value


def _as_numpy(value: ArrayLike) -> ArrayLike:
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)[()]


class _OpaqueH(NamedTuple):
    """A derivation's h, in a form that pickles."""

    derivation: Derivation

    def __call__(self, *args: Array) -> Array:
        return self.derivation.h_function(*args)


@dataclass(frozen=True)
class _Formulas:
    """A metric with the names taken out. Metrics with equal formulas share one kernel."""

    factors: Factors
    f: sp.Expr | JaxFunction  # an expression is in `_symbols`
    h: sp.Expr | JaxFunction
    statistic: sp.Expr | None


class Estimator(Float64[Effect]):
    """A jitted function does not pickle, so this is built again from its formulas."""

    def __init__(self, function: Callable[..., Effect], formulas: _Formulas) -> None:
        super().__init__(function)
        self._formulas = formulas

    def __reduce__(self) -> tuple[Callable[[_Formulas], "Estimator"], tuple[_Formulas]]:
        return _estimator_of, (self._formulas,)


def _estimator_of(formulas: _Formulas) -> Estimator:
    return _shared_kernel(formulas).estimator


def _symbols(size: int) -> list[tuple[sp.Symbol, ...]]:
    """The terms' means in treatment and control, g's two means, and the origins of both."""
    return [
        sp.symbols(f"{stem}:{count}", real=True)
        for stem, count in (("a", size), ("b", size), ("c", 2), ("o", size + 1))
    ]


class Kernel:
    """`estimator(treatment, control, origin=None)` takes the moments of the responses, followed
    by g if there is one. With `origin`, one number a column, it takes those of the terms.
    `estimate` is the same for the runtime's own use.
    `local(means, origin)` gives a `Local`, and `v_g(means, mean of g, origin)` the slope of h.
    `h` takes what `v_g` does. `values(means, origin)` gives f and its poles at many means at once.
    """

    def __init__(self, formulas: _Formulas) -> None:
        self.factors, self._size = formulas.factors, len(formulas.factors)
        self._inputs = [symbol for group in _symbols(self._size) for symbol in group]
        self._f = self._lower(formulas.f, lambda a, b, c, d: formulas.f(a, b))
        self._h = self._lower(formulas.h, formulas.h)
        self._statistic = self._program([] if formulas.statistic is None else [formulas.statistic])
        poles = _poles(formulas.f) if isinstance(formulas.f, sp.Expr) else None
        self._poles = self._program(list(poles)) if poles is not None else None
        # For each pole, whether f divides by it. None where f is opaque.
        self.divides = None if poles is None else list(poles.values())
        self.estimator, self.estimate = (
            Estimator(self._estimate, formulas),
            Float64(self._estimate, _QUICKLY),
        )
        self.local, self.v_g = Float64(self._local, _QUICKLY), Float64(self._v_g, _QUICKLY)
        self.h = Float64(lambda m, g, origin: self._h(m[1], m[0], jnp.full(2, g), origin), _QUICKLY)
        self.values = Float64(jax.vmap(self._values, (0, None)))

    def _program(self, outputs: list[sp.Expr]) -> JaxFunction:
        program = Program(outputs, self._inputs)
        # Jitted, it is traced once for all the functions that use it.
        return jax.jit(lambda *groups: program.on_array(jnp.concatenate(groups)))

    def _lower(self, formula: sp.Expr | JaxFunction, function: JaxFunction) -> JaxFunction:
        if isinstance(formula, sp.Expr):
            program = self._program([formula])
            return lambda *args: program(*args)[0]

        def run(a: Array, b: Array, g: Array, origin: Array) -> Array:
            means = (jnp.stack(uncentre(list(arm), list(origin), self.factors)) for arm in (a, b))
            return jnp.reshape(function(*means, *(g + origin[-1])), ())

        return run

    def _estimate(
        self, treatment: Moments, control: Moments, origin: Array | None = None
    ) -> Effect:
        p, width = self._size, treatment.mean.shape[-1]
        if width not in (p, p + 1) or control.mean.shape != treatment.mean.shape:
            raise DataError(f"Each arm's Moments needs {p} responses, then g if there is one.")
        origin = jnp.zeros(p + 1).at[:width].set(0.0 if origin is None else origin)
        a, b = treatment.mean[:p], control.mean[:p]
        effect, (v_a, v_b) = jax.value_and_grad(self._f, (0, 1))(a, b, jnp.zeros(2), origin)
        if width > p:
            g = jnp.stack([treatment.mean[p], control.mean[p]])
            n = jnp.stack([treatment.n, control.n])
            effect = self._h(a, b, g, origin)
            v_g = self._v_g((b, a), g @ n / n.sum(), origin)
            v_a, v_b = jnp.append(v_a, -v_g), jnp.append(v_b, v_g)
        # Var(v_a . Y(1) - v_g g) / n1 + Var(v_b . Y(0) + v_g g) / n0
        arms = ((v_a, treatment), (v_b, control))
        return Effect(effect, sum(v @ arm.cross @ v / (arm.n * (arm.n - 1)) for v, arm in arms))

    def _v_g(self, means: Array | tuple[ArrayLike, ArrayLike], g: Array, origin: Array) -> float:
        return jax.grad(self._h, 2)(means[1], means[0], jnp.full(2, g), origin)[1]

    def _values(self, means: Array, origin: Array) -> tuple[Array, Array]:
        at = means[1], means[0], jnp.zeros(2), jnp.append(origin, 0.0)
        return self._f(*at), self._poles(*at) if self._poles else jnp.zeros(0)

    def _local(self, means: Array, origin: Array) -> Local:
        rest = (jnp.zeros(2), jnp.append(origin, 0.0))
        value, slopes = jax.value_and_grad(lambda m: self._f(m[1], m[0], *rest))(means)
        statistics = jnp.concatenate([self._statistic(arm, arm, *rest) for arm in means])

        def poles(m: Array) -> Array:
            if self._poles:
                return self._poles(m[1], m[0], *rest)
            return jnp.array([uncentre(list(arm), list(origin), self.factors) for arm in m]).ravel()

        v = slopes * jnp.array([[-1.0], [1.0]])
        return Local(
            value, v, cast(Floats, statistics), cast(Floats, poles(means)), jax.jacfwd(poles)(means)
        )


def _poles(f: sp.Expr) -> dict[sp.Expr, bool]:
    """The factors at whose zeros f is singular, and whether it has them in a denominator."""
    found: dict[sp.Expr, bool] = {}
    for node in sp.preorder_traversal(f):
        if isinstance(node, sp.log) or (node.is_Pow and node.exp.is_number and node.exp < 1):
            for factor in sp.Mul.make_args(node.args[0]):
                base = factor.base if factor.is_Pow else factor
                if base.free_symbols:
                    found[base] = found.get(base, False) or bool(node.is_Pow and node.exp == -1)
    return found


_BY_PROOF: WeakKeyDictionary[Proof, dict[Factors, Kernel]] = WeakKeyDictionary()
_shared_kernel = lru_cache(maxsize=256)(Kernel)


def kernel_for(metric: CompiledMetric) -> Kernel:
    factors = factors_of(tuple(metric.responses.values()))
    known = _BY_PROOF.setdefault(metric.proof, {})
    if factors not in known:
        known[factors] = _shared_kernel(_formulas(metric, factors))
    return known[factors]


def _formulas(metric: CompiledMetric, factors: Factors) -> _Formulas:
    a, b, c, origin = _symbols(len(factors))
    means = {metric.g1: origin[-1] + c[0], metric.g0: origin[-1] + c[1]}
    products = set()
    for symbols, terms in ((metric.mu1, a), (metric.mu0, b)):
        means.update(zip(symbols, uncentre(terms, origin, factors), strict=True))
        products |= {s for s, own in zip(symbols, factors, strict=True) if len(own) > 1}
    f, h, statistic = (
        None if expr is None else substitute(expr, means, products)
        for expr in (metric.f, metric.h, metric.statistic)
    )
    return _Formulas(
        factors,
        metric.f_function if f is None else f,
        _OpaqueH(metric.proof.derivation) if h is None else h,
        statistic,
    )
