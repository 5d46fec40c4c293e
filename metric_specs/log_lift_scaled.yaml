name: log_lift_scaled
description: Log change in the mean, with each arm divided by its mean of g.
responses: [y]
positive: [y]
f: log(mu1) - log(mu0)
h: (log(mu1) - log(g1)) - (log(mu0) - log(g0))
