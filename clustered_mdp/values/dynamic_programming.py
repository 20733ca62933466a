"""Dynamic programming on a finite model: a scenario's own tables, or a grid over its state.

Without a horizon, policy iteration gives the optimum. With one, the best action can depend on the
steps that are left, and backward induction gives a rule for each number of them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.scenarios.finite import state_values

# An action is replaced only by one that is better by this share of the largest mean reward.
# Otherwise rounding could make tied actions take turns for ever.
MIN_RELATIVE_GAIN = 1e-7
# Once so small a share of the episodes goes on, the rest of a value is lost in rounding.
NEGLIGIBLE_SHARE = 1e-15
# Past this discount, all values share a constant so large that it would drown their differences.
NEAR_ONE = 1 - 1e-6


@dataclass(frozen=True)
class Value:
    """The long-run average reward, and the discounted return from the initial law.

    Where a scenario ends, `average` is the mean total reward of an episode.
    Standard errors are 0 where the value is exact.
    """

    average: float
    discounted: float
    average_se: float = 0.0
    discounted_se: float = 0.0


class FiniteModel(Protocol):
    """It has S states and K actions. In a grid, each state has several points to act at."""

    @property
    def mean_rewards(self) -> FloatArray:
        """(S, K), or (S, points, K)."""

    def chain(self, probabilities: FloatArray, /) -> tuple[FloatArray, FloatArray]:
        """The (S, S) transitions and (S,) rewards under these probabilities of the actions."""

    def expected(self, values: FloatArray) -> FloatArray:
        """The mean of the next state's value, in the shape of the rewards. An ending has none."""


def policy_iteration(model: FiniteModel, gamma: float, ends: bool) -> tuple[IntArray, FloatArray]:
    """The best actions and their Q-values. For the long run, those leave out a constant."""
    certainly = np.eye(model.mean_rewards.shape[-1])
    actions = model.mean_rewards.argmax(axis=-1)
    while True:
        values = state_values(*model.chain(certainly[actions]), gamma)
        if not ends and gamma > NEAR_ONE:
            values -= values.mean()
        q_values = model.mean_rewards + gamma * model.expected(values)
        better = improved(model, actions, q_values)
        if np.array_equal(better, actions):
            return actions, q_values
        actions = better


def backward_induction(models: Iterable[FiniteModel], gamma: float) -> Iterator[FloatArray]:
    """The optimal Q-values of each step's model. Both go from the last step to the first."""
    values = None
    for model in models:
        q_values = model.mean_rewards
        if values is not None:
            q_values = q_values + gamma * model.expected(values)
        yield q_values
        values = q_values.max(axis=-1).reshape(len(q_values), -1).mean(axis=1)


def value_over(
    initial: FloatArray, chains: Iterable[tuple[FloatArray, FloatArray]], gamma: float
) -> Value:
    """Carry the law of the states through each step's chain, and add up the mean rewards."""
    occupancy = initial
    total = 0.0
    discounted = 0.0
    for time, (transitions, rewards) in enumerate(chains):
        mean_reward = float(occupancy @ rewards)
        total += mean_reward
        discounted += gamma**time * mean_reward
        occupancy = occupancy @ transitions
        if occupancy.sum() < NEGLIGIBLE_SHARE:
            break
    return Value(average=total, discounted=discounted)


def improved(model: FiniteModel, actions: IntArray, q_values: FloatArray) -> IntArray:
    """The actions, with each one replaced if the Q-values show a clearly better one."""
    min_gain = MIN_RELATIVE_GAIN * np.abs(model.mean_rewards).max()
    present = np.take_along_axis(q_values, actions[..., None], axis=-1)[..., 0]
    can_improve = q_values.max(axis=-1) > present + min_gain
    return np.where(can_improve, q_values.argmax(axis=-1), actions)
