"""Simulated designs that strain an interval, and some that should not. Each knows its truth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

import optvr
from benchmarks.worlds import ARMS

Generator = np.random.Generator
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Design:
    name: str
    draw: Callable[[Generator], Columns]
    effect: str = "difference"
    truth: float = 0.0
    statistic: str = "mean(y)"
    options: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def metric(self) -> optvr.Metric:
        return optvr.compile_metric({"statistic": self.statistic, "effect": self.effect})

    def run(self, seed: int, learner: str = "linear") -> optvr.Result:
        """Every column whose name begins with x is a covariate."""
        frame = pd.DataFrame(self.draw(np.random.default_rng(seed)))
        settings = {"covariates": [name for name in frame if name.startswith("x")], "seed": seed}
        return optvr.analyze(
            frame, self.metric, **ARMS, **settings, learner=learner, **self.options
        )[0]


def _arms(control: int, treated: int) -> np.ndarray:
    return np.repeat([0, 1], [control, treated])


def normal(
    control: int, treated: int, rng: Generator, mean: float = 10, shift: float = 0, width: int = 0
) -> Columns:
    """The first covariate explains half of the variance, and any others nothing."""
    arm = _arms(control, treated)
    x = rng.normal(size=(width + 1, len(arm)))
    y = mean + shift * arm + (x[0] + rng.normal(size=len(arm))) / np.sqrt(2)
    return {"arm": arm, "y": y, **{f"x{j}": x[j] for j in range(width)}}


def events(control: int, treated: int, rate: float, rng: Generator, lift: float = 0) -> Columns:
    arm = _arms(control, treated)
    return {"arm": arm, "y": rng.random(len(arm)) < rate * (1 + lift * arm)}


def lognormal(control: int, treated: int, sigma: float, rng: Generator) -> Columns:
    arm = _arms(control, treated)
    return {"arm": arm, "y": rng.lognormal(0, sigma, len(arm))}


def spending(control: int, treated: int, rng: Generator, lift: float = 0) -> Columns:
    """One unit in ten buys, for exp(3 + 1.2 z)."""
    arm = _arms(control, treated)
    y = (rng.random(len(arm)) < 0.1) * rng.lognormal(3, 1.2, len(arm))
    return {"arm": arm, "y": y * (1 + lift * arm)}


def counts(size: int, rate: float, rng: Generator) -> Columns:
    """A covariate is an earlier count of the same unit."""
    earlier, y = rng.poisson(rng.exponential(rate, 2 * size), (2, 2 * size))
    return {"arm": _arms(size, size), "y": y, "x": earlier}


def clusters(
    sizes: Callable[[Generator], np.ndarray],
    rng: Generator,
    correlation: float = 0.2,
    covariate: bool = False,
) -> Columns:
    """A covariate is the cluster's own, and explains half of what its rows share."""
    control, treated = sizes(rng), sizes(rng)
    arms = _arms(len(control), len(treated))
    shop = np.repeat(np.arange(len(arms)), np.append(control, treated))
    known, unknown = rng.normal(size=(2, len(arms)))[:, shop]
    y = np.sqrt(correlation / 2) * (known + unknown)
    y += 10 + np.sqrt(1 - correlation) * rng.normal(size=len(shop))
    return {"arm": arms[shop], "shop": shop, "y": y, **({"x": known} if covariate else {})}


def skewed_sizes(count: int, rng: Generator) -> np.ndarray:
    return np.ceil(20 * rng.lognormal(size=count)).astype(int)


def one_giant(rng: Generator) -> np.ndarray:
    return np.append(np.full(49, 10), 490)


def strata(count: int, size: int, rng: Generator, width: int = 0) -> Columns:
    """One unit of each stratum is treated."""
    columns, block = normal(count * size, 0, rng, width=width), np.repeat(range(count), size)
    arm = (np.arange(count * size) % size == 0).astype(int)
    y = columns["y"] + rng.normal(size=count)[block] + arm * rng.normal(1, 0.5, count)[block]
    return {**columns, "arm": arm, "y": y, "block": block}


