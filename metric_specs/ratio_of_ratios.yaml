name: ratio_of_ratios
description: The treatment's ratio of means over the control's.
responses: [y, z]
f: (mu1.y / mu1.z) / (mu0.y / mu0.z)
h: (mu1.y / mu1.z / exp(g1)) / (mu0.y / mu0.z / exp(g0))
