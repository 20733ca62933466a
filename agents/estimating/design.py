"""A dataset in a basis, handed out in chunks. Arrays hold the rows on their last axis."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.estimating.arms import Arms, arm_weights
from agents.estimating.basis import Basis
from agents.estimating.linalg import TINY
from agents.estimating.products import SMALL, ByArm
from agents.estimating.stages import has_separate_stages
from clustered_mdp.common.arrays import Array, FloatArray, IntArray
from clustered_mdp.common.checks import within_limit
from clustered_mdp.common.groups import Rows, runs
from clustered_mdp.data.blocks import Blocks
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.series import Series

CHUNK = 2**13  # rows at a time, so that temporaries stay in the processor's cache
MOST_KEPT = 2**21  # numbers. The features of a smaller design are kept from pass to pass.


def stage_means(data: ClusteredDataset, x: Array, weights: FloatArray | None = None) -> FloatArray:
    """(stages,) the weighted mean of x, which is 0 for a stage with no rows."""
    weighted = x if weights is None else x * weights
    totals = np.bincount(data.stages, weighted, data.n_stages)
    sizes = np.bincount(data.stages, weights, data.n_stages)
    return totals / np.maximum(sizes, TINY)


class Panels(NamedTuple):
    """For weights that link a subject's rows: groups that a chunk must hold whole."""

    groups: Array  # (N,)
    blocks: Blocks  # numbered by group and time
    series: Series


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows that hold whole blocks, so that V⁻¹ can be applied to them alone."""

    data: ClusteredDataset
    basis: Basis
    rows: Rows
    blocks: Blocks
    arms: Array  # (n,) the arm taken
    n_arms: int

    @cached_property
    def features(self) -> Array:
        """(p, n): the basis at S."""
        return self.basis(self.data.states[self.rows])

    @cached_property
    def next_features(self) -> Array:
        """(p, n): the basis at S′, and zero after an ending."""
        features = self.basis(self.data.next_states[self.rows])
        ended = self.data.terminals[self.rows]
        if ended.any():
            features[:, ended] = 0
        return features

    @cached_property
    def current(self) -> ByArm:
        """φ(S, A)."""
        return ByArm(arm_weights(self.arms, self.n_arms), self._for_products(self.features))

    @cached_property
    def _next_by_row(self) -> Array:
        return self._for_products(self.next_features)

    def _for_products(self, features: Array) -> Array:
        """Large products gather rows, which is fastest where each row's features lie together."""
        return features if len(features) * self.n_arms <= SMALL else np.asfortranarray(features)

    def following(self, choices: Array) -> ByArm:
        """φ(S′, π(S′)), for a policy's choices at all N next states."""
        return ByArm(arm_weights(choices[..., self.rows], self.n_arms), self._next_by_row)


