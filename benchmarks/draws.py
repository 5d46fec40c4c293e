"""The tables of `benchmarks/designs.py`. Every column whose name begins with x is a covariate."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from benchmarks.harness import DATA

Generator = np.random.Generator
Columns = dict[str, np.ndarray]
MEAN_SPENDING = 0.1 * np.exp(3 + 1.2**2 / 2)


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


def spending(
    control: int, treated: int, rng: Generator, lift: float = 0, by: str = "amounts"
) -> Columns:
    """One unit in ten buys, for exp(3 + 1.2 z). The mean is lifted `by` larger amounts, by more
    buyers, or by a gift to every unit."""
    arm = _arms(control, treated)
    amounts, buyers, gift = (lift * arm * (by == way) for way in ("amounts", "buyers", "a gift"))
    y = (rng.random(len(arm)) < 0.1 * (1 + buyers)) * rng.lognormal(3, 1.2, len(arm))
    return {"arm": arm, "y": y * (1 + amounts) + gift * MEAN_SPENDING}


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


def hidden_skew(rng: Generator) -> Columns:
    """The outcome looks normal, but 3% of the residuals have an exponential of mean 25 added."""
    x, z = rng.normal(size=(2, 3000))
    spikes = (rng.random(3000) < 0.03) * rng.exponential(25, 3000)
    return {"arm": _arms(2700, 300), "x": x, "y": 100 + 20 * x + z + spikes}


def heavier_tail(rng: Generator) -> Columns:
    """The treatment leaves the mean at 1, and raises a lognormal's sigma from 0.8 to 1.3."""
    sigma = 0.8 + 0.5 * (arm := _arms(4500, 500))
    return {"arm": arm, "y": rng.lognormal(-(sigma**2) / 2, sigma)}


def skewed_shops(control: int, treated: int, rng: Generator, lift: float = 0) -> Columns:
    """Clusters of 1 to 7 rows, whose levels are lognormal with a mean of 1."""
    shop = np.repeat(np.arange(control + treated), rng.integers(1, 8, control + treated))
    arm, level = _arms(control, treated)[shop], rng.lognormal(-0.72, 1.2, control + treated)[shop]
    return {
        "arm": arm,
        "shop": shop,
        "y": level * rng.exponential(size=len(shop)) * (1 + lift * arm),
    }


def ramp_up(rng: Generator) -> Columns:
    """Two strata of 6,000, with 1% and 50% treated. One unit in twenty converts."""
    arm = np.append(_arms(5940, 60), _arms(3000, 3000))
    return {"arm": arm, "block": np.repeat([0, 1], 6000), "y": rng.random(12_000) < 0.05}


@cache
def retail_table(name: str) -> Columns:
    from benchmarks.retail import load

    table = load(DATA, name)
    past = {
        f"x_{column}": table[column].to_numpy() for column in table if column.startswith("pre_")
    }
    return {"y": table.post_spend.to_numpy(), **past}


def customers(
    name: str, count: int | None, share: float, rng: Generator, lift: float = 0
) -> Columns:
    """Some of the customers of a table in `benchmarks/retail.py`, split at random."""
    table = retail_table(name)
    rows = rng.permutation(len(table["y"]))[:count]
    arm = (np.arange(len(rows)) < share * len(rows)).astype(int)
    drawn = {column: values[rows] for column, values in table.items()}
    return {**drawn, "arm": arm, "y": drawn["y"] * (1 + lift * arm)}
