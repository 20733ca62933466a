"""Blocks: the transitions of one cluster at one time, which share their noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import Rows, is_sorted, number_groups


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
        return np.cumsum(self.sizes) - self.sizes if is_sorted(self.index) else None

    def sums(self, x: Array) -> Array:
        """(..., N) -> (..., B): the sum over each block."""
        if self._starts is not None:
            return np.add.reduceat(x, self._starts, axis=-1)
        if x.ndim == 1:
            return np.bincount(self.index, x)
        return np.stack([self.sums(row) for row in x])

    def take(self, rows: Rows) -> "Blocks":
        """The partition of some rows that come block by block, numbered anew in that order."""
        index = self.index[rows]
        if isinstance(rows, slice) and len(index) == len(self.index):
            return self
        starts_block = np.ones(len(index), bool)
        starts_block[1:] = index[1:] != index[:-1]
        subjects = None if self.subjects is None else self.subjects[rows]
        subgroups = None
        if self.subgroups is not None:
            subgroups = Blocks(number_groups(self.subgroups.index[rows]))
        return Blocks(np.cumsum(starts_block) - 1, subjects, subgroups)

    def spread(self, values: Array) -> Array:
        """(..., B) -> (..., N): give each row its block's value."""
        return values.take(self.index, axis=-1)

    def variance_components(self, errors: Array, n_params: float = 0) -> tuple[float, float]:
        """The variance of residuals between and within blocks, by one-way analysis of variance.

        The part between blocks may come out below zero. Fitted parameters use up degrees of
        freedom within and between blocks in proportion.
        """
        n_rows = len(errors)
        n_blocks = len(self.sizes)
        inflation = n_rows / max(n_rows - n_params, 1)
        total_squares = errors @ errors
        if n_blocks in (1, n_rows):
            return 0.0, float(inflation * total_squares / n_rows)
        between_squares = self.sums(errors) ** 2 @ (1 / self.sizes)
        within = max(total_squares - between_squares, 0) / (n_rows - n_blocks)
        typical_size = (n_rows - self.sizes @ self.sizes / n_rows) / (n_blocks - 1)
        between = (between_squares / (n_blocks - 1) - within) / typical_size
        return float(inflation * between), float(inflation * within)
