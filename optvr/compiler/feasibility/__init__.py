"""Whether a mean of g, mu_g, satisfies the paper's optimality constraint, and its value if so.

Start at `decision`, which picks a method by the structure of the `constraint`: `closed_form`,
`separable` or `root_search`. `vector` first reduces a vector g to a scalar. `solver` finds mu_g
as a number at given means.
"""
