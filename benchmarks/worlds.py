"""Simulated experiments whose conditional means, and so whose optimal g, are known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import optvr

COVARIATES = [f"x{j}" for j in range(10)]
ARMS = {"variant": "arm", "control": 0}
DAYS = [1, 2, 3, 4, 5]

# Takes a generator, the covariates (one a line) and the arm. Gives the outcome columns, and the
# conditional mean of each of the metric's responses.
Draw = Callable[[np.random.Generator, np.ndarray, np.ndarray], tuple[dict[str, Any], list[Any]]]


@dataclass(frozen=True)
class World:
    name: str
    draw: Draw
    treated_share: float = 0.5
    statistic: str = "mean(y)"
    effect: str = "difference"

    @property
    def is_plain(self) -> bool:
        """Whether the metric is a difference in means, which every peer can estimate."""
        return (self.statistic, self.effect) == ("mean(y)", "difference")

    @cached_property
    def metric(self) -> optvr.Metric:
        trend = {"trend": {"times": DAYS, "degree": 1}} if "{t}" in self.statistic else {}
        return optvr.compile_metric({"statistic": self.statistic, "effect": self.effect, **trend})

    def sample(self, rows: int, seed: int, share: float | None = None) -> pd.DataFrame:
        """The column `oracle` is the optimal g for the additive h."""
        rng, gamma = np.random.default_rng(seed), share or self.treated_share
        x, arm = rng.standard_normal((10, rows)), (rng.random(rows) < gamma).astype(int)
        outcomes, _ = self.draw(rng, x, arm)
        m0, m1 = (np.array(self.draw(rng, x, np.full(rows, w))[1]) for w in (0, 1))
        at = self.metric.linearize(m1.mean(axis=1), m0.mean(axis=1), gamma)
        oracle = (1 - gamma) * at.v_a @ m1 - gamma * at.v_b @ m0
        columns = dict(zip(COVARIATES, x, strict=True))
        return pd.DataFrame({"arm": arm, **outcomes, **columns, "oracle": oracle})


def _normal(mean: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Draw:
    def draw(rng: np.random.Generator, x: np.ndarray, w: np.ndarray) -> Any:
        return {"y": mean(x, w) + rng.standard_normal(len(w))}, [mean(x, w)]

    return draw


def _revenue(rng: np.random.Generator, x: np.ndarray, w: np.ndarray) -> Any:
    buys, size = expit(1.5 * x[0] - 1.5), np.exp(0.8 * x[1] + 0.3 * x[0]) * (1 + 0.03 * w)
    y = (rng.random(len(w)) < buys) * size * np.exp(rng.standard_normal(len(w)) / 2)
    return {"y": y}, [buys * size * np.exp(1 / 8)]


def _clicks(rng: np.random.Generator, x: np.ndarray, w: np.ndarray) -> Any:
    visits, rate = np.exp(1.5 + 0.6 * x[0]), expit(x[1] - 0.4 * x[2] ** 2 - 1.5 + 0.05 * w)
    views = rng.poisson(visits)
    return {"y": rng.binomial(views, rate), "z": views}, [visits * rate, visits]


def _spread(rng: np.random.Generator, x: np.ndarray, w: np.ndarray) -> Any:
    mean, spread = 5 + x[0] + np.abs(x[1]), np.exp(0.3 * x[2] - 0.3) * (1 + 0.05 * w)
    return {"y": mean + spread * rng.standard_normal(len(w))}, [mean, mean**2 + spread**2]


def _trend(rng: np.random.Generator, x: np.ndarray, w: np.ndarray) -> Any:
    growth = 0.2 * np.tanh(x[1]) + 0.1 * (x[2] > 0) + 0.01 * w
    means = [np.exp(1.5 + 0.5 * x[0] + growth * (day - 3)) for day in DAYS]
    return {f"y{day}": rng.poisson(mean) for day, mean in zip(DAYS, means, strict=True)}, means


def _conversion(rng: np.random.Generator, x: np.ndarray, w: np.ndarray) -> Any:
    rate = expit(x[0] + x[1] * (x[2] > 0) + np.cos(2 * x[3]) - 2.5 + 0.05 * w)
    return {"y": (rng.random(len(w)) < rate).astype(int)}, [rate]


def _steps(x: np.ndarray, w: np.ndarray) -> np.ndarray:
    inner = np.where(x[0] > 0.3, 2 * (x[1] > -0.5), -1.5 * (x[2] > 0) * (x[3] < 1))
    return inner + (np.abs(x[4]) > 1) + 0.1 * w


def _tangled(x: np.ndarray, w: np.ndarray) -> np.ndarray:
    return 2 * np.sin(x[0] * x[1]) + np.maximum(x[2], x[3]) + 0.5 * x[4] * x[5] * x[6] + 0.1 * w


def _curved(x: np.ndarray, w: np.ndarray) -> np.ndarray:
    return 10 + 2 * np.sin(2 * x[0]) + x[1] * x[2] + np.abs(x[3]) + x[4] / 2 + 0.1 * w


def _uneven(x: np.ndarray, w: np.ndarray) -> np.ndarray:
    return 10 + np.abs(x[1]) + np.where(w, x[0] / 2 + 2 * np.maximum(x[2], 0), 2 * x[0])


WORLDS = {
    world.name: world
    for world in [
        World("linear", _normal(lambda x, w: 10 + x[0] + x[1] / 2 - x[2] / 2 + 0.1 * w)),
        World("curved", _normal(_curved)),
        World("uneven", _normal(_uneven), treated_share=0.05),
        World("revenue", _revenue),
        World("click-through", _clicks, statistic="mean(y) / mean(z)", effect="log_ratio"),
        World("variance", _spread, statistic="var(y)", effect="log_ratio"),
        World("trend", _trend, statistic="mean(y{t})", effect="log_ratio"),
        World("conversion", _conversion),
        World("steps", _normal(_steps)),
        World("tangled", _normal(_tangled)),
        World("noise", _normal(lambda x, w: 10 + 0.1 * w + 0 * x[0])),
    ]
}
MAIN_WORLDS = ["linear", "curved", "uneven", "revenue"]
