name: coefficient_of_variation
description: Change in the standard deviation as a share of the mean.
statistic: std(y) / mean(y)
effect: difference
