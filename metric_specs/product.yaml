# Everyday product metrics, for a table with one row a user. Copy the ones you need.
metrics:
  - {name: revenue_per_user, statistic: "mean(coalesce(revenue, 0))", format: $, better: higher}
  - name: capped_revenue
    description: Revenue per user, with the top 1% of buyers held down.
    statistic: mean(cap(coalesce(revenue, 0), 0.99, nonzero=true))
    format: $
    better: higher
  - {name: conversion_rate, statistic: mean(orders > 0), format: percent, better: higher}
  - name: average_order_value
    statistic: metric(revenue_per_user) / mean(orders)
    format: $
    better: higher
  - name: click_through_rate
    statistic: sum(clicks) / sum(views)
    format: percent
    better: higher
  - name: mobile_conversion_rate
    statistic: metric(conversion_rate)
    filter: platform in ('ios', 'android')
    format: percent
    better: higher
  - {name: p95_latency, statistic: "quantile(latency_ms, 0.95)", format: ms, better: lower}
  - name: net_promoter_score
    description: Promoters less detractors, among those who answered.
    statistic: 100 * (mean(score >= 9) - mean(score <= 6))
    filter: score is not null
    effect: difference
    better: higher
