"""From a metric's `Definition` to verdicts on it, its derivatives and a jitted estimator.

Start at `pipeline`, which runs the passes in order: `smoothness` of f, `cancellation`, `smoothness`
of h, `feasibility`, and `repairs` for what failed. `opaque` stands in for the first three where a
jax function has no symbolic form. The outcome is a `Review`, and `catalog` reviews all metrics
under some paths. An accepted metric is a `CompiledMetric`, which `kernel` and `linearize` evaluate.
`recipe` has all that the runtime is told of it.

Imports run one way: from these modules to `feasibility`, and from both to `symbolic`. NumPy and JAX
are imported only once they are needed, so that checking a YAML spec starts quickly.
"""
