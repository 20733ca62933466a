"""W xᵀ within one chunk, without multiplying the zeros that arms and blocks leave in W and x."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import Rows, rows_by_group

SMALL = 32  # up to this many rows of W, dense products are the fastest


def _nonzero(x: Array) -> tuple[Array, Array]:
    """As `np.nonzero`, which is several times slower on a matrix of floats."""
    return np.divmod(np.flatnonzero(x != 0), x.shape[1])


class ByArm(NamedTuple):
    """The (K·p, n) array weights ⊗ features."""

    weights: Array  # (K, n)
    features: Array  # (p, n)

    def dense(self) -> Array:
        size = len(self.weights) * len(self.features)
        return np.multiply(self.weights[:, None], self.features, order="C").reshape(size, -1)

    def block_sums(self, blocks: Array, scale: Array) -> Array:
        """(K·p, B): the sums of `scale` times the array, over blocks that are numbered in order."""
        (rows, arms), count = _nonzero(self.weights.T), len(self.weights)
        places = (blocks[rows] - blocks[0]) * count + arms
        shape = ((blocks[-1] - blocks[0] + 1) * count, len(blocks))
        starts = np.append(0, np.bincount(rows, minlength=len(blocks)).cumsum())
        adder = sparse.csc_array((self.weights[arms, rows] * scale[rows], places, starts), shape)
        return (adder @ self.features.T).reshape(-1, count * len(self.features)).T


class Factored(NamedTuple):
    """W = z − pull[:, blocks] · scale: a row's own part, on one arm, less a part of its block's."""

    z: ByArm
    pull: Array | None  # (K·p, B)
    blocks: Array  # (n,)
    scale: Array  # (n,)


Columns: TypeAlias = Array | ByArm  # an array is (n,) or (k, n)
Weighted: TypeAlias = Array | Factored


def _pairwise(z: ByArm, x: ByArm) -> Array:
    """z xᵀ, where each row of z has one arm. Each pair of arms meets only its own rows."""
    arms, rows = _nonzero(x.weights)
    own = (np.arange(len(z.weights)) @ (z.weights != 0))[rows]
    order = np.argsort(pairs := (own * len(x.weights) + arms).astype(np.int16), kind="stable")
    arms, rows, own = arms[order], rows[order], own[order]
    left, right = z.features.T[rows], x.features.T[rows]
    right *= (z.weights[own, rows] * x.weights[arms, rows])[:, None]
    sums = np.zeros((len(z.weights), len(z.features), len(x.weights), len(x.features)))
    for pair, at in rows_by_group(pairs[order]) if len(rows) else ():
        sums[pair // len(x.weights), :, pair % len(x.weights)] = left[at].T @ right[at]
    return sums.reshape(len(z.weights) * len(z.features), -1)


def _part(x: ByArm, at: Rows) -> ByArm:
    return ByArm(x.weights[:, at], x.features[:, at])


def _factored(w: Factored, x: Columns, at: Rows) -> Array:
    z, blocks = _part(w.z, at), w.blocks[at]
    if isinstance(x, ByArm):
        x = _part(x, at)
        own, shape = _pairwise(z, x), None
    else:
        shape = (-1, *x.shape[:-1])
        x = ByArm(np.ones((1, len(blocks))), np.atleast_2d(x)[:, at])
        own = cross(x.features, z).T
    if w.pull is not None:
        own -= w.pull[:, blocks[0] : blocks[-1] + 1] @ x.block_sums(blocks, w.scale[at]).T
    return own if shape is None else own.reshape(shape)


def cross(w: Weighted, x: Columns, at: Rows = slice(None)) -> Array:
    """W xᵀ over the rows `at`, which hold whole blocks."""
    if isinstance(w, Factored):
        return _factored(w, x, at)
    w = w[:, at]
    if not isinstance(x, ByArm):
        return w @ x[..., at].T
    x = _part(x, at)
    if len(w) > SMALL:
        return _pairwise(ByArm(np.ones((1, w.shape[1])), w), x)
    if len(w) >= len(x.features):
        return w @ x.dense().T
    by_arm = ByArm(x.weights, w).dense() @ x.features.T
    return by_arm.reshape(len(x.weights), len(w), -1).swapaxes(0, 1).reshape(len(w), -1)
