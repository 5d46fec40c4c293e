name: lift
description: Relative change in the mean.
responses: [y]
f: mu1 / mu0 - 1
h: (mu1 / g1) / (mu0 / g0) - 1
