"""The spec language: from YAML, text, sympy or jax to a `Definition` that keeps source positions.

Start at `front_end.define`. A file reaches it through `paths`, `decoding` and `document`. It checks
the keys against `model`, and parses text with `syntax`. `row_text` reads per-unit expressions, and
the `formula_*` modules read f and h through one `builder`. No spec text is ever run as code.
"""
