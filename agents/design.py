"""A dataset in a basis: all that the estimating equation needs, with rows on the last axis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.basis import Basis, independent_rows
from clustered_mdp.blocks import Blocks
from clustered_mdp.checks import Array, within_limit
from clustered_mdp.dataset import ClusteredDataset

FEWEST_UNAVAILABLE = 30


@dataclass(frozen=True, eq=False)
class Arms:
    """An arm is an action with coefficients of its own.

    Each action that was taken has one. Being unavailable may foretell the reward, so with enough
    such rows they get a last arm. Pooled with the baseline's they would bias every contrast.
    """

    actions: Array  # (K,) the action of each arm that an available subject may get
    when_unavailable: int

    @staticmethod
    def of(data: ClusteredDataset) -> "Arms":
        counts = np.bincount(data.actions)
        idle = 0 if data.available is None else int((~data.available).sum())
        apart = idle >= FEWEST_UNAVAILABLE and counts[0] > idle
        if data.next_available is not None and not counts[0] and not data.next_available.all():
            raise ValueError(
                "Unavailable subjects must get the baseline action, but it was never taken. "
                "Choose another baseline, or leave availability out."
            )
        actions = np.flatnonzero(counts)
        return Arms(actions, len(actions) if apart else 0)

    def __len__(self) -> int:
        return max(len(self.actions), self.when_unavailable + 1)

    def taken(self, data: ClusteredDataset) -> Array:
        """(N,) each row's arm."""
        complete = self.actions[-1] + 1 == len(self.actions)
        arms = data.actions if complete else np.searchsorted(self.actions, data.actions)
        return (
            arms
            if data.available is None
            else np.where(data.available, arms, self.when_unavailable)
        )


def by_arm(features: Array, weights: Array) -> Array:
    """(p, N) features and (K, N) weights of the arms -> (K·p, N): φ = weights ⊗ features."""
    return (weights[:, None, :] * features).reshape(len(weights) * len(features), -1)


def one_hot(arms: Array, count: int) -> Array:
    return arms == np.arange(count)[:, None]


@dataclass(frozen=True, eq=False)
class Design:
    """Rewards are standardised, so that tolerances and the prior are free of units."""

    current: Array  # (K·p, N): φ(S, A)
    following: Array  # (p, N): the features of S′, and zero where the episode ended
    rewards: Array  # (N,)
    reward_center: float
    reward_scale: float
    arms: Arms
    next_available: Array | None
    blocks: Blocks

    @staticmethod
    def of(data: ClusteredDataset, basis: Basis, arms: Arms) -> "Design":
        size = len(basis.orders) * len(arms)
        within_limit("coefficients", size, "Lower the degree, or use fewer variables or actions.")
        within_limit("design entries", size * len(data), "Lower the degree, or use fewer rows.")
        current = by_arm(basis(data.states), one_hot(arms.taken(data), len(arms)))
        following = basis(data.next_states)
        if ends := data.terminals.any():
            following[:, data.terminals] = 0
        # Where episodes can end, a shift of the rewards is not a mere shift of Q.
        center = 0.0 if ends else float(data.rewards.mean())
        rewards = data.rewards - center
        scale = float(np.sqrt(rewards @ rewards / len(data))) or 1.0
        rewards /= scale
        return Design(
            current, following, rewards, center, scale, arms, data.next_available, data.blocks
        )

    @cached_property
    def gram(self) -> Array:
        """Σ φφᵀ."""
        return self.current @ self.current.T

    @cached_property
    def estimable(self) -> Array:
        """The coefficients that the data can tell apart from earlier ones."""
        return independent_rows(self.gram, len(self.following))

    def divided_by(self, sigma: Array) -> "Design":
        """Each row over its σ, so that V = BCB leaves only C."""
        return replace(
            self,
            current=self.current / sigma,
            following=self.following / sigma,
            rewards=self.rewards / sigma,
        )

    def greedy(self, beta: Array) -> tuple[Array, Array]:
        """The best allowed arm at each next state, and its value."""
        q = beta.reshape(len(self.arms), -1) @ self.following
        arms, values = np.zeros(q.shape[1], np.int8), q[0]
        idle = None if self.next_available is None else q[self.arms.when_unavailable].copy()
        for arm in range(1, len(self.arms.actions)):  # far faster than argmax over a short axis
            np.maximum(arms, (q[arm] > values) * np.int8(arm), out=arms)
            np.maximum(values, q[arm], out=values)
        if idle is not None:
            assert self.next_available is not None
            arms = np.where(self.next_available, arms, np.int8(self.arms.when_unavailable))
            values = np.where(self.next_available, values, idle)
        return arms, values

    def next_features(self, arms: Array) -> Array:
        """(K·p, N): φ(S′, arm)."""
        return by_arm(self.following, one_hot(arms, len(self.arms)))

    def td_errors(self, beta: Array, gamma: float) -> tuple[Array, Array]:
        """δ = R + γ maxₐ Q(S′, a) − Q(S, A), and the arms that reach the maximum."""
        arms, values = self.greedy(beta)
        errors = gamma * values
        errors += self.rewards
        errors -= beta @ self.current
        return errors, arms

    def in_reward_units(self, beta: Array, gamma: float) -> Array:
        """(K·p,) -> (K, p). The first feature is the constant."""
        coefficients = beta.reshape(len(self.arms), -1) * self.reward_scale
        coefficients[:, 0] += self.reward_center / (1 - gamma)
        return coefficients
