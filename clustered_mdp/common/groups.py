"""Groups of rows: numbering them, finding their rows, and cutting the data between them."""

from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from clustered_mdp.common.arrays import Array

Rows: TypeAlias = slice | Array


def number_groups(*keys: Array) -> Array:
    """Number the distinct combinations of the keys 0, 1, ... in sorted order."""
    codes, count = _offsets(keys[0])
    for key in keys[1:]:
        more, width = _offsets(key)
        if count * width > 4 * len(codes):
            codes, count = _number(codes, count)
        codes = codes * width
        codes += more
        count *= width
    return _number(codes, count)[0]


def _offsets(key: Array) -> tuple[Array, int]:
    """Integers from 0 that sort as the key does, though some may be unused, and their range."""
    if key.dtype.kind == "i" and len(key):
        low, high = int(key.min()), int(key.max())
        if high - low < 4 * len(key):
            return (key - low if low else key).astype(np.int64, copy=False), high - low + 1
    codes, labels = pd.factorize(key, sort=True)
    return codes, len(labels)


def _number(codes: Array, count: int) -> tuple[Array, int]:
    """Close the gaps between codes below `count`."""
    if count > 4 * len(codes):
        return _offsets(np.unique(codes, return_inverse=True)[1])
    present = np.zeros(count, bool)  # marking is several times faster than hashing
    present[codes] = True
    return codes if present.all() else (np.cumsum(present) - 1).take(codes), int(present.sum())


def group_sums(index: Array, x: Array) -> Array:
    """(n, k) -> (groups, k)."""
    return sparse.csc_array((np.ones(len(index)), index, np.arange(len(index) + 1))) @ x


def less_means(index: Array, x: Array) -> Array:
    """The (n, k) x less its group's mean."""
    return x - (group_sums(index, x) / np.bincount(index)[:, None])[index]


def is_sorted(index: Array) -> bool:
    return bool((index[1:] >= index[:-1]).all())


def _pieces(order: Array | None, cuts: Array) -> list[Rows]:
    spans = (slice(*ends) for ends in pairwise(cuts.tolist()))
    return [span if order is None else order[span] for span in spans]


def rows_by_group(index: Array) -> list[tuple[int, Rows]]:
    """Each group that occurs, with its rows."""
    order = None if is_sorted(index) else np.argsort(index, kind="stable")
    ordered = index if order is None else index[order]
    starts = np.append(0, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1)
    pieces = _pieces(order, np.append(starts, len(index)))
    return list(zip(ordered[starts].tolist(), pieces, strict=True))


def runs(index: Array, length: int, units: Array | None = None) -> list[Rows]:
    """The rows in runs of about `length` that split no group. Groups come by their `units`."""
    if units is not None:
        unit_of = np.empty(index.max() + 1, int)
        unit_of[index] = units
        index = index if is_sorted(unit_of) else number_groups(unit_of[index], index)
    order = None if is_sorted(index) else np.argsort(index, kind="stable")
    ordered = index if order is None else index[order]
    cuts = np.unique(np.searchsorted(ordered, ordered[::length]))
    return _pieces(order, np.append(cuts, len(index)))
