name: quadratic_trend
description: Coefficient of t^2 over five days in the daily log change in the mean.
statistic: mean(y{t})
effect: log_ratio
trend: {times: [1, 2, 3, 4, 5], degree: 2}
