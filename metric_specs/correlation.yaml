name: correlation
description: Change in the correlation of two outcomes.
statistic: corr(y, z)
effect: difference
