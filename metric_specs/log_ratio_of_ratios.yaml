name: log_ratio_of_ratios
description: Log change in a ratio of means, such as clicks per view.
responses: [y, z]
positive: [y, z]
f: (log(mu1.y) - log(mu1.z)) - (log(mu0.y) - log(mu0.z))
h: f - g1 + g0
