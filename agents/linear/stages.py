"""A basis for a study that ends: each term of the state, times functions of the stage."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from agents.linear.basis import HIGHEST_ORDER, Basis, full_basis, graded_basis
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import less_means, number_groups
from clustered_mdp.data.dataset import FEW_STAGES, ClusteredDataset

_ENDS = ("last stage", "nearing the end", "stage")


@cache
def _functions(count: int, waves: int | None) -> Array:
    """(J, stages): an indicator of each stage, or a constant and cosines that are ever faster.

    A long study also gets a line, and two functions of its end, where effects have no time left.
    """
    if waves is None:
        return np.eye(count)
    stages = np.arange(count)
    table = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(waves), stages + 0.5) / count)
    table[0], left = 1, count - 1 - stages
    ends = [left == 0, 0.6**left, 2 * stages / count - 1]
    return np.vstack([table, *ends]) if count > FEW_STAGES and waves >= 3 else table


@dataclass(frozen=True, eq=False)
class Staged:
    """`waves` counts the cosines of the constant, of the linear terms and of all the others.

    Without them, every term has a coefficient of its own at every stage.
    """

    inner: Basis  # of the state without the stage
    count: int
    waves: tuple[int, ...] | None = None

    @cached_property
    def _parts(self) -> list[tuple[Array, Array]]:
        kinds = np.minimum(self.inner.orders, 2)
        return [
            (np.flatnonzero(kinds == kind), _functions(self.count, self.waves and self.waves[kind]))
            for kind in np.unique(kinds)
        ]

    @cached_property
    def orders(self) -> Array:
        return np.hstack([self.inner.orders[terms].repeat(len(f)) for terms, f in self._parts])

    @property
    def roughness(self) -> Array:
        """(p,) the number of each feature's cosine, or −1 for a long study's other functions."""
        if self.waves is None:
            return np.ones(len(self.orders), int)
        numbers = np.hstack([np.tile(np.arange(len(f)), len(terms)) for terms, f in self._parts])
        return np.where(numbers < np.take(self.waves, np.minimum(self.orders, 2)), numbers, -1)

    def names(self, variables: list[str]) -> list[str]:
        inner = self.inner.names(variables[:-1])
        found = [
            (inner[i], j, len(f)) for terms, f in self._parts for i in terms for j in range(len(f))
        ]
        if self.waves is None:
            return [f"{name}, stage {j + 1}" for name, j, _ in found]
        return [
            name + (f" * {_ENDS[j - count]}" if rough < 0 else f" * wave {j}" * (j > 0))
            for (name, j, count), rough in zip(found, self.roughness, strict=True)
        ]

    def __call__(self, states: Array) -> Array:
        inner, stages = self.inner(states[:, :-1]), states[:, -1].astype(int) - 1
        products = (inner[terms, None] * f[:, stages] for terms, f in self._parts)
        return np.vstack([each.reshape(each.shape[0] * each.shape[1], -1) for each in products])

    def to_json(self) -> dict[str, Any]:
        return {"inner": self.inner.to_json(), "count": self.count, "waves": self.waves}


def _own_states(data: ClusteredDataset) -> Array:
    """The states without the stage, and with zeros for whatever the stage alone decides."""
    states = data.states[:, :-1]
    within = less_means(number_groups(data.stages), states).std(axis=0)
    return states * (within > 1e-9 * states.std(axis=0))


def of_degree(data: ClusteredDataset, degree: int) -> Basis:
    """Every monomial up to `degree`, for each stage if there are any."""
    if not data.n_stages:
        return full_basis(data.states, degree)
    return Staged(full_basis(_own_states(data), degree), data.n_stages)


def of_size(data: ClusteredDataset, width: int, highest: int = HIGHEST_ORDER) -> Basis:
    """About `width` features. Over the stages, low orders may vary the most."""
    if not (count := data.n_stages):
        return graded_basis(data.states, width, highest)
    states = _own_states(data)
    linear = len(graded_basis(states, 0, 1).terms) - 1
    if count <= FEW_STAGES and linear * count * data.n_actions <= 1000:
        waves: tuple[int, ...] = (count,) * 3
    else:
        wanted = (
            max(width // 4, FEW_STAGES),
            min(width // (4 * linear + 1), 12),
            min(width // 30, 4),
        )
        waves = tuple(int(np.clip(each, 1, count)) for each in wanted)
    constant, slope, bend = (len(_functions(count, each)) for each in waves)
    budget = 1 + linear + max(width - constant - linear * slope, 0) // bend
    return Staged(graded_basis(states, min(budget, 48), min(highest, 8)), count, waves)
