"""Curves, trees and tables of values as SQL that every engine reads alike.

They are written as text, since a syntax tree of a whole model would take seconds to build. Their
numbers are rounded. That costs a little of the fit, and cannot bias the estimate: any function of
the covariates that was fixed without a fold's outcomes is a valid g for that fold.
"""

from collections.abc import Sequence

import numpy as np

from optvr.core.moments import Floats, Ints

_LEAF_STEPS = 10_000


def number(value: float) -> str:
    """A negative one gets a space, since two minus signs in a row would start a comment."""
    return " " * bool(value < 0) + f"{value + 0.0 if abs(value) > 1e-100 else 0:.7g}"


def total(parts: Sequence[str]) -> str:
    """Bracketed by halves, so that hundreds of terms do not nest too deeply for a parser."""
    if len(parts) <= 8:
        return "+".join(parts) or "0"
    half = len(parts) // 2
    return f"({total(parts[:half])})+({total(parts[half:])})"


def clipped(value: str, bound: float) -> str:
    return f"LEAST(GREATEST({value},{number(-bound)}),{number(bound)})"


def search(x: str, cuts: Sequence[str], values: Sequence[str]) -> str:
    """The value of the interval between the sorted cuts that holds x, by a binary search."""
    branches = []
    while cuts:
        half = len(cuts) // 2
        branches.append(f"WHEN {x}<{cuts[half]} THEN {search(x, cuts[:half], values[: half + 1])}")
        cuts, values = cuts[half + 1 :], values[half + 1 :]
    return _case(branches, values[0])


def curve(x: str, points: Floats, heights: Floats, tolerance: float) -> str:
    """A broken line that passes this near to every point, and is flat beyond them."""
    kept = _corners(points, heights, tolerance)
    points, heights = points[kept], heights[kept]
    slopes = np.diff(heights) / np.maximum(np.diff(points), np.finfo(float).tiny)
    pieces = (
        f"{number(height)}+({x}-{number(point)})*{number(slope)}"
        for point, height, slope in zip(points, heights, slopes, strict=False)
    )
    return search(x, list(map(number, points)), [number(heights[0]), *pieces, number(heights[-1])])


def _corners(points: Floats, heights: Floats, tolerance: float) -> Ints:
    """As Douglas and Peucker do, keep the worst point until none is too far off."""
    kept = np.array([0, len(points) - 1])
    while True:
        errors = np.abs(np.interp(points, points[kept], heights[kept]) - heights)
        errors[kept] = 0
        if errors.max() <= tolerance:
            return kept
        kept = np.sort(np.append(kept, errors.argmax()))


def forest(trees: Sequence[np.ndarray], inputs: Sequence[tuple[str, float]]) -> tuple[str, float]:
    """The sum of the trees in whole steps, which are short to write, and the size of a step.

    Each input is a column and the origin that it is measured from.
    """
    largest = max(np.abs(nodes["value"][nodes["is_leaf"] == 1]).max() for nodes in trees)
    step = float(largest or 1) / _LEAF_STEPS

    def branch(nodes: np.ndarray, place: int) -> str:
        branches = []
        while not (node := nodes[place])["is_leaf"]:
            x, origin = inputs[node["feature_idx"]]
            # The smaller side is nested, so the depth grows with the logarithm of the rows.
            sides = [("<=", node["left"]), (">", node["right"])]
            (sign, nested), (_, place) = sorted(sides, key=lambda side: nodes[side[1]]["count"])
            # A cut may be a value that many rows hold, so it must not be rounded down.
            cut = number((exact := node["num_threshold"] - origin) + 1e-6 * abs(exact))
            branches.append(f"WHEN {x}{sign}{cut} THEN {branch(nodes, nested)}")
        return _case(branches, number(round(node["value"] / step)))

    return total([branch(nodes, 0) for nodes in trees]), step


def _case(branches: Sequence[str], otherwise: str) -> str:
    return f"CASE {' '.join(branches)} ELSE {otherwise} END" if branches else otherwise
