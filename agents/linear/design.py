"""A dataset in a basis, handed out in chunks. Arrays hold the rows on their last axis."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.linear.arms import Arms, arm_weights
from agents.linear.basis import Basis
from agents.linear.products import SMALL, ByArm
from agents.linear.stages import Staged
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import within_limit
from clustered_mdp.common.groups import Rows, runs
from clustered_mdp.data.blocks import Blocks
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.series import Series

CHUNK = 2**13  # rows at a time, so that temporaries stay in the processor's cache
KEPT = 2**21  # the features of a smaller design are kept from one pass to the next


def stage_means(data: ClusteredDataset, x: Array, weights: Array | None = None) -> Array:
    totals = np.bincount(data.stages, x if weights is None else x * weights, data.n_stages)
    return totals / np.maximum(np.bincount(data.stages, weights, data.n_stages), 1e-300)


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
        if (ended := self.data.terminals[self.rows]).any():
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
        arms = Arms.of(data, strict=isinstance(basis, Staged) and basis.waves is None)
        size = len(basis.orders) * len(arms)
        within_limit("coefficients", size, "Lower the degree, or use fewer variables or actions.")
        # Where episodes can end, a shift of the rewards is not a mere shift of Q.
        center = 0.0 if data.terminals.any() or data.n_stages else float(data.rewards.mean())
        rewards = data.rewards - center
        if data.n_stages and not data.ends_early:
            rewards -= stage_means(data, rewards)[data.stages]
        scale = float(np.sqrt(rewards @ rewards / len(data))) or 1.0
        rewards /= scale
        length = CHUNK if size <= SMALL else CHUNK // 2
        blocks = panels.blocks if panels else data.blocks
        pieces = runs(panels.groups if panels else blocks.index, length, units)
        if panels:
            every = np.arange(len(data))
            pieces = [every[rows][np.argsort(blocks.index[rows], kind="stable")] for rows in pieces]
        parts = [(rows, blocks.take(rows)) for rows in pieces]
        return Design(data, basis, arms, arms.taken(data), rewards, center, scale, parts, panels)

    @property
    def size(self) -> int:
        """P, the number of coefficients."""
        return len(self.basis.orders) * len(self.arms)

    def chunk(self, rows: Rows, blocks: Blocks) -> Chunk:
        return Chunk(self.data, self.basis, rows, blocks, self.taken[rows], len(self.arms))

    @cached_property
    def _kept(self) -> list[Chunk]:
        small = len(self.rewards) * max(len(self.basis.orders), SMALL) <= KEPT
        return [self.chunk(*part) for part in self.parts] if small else []

    def chunks(self) -> Iterable[Chunk]:
        return self._kept or (self.chunk(*part) for part in self.parts)

    def td_errors(self, beta: Array, gamma: float) -> tuple[Array, Array]:
        """δ = R + γ maxₐ Q(S′, a) − Q(S, A), and the arms that reach the maximum."""
        errors, arms = np.empty(len(self.rewards)), np.empty(len(self.rewards), np.int8)
        table, available = beta.reshape(len(self.arms), -1), self.data.next_available
        for chunk in self.chunks():
            rows, q = chunk.rows, table @ chunk.features
            arms[rows], future = self.arms.greedy(
                table @ chunk.next_features,
                self.data.next_states[rows],
                None if available is None else available[rows],
            )
            now = q.take(chunk.arms * q.shape[1] + np.arange(q.shape[1]))
            errors[rows] = self.rewards[rows] + gamma * future - now
        return errors, arms

    def errors_under(self, choices: Array, beta: Array, gamma: float) -> Array:
        """The TD errors of a policy, given its choices at the next states."""
        errors, table = np.empty(len(self.rewards)), beta.reshape(len(self.arms), -1)
        for chunk in self.chunks():
            now, future = (
                (table @ x.features * x.weights).sum(axis=0)
                for x in (chunk.current, chunk.following(choices))
            )
            errors[chunk.rows] = self.rewards[chunk.rows] + gamma * future - now
        return errors

    def offset(self, gamma: float) -> float:
        """What centring the rewards took from every value."""
        return self.reward_center and self.reward_center / (1 - gamma)

    def in_reward_units(self, beta: Array, gamma: float) -> Array:
        """(K·p,) -> (K, p). The first feature is the constant."""
        coefficients = beta.reshape(len(self.arms), -1) * self.reward_scale
        coefficients[:, 0] += self.offset(gamma)
        return coefficients
