"""Blocks: the transitions of one cluster at one time, which share their noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from clustered_mdp.checks import Array


def number_groups(*keys: Array) -> Array:
    """Number the distinct combinations of the keys 0, 1, ... in sorted order."""
    codes, count = _number(keys[0])
    for key in keys[1:]:
        more, width = _number(key)
        codes, count = _number(codes * width + more) if count > 1 else (more, width)
    return codes


def _number(key: Array) -> tuple[Array, int]:
    if key.dtype.kind == "i" and len(key) and int(key.max()) - int(key.min()) < 4 * len(key):
        offsets = key - key.min()  # counting is several times faster than hashing
        present = np.bincount(offsets) > 0
        codes = offsets if present.all() else (np.cumsum(present) - 1).take(offsets)
        return codes.astype(np.int64, copy=False), int(present.sum())
    codes, labels = pd.factorize(key, sort=True)
    return codes, len(labels)


@dataclass(frozen=True, eq=False)
class Blocks:
    """A partition of N rows, in any order. Arrays passed to it hold the rows on their last axis.

    Attributes:
        index: (N,) each row's block, numbered from 0 with none empty.
        subjects: (N,) each row's subject label, for correlations that depend on who is who.
        subgroups: the finer partition by subcluster, if the data have one.
    """

    index: Array
    subjects: Array | None = None
    subgroups: "Blocks | None" = None

    @cached_property
    def sizes(self) -> Array:
        """(B,) rows per block."""
        return np.bincount(self.index)

    @cached_property
    def largest(self) -> int:
        return int(self.sizes.max())

    @cached_property
    def pairs(self) -> int:
        """The number of pairs of rows that share a block."""
        return int(self.sizes @ (self.sizes - 1)) // 2

    @cached_property
    def _starts(self) -> Array | None:
        """Where blocks begin, if their rows lie together."""
        together = (self.index[1:] >= self.index[:-1]).all()
        return np.cumsum(self.sizes) - self.sizes if together else None

    def sums(self, x: Array) -> Array:
        """(..., N) -> (..., B): the sum over each block."""
        if self._starts is not None:
            return np.add.reduceat(x, self._starts, axis=-1)
        if x.ndim == 1:
            return np.bincount(self.index, x)
        return np.stack([self.sums(row) for row in x])

    def spread(self, values: Array) -> Array:
        """(..., B) -> (..., N): give each row its block's value."""
        return values.take(self.index, axis=-1)

    def variance_components(self, errors: Array, n_params: float = 0) -> tuple[float, float]:
        """The (shared, own) variance of residuals, by one-way analysis of variance.

        The shared part may come out below zero. Fitted parameters use up degrees of freedom
        within and between blocks in proportion.
        """
        rows, count = len(errors), len(self.sizes)
        inflation = rows / max(rows - n_params, 1)
        total = errors @ errors
        if count in (1, rows):
            return 0.0, float(inflation * total / rows)
        between = self.sums(errors) ** 2 @ (1 / self.sizes)
        own = max(total - between, 0) / (rows - count)
        typical_size = (rows - self.sizes @ self.sizes / rows) / (count - 1)
        shared = (between / (count - 1) - own) / typical_size
        return float(inflation * shared), float(inflation * own)
