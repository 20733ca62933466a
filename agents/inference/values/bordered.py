"""The sums behind the fitted Q-evaluation of several policies, all from one pass over the data.

A policy's basis is that of the arms, with a border: for each arm one more feature, which is the
policy's own probability of that arm. No polynomial follows a policy's switches. With this feature,
errors of the basis on the two sides of a switch cannot leak into the value.

The sums have these names. K counts the arms, p the features and J the policies.

    "current"        Σ W φᵀ, with every policy's border: K (p + J) columns
    "reward"         Σ W R
    "next features"  Σ W f(S′)ᵀ, apart for the available and the unavailable
    "next borders"   Σ W (each policy's border at S′)ᵀ
    0                Σ W φ(S′, π(S′))ᵀ for the first policy
    j                the same for policy j, less the first one's
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.estimating.arms import arm_weights
from agents.estimating.design import Chunk, Design
from agents.estimating.equation import Products, Sums, total
from agents.estimating.linalg import independent_features
from agents.estimating.products import ByArm, Columns, Weighted
from agents.estimating.weights import Weights
from agents.inference.values.choices import Choices
from clustered_mdp.common.arrays import BoolArray, FloatArray

MIN_PER_SIDE = 20  # rows on each side of a switch, for its feature to be worth its noise


class BorderedSums:
    """Says which sums to take, and picks each policy's equation out of them."""

    def __init__(self, design: Design, policies: Sequence[Choices]) -> None:
        self._design = design
        self._policies = policies
        self._n_arms = len(design.arms)
        self._width = len(design.basis.orders)
        n_columns = self._n_arms * (self._width + len(policies))
        # (K, p + J): where each arm's features and borders lie among the columns of "current".
        self._positions = np.arange(n_columns).reshape(self._n_arms, -1)

    # What to sum

    def terms(self, weights: Weights, chunk: Chunk) -> tuple[Weighted, dict[Any, Columns]]:
        """Policies learned from much the same data differ on few rows, so sum their differences."""
        current = self._bordered(chunk)
        then = [policy.at_next_states(chunk) for policy in self._policies]
        next_features = chunk.following(self._design.taken).features
        goes_on = next_features[0]
        # A border counts as often as its arm is taken, hence the square.
        next_borders = np.vstack(then) ** 2 * goes_on
        columns: dict[Any, Columns] = {
            "current": current,
            "reward": self._design.rewards[chunk.rows],
            "next features": ByArm(_availability(chunk.data.next_available, chunk), next_features),
            "next borders": ByArm(np.ones((1, len(goes_on))), next_borders),
            0: ByArm(then[0], next_features),
        }
        for j in range(1, len(then)):
            columns[j] = ByArm(then[j] - then[0], next_features)
        return weights.weigh(current, chunk), columns

    def start_terms(
        self, is_first: FloatArray, chunk: Chunk
    ) -> tuple[FloatArray, dict[Any, Columns]]:
        """Sums over subjects' first states: of each policy's φ, of "borders" and of "features"."""
        first_rows = np.flatnonzero(is_first[chunk.rows])
        features = np.zeros((self._width, len(chunk.arms)))
        if len(first_rows):
            features[:, first_rows] = chunk.basis(chunk.data.states[chunk.rows][first_rows])
        now = [policy.at_states(chunk) for policy in self._policies]
        columns: dict[Any, Columns] = {j: ByArm(each, features) for j, each in enumerate(now)}
        columns["features"] = ByArm(_availability(chunk.data.available, chunk), features)
        columns["borders"] = np.vstack(now) ** 2
        return is_first[None, chunk.rows], columns

    def _bordered(self, chunk: Chunk) -> ByArm:
        """φ, with each policy's probability of the arm taken as one more feature."""
        taken, features = chunk.current
        borders = [(taken * policy.at_states(chunk)).sum(axis=0) for policy in self._policies]
        return ByArm(taken, np.column_stack([features.T, *borders]).T)

    # Which borders to keep

    def grams(self) -> FloatArray:
        """(K, p + J, p + J): each arm's plain Gram matrix, with the borders."""

        def terms(chunk: Chunk) -> tuple[FloatArray, dict[Any, Columns]]:
            current = self._bordered(chunk)
            return current.features, {"gram": current}

        size = self._positions.shape[1]
        return total(self._design, terms)["gram"].T.reshape(self._n_arms, size, size)

    def useful_borders(self, grams: FloatArray) -> BoolArray:
        """(J, K): those with rows on both sides of the switch, which the basis does not span."""
        useful = np.zeros((len(self._policies), self._n_arms), bool)
        for j, arm in np.ndindex(useful.shape):
            own = np.append(np.arange(self._width), self._width + j)
            gram = grams[arm][np.ix_(own, own)]
            n_rows = gram[0, 0]
            n_agreeing = gram[0, -1]
            has_both_sides = min(n_agreeing, n_rows - n_agreeing) >= MIN_PER_SIDE
            useful[j, arm] = has_both_sides and self._width in independent_features(gram)
        return useful

    # Each policy's equation

    def of_policy(self, j: int, borders: BoolArray, sums: Products) -> Sums:
        own = np.append(
            self._positions[:, : self._width], self._positions[borders, self._width + j]
        )
        following = sums[0] + sums[j] if j else sums[0]
        next_borders = sums["next borders"][..., j * self._n_arms + np.flatnonzero(borders)]
        following = np.concatenate([following, next_borders], axis=-1)
        current = sums["current"].take(own, axis=-2).take(own, axis=-1)
        return Sums(current, following.take(own, axis=-2), sums["reward"][..., own])

    def of_fixed_arm(self, arm: int, sums: Products) -> Sums:
        own = self._positions[:, : self._width].ravel()
        current = sums["current"].take(own, axis=-2).take(own, axis=-1)
        following = self.on_fixed_arm(arm, sums["next features"][..., own, :])
        return Sums(current, following, sums["reward"][..., own])

    def of_behaviour(self, sums: Products) -> Sums:
        """The data are on-policy for it, so V(s) needs neither actions nor their propensities."""
        by_arm = self.of_fixed_arm(0, sums)
        current = self.pooled(self.pooled(by_arm.current), axis=-2)
        following = self.pooled(self.pooled(by_arm.following), axis=-2)
        return Sums(current, following, self.pooled(by_arm.reward))

    def on_fixed_arm(self, arm: int, by_availability: FloatArray) -> FloatArray:
        """Sums of features by availability, as those of φ where `arm` is taken if allowed."""
        leading = by_availability.shape[:-1]
        parts = by_availability.reshape(*leading, -1, self._width)
        by_arm = np.zeros((*leading, self._n_arms, self._width))
        by_arm[..., arm, :] = parts[..., 0, :]
        if parts.shape[-2] > 1:
            by_arm[..., self._design.arms.when_unavailable, :] += parts[..., 1, :]
        return by_arm.reshape(*leading, -1)

    def pooled(self, x: FloatArray, axis: int = -1) -> FloatArray:
        """Add up the arms of all actions along an axis. Being unavailable stays apart."""
        parts = np.split(x, self._n_arms, axis)
        n_actions = len(self._design.arms.actions)
        return np.concatenate([np.sum(parts[:n_actions], axis=0), *parts[n_actions:]], axis)


def _availability(available: BoolArray | None, chunk: Chunk) -> FloatArray:
    """(1 or 2, n) indicators of being available, and of not being so."""
    if available is None:
        return np.ones((1, len(chunk.arms)))
    return arm_weights(~available[chunk.rows], 2)
