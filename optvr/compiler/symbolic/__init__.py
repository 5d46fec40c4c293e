"""The mathematics that the passes share. Nothing here gives a verdict on a metric.

Start at `derivation`, which holds a metric's derivatives and its `domain`. `algebra` proves
identities on a domain, and `sampling` draws points from it. Both rest on `intervals`, and on
`zeros` and `curves` for functions of one variable. `lowering` turns an expression into numbers.
"""
