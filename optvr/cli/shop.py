"""The table of units that `optvr demo --save` writes, whose true effects are known exactly."""

from typing import Any

import numpy as np
import pandas as pd

WEEKS = (1, 2, 3, 4)
COVARIATES = ("past_spend", "past_orders", "past_views", "recent_views", "device")

WEEKLY_GROWTH = 0.01  # what the new page adds to the log of views, week upon week
ORDER_LIFT = 0.02  # what it adds to the chance that a product view ends in an order
DRIFT = 0.1  # the spread of users' own weekly trends in log views

SPECS: list[dict[str, Any]] = [
    {
        "name": "spend",
        "description": "Spend per user over four weeks.",
        "statistic": "mean(spend)",
        "effect": "lift",
        "format": "$",
        "better": "higher",
    },
    {
        "name": "conversion",
        "description": "Orders per product view.",
        "statistic": "mean(orders) / mean(views)",
        "effect": "lift",
        "format": "percent",
        "better": "higher",
    },
    {
        "name": "view_trend",
        "description": "Weekly growth of the effect on views.",
        "statistic": "mean(views_week{t})",
        "effect": "log_ratio",
        "trend": {"times": list(WEEKS), "degree": 1},
    },
]


def true_effects() -> dict[str, float]:
    # A user's rate in week t is proportional to exp(drift * t), whose mean is exp((DRIFT t)^2 / 2).
    weeks = np.array(WEEKS)
    views = np.average(np.exp(WEEKLY_GROWTH * weeks), weights=np.exp((DRIFT * weeks) ** 2 / 2))
    spend = float(views) * (1 + ORDER_LIFT) - 1
    return {"spend": spend, "conversion": ORDER_LIFT, "view_trend": WEEKLY_GROWTH}


def simulate(users: int, seed: int) -> pd.DataFrame:
    """Eight weeks of history for each user, then four weeks on the old page or the new."""
    random = np.random.default_rng(seed)
    treated = random.random(users) < 0.5
    phone = random.random(users) < 0.6
    rate = random.gamma(2.0, 8.0, users)
    drift = random.normal(0, DRIFT, users)
    chance = random.beta(2, 18, users) * np.where(phone, 0.7, 0.95)
    basket = random.lognormal(2.5, 0.4, users)

    def views_in(week: int) -> np.ndarray:
        growth = WEEKLY_GROWTH * treated * (week > 0)
        return random.poisson(rate * np.exp((drift + growth) * week))

    def shopping(views: np.ndarray, lift: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        orders = random.binomial(views, chance * (1 + lift))
        return orders, random.gamma(2.0 * orders, basket / 2).round(2)

    history = np.array([views_in(week) for week in range(-7, 1)])
    weekly = {f"views_week{week}": views_in(week) for week in WEEKS}
    views = np.sum(list(weekly.values()), axis=0)
    past_orders, past_spend = shopping(history.sum(axis=0), 0.0)
    orders, spend = shopping(views, ORDER_LIFT * treated)
    before = {
        "device": np.where(phone, "phone", "desktop"),
        "past_spend": past_spend,
        "past_orders": past_orders,
        "past_views": history.sum(axis=0),
        "recent_views": history[-3:].sum(axis=0),
    }
    after = {"spend": spend, "orders": orders, "views": views, **weekly}
    arms = {"user": np.arange(users) + 1, "page": np.where(treated, "new", "old")}
    return pd.DataFrame(arms | before | after)
