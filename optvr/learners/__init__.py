"""Models of the target. They need neither JAX nor a metric, so they travel to workers."""
