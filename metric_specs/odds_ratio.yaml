name: odds_ratio
description: The treatment's odds of a 0/1 outcome over the control's.
statistic: mean(y) / (1 - mean(y))
effect: ratio
positive: [y]
h: f * exp(g0 - g1)
