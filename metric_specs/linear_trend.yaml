name: linear_trend
description: Slope over five days of the daily log change in the mean.
statistic: mean(y{t})
effect: log_ratio
trend: {times: [1, 2, 3, 4, 5], degree: 1}
