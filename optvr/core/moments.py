"""`Moments`: the mergeable summary of a group of rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Mask = NDArray[np.bool_]


class Moments(NamedTuple):
    """The row count, column means and centred cross-products of a group of rows.

    Leading axes, where there are any, run over groups: `n` is (...), `mean` is (..., p) and
    `cross` is (..., p, p). An empty group has mean 0. Being a named tuple, it is a JAX pytree.
    """

    n: Floats
    mean: Floats
    cross: Floats

    @classmethod
    def of(cls, rows: ArrayLike) -> Moments:
        """The moments of a (rows, columns) array."""
        values = np.asarray(rows, dtype=np.float64)
        if values.ndim == 1:
            values = values[:, None]
        mean = values.mean(axis=0) if len(values) else np.zeros(values.shape[1])
        centred = values - mean
        return cls(np.asarray(float(len(values))), mean, centred.T @ centred)

    @classmethod
    def from_sums(cls, n: ArrayLike, sums: ArrayLike, products: ArrayLike) -> Moments:
        """From plain sums and sums of products. Precise only for columns that lie near 0."""
        count, total = np.asarray(n, dtype=np.float64), np.asarray(sums, dtype=np.float64)
        mean = total / np.maximum(count, 1)[..., None]
        cross = np.asarray(products, dtype=np.float64) - mean[..., :, None] * total[..., None, :]
        return cls(count, mean, cross)

    def merge(self, other: Moments) -> Moments:
        """The moments of two disjoint groups together."""
        return Moments.stack([self, other]).total()

    @classmethod
    def stack(cls, groups: list[Moments]) -> Moments:
        """The groups along a new first axis."""
        return cls(*(np.stack(parts) for parts in zip(*groups, strict=True)))

    def total(self, axis: int = 0) -> Moments:
        """Merge the groups along one leading axis (counted from the left)."""
        if self.n.shape[axis] == 1:
            return Moments(*(part.squeeze(axis) for part in self))
        n = self.n.sum(axis=axis)
        weighted = (self.n[..., None] * self.mean).sum(axis=axis)
        mean = weighted / np.maximum(n, 1)[..., None]
        within = self.about(np.expand_dims(mean, axis))
        return Moments(n, mean, within.sum(axis=axis))

    def grouped(self, codes: Ints, count: int) -> Moments:
        """Merge the groups on the first axis into `count` groups, as `codes` assigns them."""

        order = np.argsort(codes, kind="stable")
        present, starts = np.unique(codes[order], return_index=True)
        is_each_alone = len(starts) == len(codes)

        def add(values: Floats) -> Floats:
            sums = np.zeros((count, *values.shape[1:]))
            sums[present] = (
                values[order] if is_each_alone else np.add.reduceat(values[order], starts)
            )
            return sums

        if is_each_alone:
            return Moments(*map(add, self))
        n = add(self.n)
        mean = add(self.n[..., None] * self.mean) / np.maximum(n, 1)[..., None]
        return Moments(n, mean, add(self.about(mean[codes])))

    def reshape(self, *shape: int) -> Moments:
        """The same groups on other leading axes."""
        p = self.mean.shape[-1]
        return Moments(
            self.n.reshape(shape), self.mean.reshape(*shape, p), self.cross.reshape(*shape, p, p)
        )

    def about(self, point: Floats) -> Floats:
        """The cross-products taken about `point` in place of the mean."""
        gap = self.mean - point
        return self.cross + self.n[..., None, None] * gap[..., :, None] * gap[..., None, :]

    def at(self, index: object) -> Moments:
        """Some of the groups, picked by a NumPy index on the leading axes."""
        return Moments(*(part[index] for part in self))  # type: ignore[call-overload]

    def columns(self, index: slice | Ints) -> Moments:
        """The moments of some of the columns."""
        return Moments(self.n, self.mean[..., index], self.cross[..., index, :][..., index])

    def transform(self, matrix: Floats, shift: Floats | float = 0.0) -> Moments:
        """The moments of `matrix @ row + shift`. Both may differ between groups."""
        mean = (matrix @ self.mean[..., None])[..., 0] + shift
        return Moments(self.n, mean, matrix @ self.cross @ np.swapaxes(matrix, -1, -2))
