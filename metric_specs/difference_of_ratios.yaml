name: difference_of_ratios
description: Change in a ratio of means.
responses: [y, z]
f: mu1.y / mu1.z - mu0.y / mu0.z
h: f - g1 + g0