def lognormal_sizes(
    count: int, sigma: float, noise: float, rng: Generator, lift: float = 0, share: float = 0.5
) -> Columns:
    """The covariate is exp(8 + sigma z), and the outcome is that times exp(noise z')."""
    arm, x = (
        _arms(count - (treated := round(share * count)), treated),
        rng.lognormal(8, sigma, count),
    )
    return {"arm": arm, "x": x, "y": x * rng.lognormal(0, noise, count) * (1 + lift * arm)}


def accounts(count: int, rng: Generator, lift: float = 0) -> Columns:
    """Heavy-tailed accounts keep their own rate y / z. The covariates are y and z from before."""
    size, rate = rng.lognormal(3, 2, count), rng.lognormal(0, 0.4, count)
    arm, z = _arms(count // 2, count // 2), size * rng.lognormal(0, 0.1, count)
    y = z * rate * rng.lognormal(0, 0.05, count) * (1 + lift * arm)
    return {"arm": arm, "x0": size, "x1": size * rate, "y": y, "z": z}


def shops(count: int, rng: Generator, lift: float = 0) -> Columns:
    """Clusters of 1 to 11 rows, whose levels are exp(1.3 z)."""
    shop = np.repeat(np.arange(count), rng.integers(1, 12, count))
    x = rng.lognormal(0, 1.3, count)[shop] * rng.lognormal(0, 0.3, len(shop))
    y = x * rng.lognormal(0, 0.03, count)[shop] * rng.lognormal(0, 0.05, len(shop))
    return {"arm": shop % 2, "shop": shop, "x": x, "y": y * (1 + lift * (shop % 2))}


def paired_geos(pairs: int, rng: Generator, lift: float = 0) -> Columns:
    """Geos of size exp(1.3 z), matched on a rough measure of it."""
    x = rng.lognormal(8, 1.3, 2 * pairs)
    x = x[np.argsort(x * rng.lognormal(0, 0.4, 2 * pairs))]
    arm = rng.permuted(np.tile([0, 1], (pairs, 1)), axis=1).ravel()
    y = x * rng.lognormal(0, 0.05, 2 * pairs) * (1 + lift * arm)
    return {"arm": arm, "block": np.arange(2 * pairs) // 2, "x": x, "y": y}


def additive_geos(count: int, rng: Generator) -> Columns:
    """Geos of size exp(z), with five rows each. The treatment adds the mean size to every row."""
    shop = np.repeat(np.arange(count), 5)
    x = rng.lognormal(0, 1, count)[shop]
    y = x * rng.gamma(25, 1 / 25, len(shop)) + np.exp(0.5) * (shop % 2)
    return {"arm": shop % 2, "shop": shop, "x": x, "y": y}


def _skewed(name: str, draw: Callable[..., Columns], lift: float, **more: Any) -> Design:
    """A lift, with a skewed covariate that predicts nearly everything."""
    return Design(f"skewed: {name}, {lift:+.0%}", partial(draw, lift=lift), "lift", lift, **more)


def _clustered(name: str, sizes: Callable[[Generator], np.ndarray], **more: Any) -> Design:
    return Design(name, partial(clusters, sizes, **more), options={"cluster": "shop"})


def _variance(name: str, draw: Callable[[Generator], Columns]) -> Design:
    return Design(f"variance ratio, {name}", draw, "ratio", 1, "var(y)")


def _quantile(name: str, level: float, draw: Callable[[Generator], Columns], **more: Any) -> Design:
    return Design(f"quantile {level}, {name}", draw, statistic=f"quantile(y, {level})", **more)


_TWENTY, _BLOCKS = partial(skewed_sizes, 20), {"options": {"strata": "block"}, "truth": 1}
_RATE = "mean(y) / mean(z)"
DESIGNS = {
    design.name: design
    for design in [
        Design("normal, 500 an arm", partial(normal, 500, 500, width=3)),
        Design("normal, 10% of 2,000 treated, lift", partial(normal, 1800, 200, width=3), "lift"),
        Design("normal, 20 an arm, 3 covariates", partial(normal, 20, 20, width=3)),
        Design("normal, 100 an arm, 40 covariates", partial(normal, 100, 100, width=40)),
        Design("5% of 10,000 an arm convert, lift", partial(events, 10_000, 10_000, 0.05), "lift"),
        Design("30 events an arm, lift", partial(events, 2000, 2000, 0.015), "lift"),
        Design("30 and 60 events, lift", partial(events, 2000, 2000, 0.015, lift=1), "lift", 1),
        Design("270 and 30 events, lift", partial(events, 18_000, 2000, 0.015), "lift"),
        Design("270 and 30 events, difference", partial(events, 18_000, 2000, 0.015)),
        Design(
            "signed values, baseline 4 errors from 0, lift",
            partial(normal, 400, 400, mean=0.2, shift=0.2, width=1),
            "lift",
            1,
        ),
        _clustered("20 clusters an arm, of size 20 exp(z)", _TWENTY),
        _clustered("the same, correlation 0.6", _TWENTY, correlation=0.6),
        _clustered("the same, with a covariate", _TWENTY, covariate=True),
        _clustered("50 clusters an arm, one with half the rows", one_giant),
        _clustered("that, with a covariate", one_giant, covariate=True),
        _clustered(
            "200 clusters an arm, with a covariate", partial(skewed_sizes, 200), covariate=True
        ),
        Design("25 matched pairs", partial(strata, 25, 2), **_BLOCKS),
        Design("25 matched pairs, 3 covariates", partial(strata, 25, 2, width=3), **_BLOCKS),
        Design("60 strata of 4 with one treated", partial(strata, 60, 4, width=3), **_BLOCKS),
        _variance("normal, 400 an arm", partial(normal, 400, 400)),
        _variance("lognormal with sigma 0.5", partial(lognormal, 400, 400, 0.5)),
        _variance("lognormal with sigma 1", partial(lognormal, 400, 400, 1)),
        Design("spending, 2,500 an arm", partial(spending, 2500, 2500)),
        Design(
            "spending, 2,500 an arm, lift", partial(spending, 2500, 2500, lift=0.5), "lift", 0.5
        ),
        Design("spending, 10% of 5,000 treated", partial(spending, 4500, 500)),
        Design("spending, 10% of 5,000 treated, lift", partial(spending, 4500, 500), "lift"),
        Design("spending, 10% of 50,000 treated", partial(spending, 45_000, 5000)),
        _quantile(
            "normal, 3 covariates", 0.5, partial(normal, 500, 500, shift=1, width=3), truth=1
        ),
        _quantile(
            "lognormal, 1,000 an arm, lift", 0.95, partial(lognormal, 1000, 1000, 1), effect="lift"
        ),
        _quantile("counts with a mean of 20", 0.75, partial(counts, 1000, 20)),
        _quantile("spending, at the edge of the zeros", 0.9, partial(spending, 2500, 2500)),
        _quantile(
            "50 clusters an arm, with a covariate",
            0.5,
            partial(clusters, partial(skewed_sizes, 50), covariate=True),
            options={"cluster": "shop"},
        ),
        Design(
            "capped spending, 2,500 an arm, lift",
            partial(spending, 2500, 2500),
            "lift",
            statistic="mean(cap(y, 0.99))",
        ),
        _skewed("20 geos", partial(lognormal_sizes, 20, 1, 0.02), 0.05),
        _skewed("1,000 units", partial(lognormal_sizes, 1000, 2, 0.1), 0.05),
        *(_skewed("500 units", partial(lognormal_sizes, 500, 2, 0.1), lift) for lift in (0, 1)),
        _skewed("10% of 200 treated", partial(lognormal_sizes, 200, 1.5, 0.2, share=0.1), 0.05),
        *(
            _skewed("ratio of means, 500 accounts", partial(accounts, 500), lift, statistic=_RATE)
            for lift in (0, 1)
        ),
        Design("skewed: that ratio's difference", partial(accounts, 500), statistic=_RATE),
        _skewed("40 clusters", partial(shops, 40), 0.05, options={"cluster": "shop"}),
        _skewed("15 pairs of geos", partial(paired_geos, 15), 0.05, options={"strata": "block"}),
        Design(
            "60 skewed clusters, the lift of an additive effect",
            partial(additive_geos, 60),
            "lift",
            1,
            options={"cluster": "shop"},
        ),
    ]
}
