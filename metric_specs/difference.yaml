name: difference
description: Change in the mean.
responses: [y]
f: mu1 - mu0
h: (mu1 - g1) - (mu0 - g0)