@dataclass(frozen=True, eq=False)
class Design:
    """Rewards are standardised, so that tolerances and the prior are free of units."""

    data: ClusteredDataset
    basis: Basis
    arms: Arms
    taken: Array  # (N,) each row's arm
    rewards: Array  # (N,)
    reward_center: float
    reward_scale: float
    parts: list[tuple[Rows, Blocks]]
    panels: Panels | None

    @staticmethod
    def of(
        data: ClusteredDataset,
        basis: Basis,
        units: Array | None = None,
        panels: Panels | None = None,
    ) -> "Design":
        """With (N,) `units`, the rows of each unit are handed out together."""
        arms = Arms.of(data, has_separate_stages(basis))
        size = len(basis.orders) * len(arms)
        within_limit("coefficients", size, "Lower the degree, or use fewer variables or actions.")
        rewards, center, scale = standardised_rewards(data)
        length = CHUNK if size <= SMALL else CHUNK // 2
        parts = _parts(data, length, units, panels)
        return Design(data, basis, arms, arms.taken(data), rewards, center, scale, parts, panels)

    @property
    def size(self) -> int:
        """P, the number of coefficients."""
        return len(self.basis.orders) * len(self.arms)

    def chunk(self, rows: Rows, blocks: Blocks) -> Chunk:
        return Chunk(self.data, self.basis, rows, blocks, self.taken[rows], len(self.arms))

    @cached_property
    def _kept(self) -> list[Chunk]:
        small = len(self.rewards) * max(len(self.basis.orders), SMALL) <= MOST_KEPT
        return [self.chunk(*part) for part in self.parts] if small else []

    def chunks(self) -> Iterable[Chunk]:
        return self._kept or (self.chunk(*part) for part in self.parts)

    def by_arm(self, beta: FloatArray) -> FloatArray:
        """(K·p,) coefficients as (K, p)."""
        return beta.reshape(len(self.arms), -1)

    def td_errors(self, beta: FloatArray, gamma: float) -> tuple[FloatArray, Array]:
        """The temporal-difference errors R + γ maxₐ Q(S′, a) − Q(S, A), and the maximising arms."""
        errors = np.empty(len(self.rewards))
        greedy_arms = np.empty(len(self.rewards), np.int8)
        coefficients = self.by_arm(beta)
        next_available = self.data.next_available
        for chunk in self.chunks():
            rows = chunk.rows
            greedy_arms[rows], next_values = self.arms.greedy(
                coefficients @ chunk.next_features,
                self.data.next_states[rows],
                None if next_available is None else next_available[rows],
            )
            q = coefficients @ chunk.features
            n_rows = q.shape[1]
            q_taken = q.take(chunk.arms * n_rows + np.arange(n_rows))
            errors[rows] = self.rewards[rows] + gamma * next_values - q_taken
        return errors, greedy_arms

    def errors_under(self, choices: Array, beta: FloatArray, gamma: float) -> FloatArray:
        """The temporal-difference errors of a policy, given its choices at the next states."""
        errors = np.empty(len(self.rewards))
        coefficients = self.by_arm(beta)
        for chunk in self.chunks():
            q_taken = chunk.current.times(coefficients)
            next_values = chunk.following(choices).times(coefficients)
            errors[chunk.rows] = self.rewards[chunk.rows] + gamma * next_values - q_taken
        return errors

    def offset(self, gamma: float) -> float:
        """What centring the rewards took from every value."""
        if self.reward_center == 0:  # as it is wherever γ may be 1
            return 0.0
        return self.reward_center / (1 - gamma)

    def in_reward_units(self, beta: FloatArray, gamma: float) -> FloatArray:
        """(K·p,) -> (K, p). The first feature is the constant."""
        coefficients = self.by_arm(beta) * self.reward_scale
        coefficients[:, 0] += self.offset(gamma)
        return coefficients


def standardised_rewards(data: ClusteredDataset) -> tuple[FloatArray, float, float]:
    """The rewards, centred as far as that changes no policy, and their centre and scale."""
    # Where episodes can end, a shift of the rewards is not a mere shift of Q.
    can_end = data.terminals.any() or data.n_stages
    center = 0.0 if can_end else float(data.rewards.mean())
    rewards = data.rewards - center
    if data.n_stages and not data.ends_early:
        rewards -= stage_means(data, rewards)[data.stages]
    scale = float(np.sqrt(rewards @ rewards / len(data))) or 1.0
    return rewards / scale, center, scale


def _parts(
    data: ClusteredDataset, length: int, units: IntArray | None, panels: Panels | None
) -> list[tuple[Rows, Blocks]]:
    """The rows of each chunk, block by block, with those blocks."""
    if panels is None:
        return [(rows, data.blocks.take(rows)) for rows in runs(data.blocks.index, length, units)]
    positions = np.arange(len(data))
    parts: list[tuple[Rows, Blocks]] = []
    for run in runs(panels.groups, length, units):
        by_block = np.argsort(panels.blocks.index[run], kind="stable")
        rows = positions[run][by_block]
        parts.append((rows, panels.blocks.take(rows)))
    return parts
