# z is part of the response, and may be a covariate too.
name: stable_denominator_per_unit
description: Log change in mean(y / z), where the treatment cannot affect z.
responses: {v: y / z}
positive: [v]
f: log(mu1) - log(mu0)
