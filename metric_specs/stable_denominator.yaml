# The treatment does not affect z, so its mean cancels from the ratio. Use z as a covariate.
name: stable_denominator
description: Log change in mean(y) / mean(z), where the treatment cannot affect z.
responses: [y]
positive: [y]
f: log(mu1) - log(mu0)
