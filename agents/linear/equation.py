"""The one equation, Σ W (y − Xβ) = Λβ with W = ZᵀV⁻¹, and the one builder of its sums.

A fit, a policy's value, a jackknife and a cross-fit differ only in W, X and y, and in which units
count. The builder asks for those a chunk at a time, so nothing holds rows × coefficients.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from agents.linear.basis import independent_rows
from agents.linear.design import Chunk, Design
from agents.linear.products import Columns, Weighted, cross
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import rows_by_group

HELD = 2**24  # numbers in the sums of the units that are held at once

Terms: TypeAlias = Callable[[Chunk], tuple[Weighted, dict[Any, Columns]]]
"""A chunk's (Q, n) W, and the columns of X and y by name."""
Products: TypeAlias = dict[Any, Array]
"""Σ W xᵀ for each of those names."""


def total(design: Design, terms: Terms) -> Products:
    """The sums over all rows."""
    sums: Products = {}
    for w, columns in map(terms, design.chunks()):
        for name, x in columns.items():
            part = cross(w, x)
            sums[name] = np.add(sums[name], part, out=part) if name in sums else part
    return sums


class ByUnit:
    """The same sums for each unit, such as a cluster or a fold. Leaving one out is a subtraction.

    Iterating gives them stacked on a first axis, in order, for as many units at a time as fit.
    """

    def __init__(self, design: Design, terms: Terms, units: Array) -> None:
        self._design, self._terms, self._units = design, terms, units
        self.count = int(units.max()) + 1
        w, columns = terms(first := next(iter(design.chunks())))
        at = rows_by_group(units[first.rows])[0][1]
        self._shapes = {name: cross(w, x, at).shape for name, x in columns.items()}
        self._step = max(HELD // sum(map(math.prod, self._shapes.values())), 1)
        self._kept = self._stack(range(self.count)) if self.count <= self._step else {}
        self.total = {name: s.sum(axis=0) for name, s in self._kept.items()} or total(design, terms)

    def __iter__(self) -> Iterator[Products]:
        for start in range(0, self.count, self._step):
            yield self._kept or self._stack(range(start, min(start + self._step, self.count)))

    def _stack(self, wanted: range) -> Products:
        stack = {name: np.zeros((len(wanted), *shape)) for name, shape in self._shapes.items()}
        for chunk in self._design.chunks():
            pieces = rows_by_group(self._units[chunk.rows])
            if pieces := [(unit - wanted.start, at) for unit, at in pieces if unit in wanted]:
                w, columns = self._terms(chunk)
                for (place, at), (name, x) in product(pieces, columns.items()):
                    stack[name][place] += cross(w, x, at)
        return stack


@dataclass(frozen=True, eq=False)
class Sums:
    """The Bellman equation for one policy: reward + γ following β − current β = Λβ.

    Each part may have a first axis of units.
    """

    current: Array  # (P, P): Σ W φᵀ
    following: Array  # (P, P): Σ W φ′ᵀ
    reward: Array  # (P,): Σ W R

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(*(ours - vars(other)[name] for name, ours in vars(self).items()))

    def __getitem__(self, unit: int) -> "Sums":
        return Sums(self.current[unit], self.following[unit], self.reward[unit])

    def only(self, free: Array) -> "Sums":
        """The equation in which the other coefficients are zero."""
        if len(free) == self.reward.shape[-1]:
            return self
        square = (..., free[:, None], free)
        return Sums(self.current[square], self.following[square], self.reward[..., free])

    def penalised(self, penalty: Array | None) -> "Sums":
        return (
            self if penalty is None else Sums(self.current + penalty, self.following, self.reward)
        )

    def jacobian(self, gamma: float) -> Array:
        """Σ W (φ − γφ′)ᵀ, because the targets move with β too."""
        return self.current - gamma * self.following

    def targets(self, beta: Array, gamma: float) -> Array:
        """Σ W (R + γ φ′β)."""
        return self.reward + gamma * (self.following @ beta)

    def root(self, gamma: float) -> Array:
        return np.linalg.solve(self.jacobian(gamma), self.reward)

    def contraction(self, gamma: float) -> float:
        """The factor by which Bellman updates shrink towards the root. From 1 up they flee it."""
        if (size := len(self.reward)) > 100:  # finding the largest eigenvalue alone is faster
            factors = linalg.lu_factor(self.current)
            update = LinearOperator(
                (size, size), lambda x: linalg.lu_solve(factors, self.following @ x), dtype=float
            )
            try:
                largest = eigs(update, 2, v0=np.cos(np.arange(size)), tol=1e-6, maxiter=30)[0]
                return gamma * float(np.abs(largest).max())
            except ArpackError:
                pass
        values = np.linalg.eigvals(np.linalg.solve(self.current, self.following))
        return gamma * float(np.abs(values).max())


def bellman_terms(design: Design, weigh: Callable[[Chunk], Weighted], choices: Array) -> Terms:
    """The terms of `Sums`, for a policy's choices at the next states."""
    return lambda chunk: (
        weigh(chunk),
        {
            "current": chunk.current,
            "following": chunk.following(choices),
            "reward": design.rewards[chunk.rows],
        },
    )


@dataclass(frozen=True, eq=False)
class Moments:
    """Plain least squares of the rewards, arm by arm."""

    grams: Array  # (K, p, p): Σ ffᵀ over each arm's rows
    pulls: Array  # (K, p): Σ fR

    @staticmethod
    def of(design: Design) -> "Moments":
        def terms(chunk: Chunk) -> tuple[Array, dict[Any, Columns]]:
            rewards = chunk.current.weights * design.rewards[chunk.rows]
            return chunk.current.features, {"grams": chunk.current, "pulls": rewards}

        sums, width = total(design, terms), len(design.basis.orders)
        return Moments(sums["grams"].T.reshape(-1, width, width), sums["pulls"].T)

    def squares(self, beta: Array) -> float:
        """Σ (φβ)²."""
        table = beta.reshape(self.pulls.shape)
        return abs(float(np.einsum("ai,aij,aj->", table, self.grams, table)))


def positive_inverse(matrix: Array) -> Array:
    """The pseudo-inverse of a variance, without what rounding has made tiny or negative."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 * np.outer(scale, scale))
    kept = values > 1e-9 * values.max()
    root = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return root @ root.T


def estimable(grams: Array) -> Array:
    """The coefficients that the data can tell apart from earlier ones, given each arm's Σ ffᵀ."""
    return np.concatenate([a * len(g) + independent_rows(g) for a, g in enumerate(grams)])
