name: log_lift
description: Log change in the mean, with g subtracted on the log scale.
responses: [y]
positive: [y]
f: log(mu1) - log(mu0)
h: (log(mu1) - g1) - (log(mu0) - g0)
