"""Exact values and optimal policies, for one state variable or finitely many states.

Estimand: one subject's long-run average reward, and their discounted return from the initial law.
Where episodes end, the total reward takes the place of the average.

Equation: a policy makes the states a Markov chain with transitions P and mean rewards r, whose
values are V = (I − γP)⁻¹ r. Optimal policies come from policy iteration or, with stages, from
backward induction. Where a finite scenario's episodes have a horizon, `tabular` stops there.

Assumptions: the observed state is Markov, and the policy acts on each subject alone. A continuous
state is rounded to the cells of `grid`, which is the only approximation that matters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from clustered_mdp.adapters import cluster_size_of
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.checks import as_states, fraction
from clustered_mdp.common.groups import rows_by_group
from clustered_mdp.data.columns import check_stages
from clustered_mdp.envs.base import Environment, scenario_of
from clustered_mdp.policies import (
    Policy,
    PolicyLike,
    action_probabilities,
    with_steady_answers,
)
from clustered_mdp.scenarios.finite import FiniteScenario, state_values
from clustered_mdp.scenarios.world import World, named_policy
from clustered_mdp.values import tabular
from clustered_mdp.values.grid import NoExactSolution, discretise
from clustered_mdp.values.value import Value

# Discounting by 1 − ε gives the long-run average to O(ε). Unlike the stationary equations it
# also holds where the chain has several recurrent classes. It magnifies an error in a row's sum by
# 1/ε, so each `chain` normalises its rows.
LONG_RUN = 1 - 1e-8
# Policy iteration settles in a few rounds. The limit stops it if rounding makes tied actions cycle.
MAX_POLICY_ITERATIONS = 50
# From a policy that draws its own actions, in all. A mean probability then errs by about 0.001.
ACTIONS_DRAWN = 250_000


class HasQValues(Protocol):
    def q_values(self, states: FloatArray) -> FloatArray:
        """The (N, K) value of each action in (N, d) states."""


@dataclass(frozen=True, eq=False)
class OptimalPolicy:
    """The policy that is greedy in the optimal Q-function, interpolated between grid points."""

    points: FloatArray  # (points,) in increasing order
    table: FloatArray  # (points, K) the Q-values there

    def q_values(self, states: ArrayLike) -> FloatArray:
        """The (N, K) value of each action in (N, 1) states."""
        positions = as_states(states, 1)[:, 0]
        columns = [np.interp(positions, self.points, q_of_action) for q_of_action in self.table.T]
        return np.column_stack(columns)

    def predict(self, states: ArrayLike) -> IntArray:
        """The (N,) best actions."""
        return self.q_values(states).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class ByStage:
    """A policy for each stage. The stage counts from 1, and is the last state variable."""

    policies: Sequence[HasQValues]

    def q_values(self, states: ArrayLike) -> FloatArray:
        """The (N, K) value of each action in (N, d + 1) states."""
        states = as_states(states)
        check_stages(states, len(self.policies))
        stages = states[:, -1].astype(int)
        pieces = [
            self.policies[stage - 1].q_values(states[rows, :-1])
            for stage, rows in rows_by_group(stages)
        ]
        in_stage_order = np.vstack(pieces)
        q_values = np.empty_like(in_stage_order)
        q_values[np.argsort(stages, kind="stable")] = in_stage_order
        return q_values

    def predict(self, states: ArrayLike) -> IntArray:
        """The (N,) best actions."""
        return self.q_values(states).argmax(axis=1)


def optimal_policy(env: Environment | World | str, gamma: float | None = None) -> Policy:
    """The policy with the best `.average` value or, given `gamma`, discounted return.

    It has `predict` and, unless the scenario is finite, `q_values`.
    `env` may also be a `Scenario` or a scenario's name.
    """
    scenario = scenario_of(env)
    discount = 1.0 if gamma is None else fraction("gamma", gamma, allow_one=scenario.ends)
    if scenario.stages:
        return _backward_induction(scenario, scenario.stages, discount)
    discount = min(discount, LONG_RUN)
    if isinstance(scenario, FiniteScenario):
        return tabular.best_policy(scenario, discount)
    return _policy_iteration(scenario, discount)


def exact_value(
    policy: PolicyLike | str, env: Environment | World | str, gamma: float = 0.9
) -> Value:
    """A policy's `.average` and `.discounted` value. None is the uniformly random policy."""
    scenario = scenario_of(env)
    fraction("gamma", gamma, allow_one=scenario.ends)
    policy = named_policy(policy, scenario)
    if cluster_size_of(policy) > 1:
        raise NoExactSolution("the policy looks at a whole cluster")
    if scenario.stages:
        return _value_over_stages(policy, scenario, scenario.stages, gamma)

    if isinstance(scenario, FiniteScenario):
        initial = scenario.initial
        probabilities = _probabilities(policy, scenario.features, scenario.n_actions)
        if scenario.episode_limit:
            return tabular.value_within(scenario, probabilities, gamma, scenario.episode_limit)
        transitions, rewards = scenario.chain(probabilities)
    else:
        grid = discretise(scenario)
        initial = grid.initial
        probabilities = _probabilities(policy, grid.points, scenario.n_actions)
        transitions, rewards = grid.chain(probabilities)

    total = initial @ state_values(transitions, rewards, LONG_RUN)
    average = total if scenario.ends else total * (1 - LONG_RUN)
    discounted = initial @ state_values(transitions, rewards, min(gamma, LONG_RUN))
    return Value(average=float(average), discounted=float(discounted))


def _probabilities(policy: PolicyLike, states: FloatArray, n_actions: int) -> FloatArray:
    n_draws = math.ceil(ACTIONS_DRAWN / len(states))
    steady = with_steady_answers(policy, states, n_actions, n_draws)
    return action_probabilities(steady, states, n_actions)


def _value_over_stages(policy: PolicyLike, scenario: World, n_stages: int, gamma: float) -> Value:
    """Carry the distribution of the states forward, and add up each stage's mean reward."""
    occupancy = discretise(scenario).initial
    total = 0.0
    discounted = 0.0
    for stage in range(1, n_stages + 1):
        grid = discretise(scenario, stage)
        observed = np.column_stack([grid.points, np.full(len(grid.points), stage)])
        probabilities = _probabilities(policy, observed, scenario.n_actions)
        transitions, rewards = grid.chain(probabilities)
        mean_reward = float(occupancy @ rewards)
        total += mean_reward
        discounted += float(gamma ** (stage - 1)) * mean_reward
        occupancy = occupancy @ transitions
    return Value(average=total, discounted=discounted)


@lru_cache(maxsize=64)
def _policy_iteration(scenario: World, gamma: float) -> OptimalPolicy:
    """The optimal policy on the grid, starting from the one that takes the best reward."""
    grid = discretise(scenario)
    q_values = grid.rewards
    for _ in range(MAX_POLICY_ITERATIONS):
        greedy = q_values.argmax(axis=-1)
        transitions, rewards = grid.chain(np.eye(scenario.n_actions)[greedy])
        values = state_values(transitions, rewards, gamma)
        if gamma == LONG_RUN and not scenario.ends:
            # All values share a huge constant, which would drown the differences between actions.
            values = values - values.mean()
        q_values = grid.rewards + gamma * grid.transitions @ values
        if np.array_equal(q_values.argmax(axis=-1), greedy):
            break
    return OptimalPolicy(grid.points[:, 0], q_values.reshape(-1, scenario.n_actions))


@lru_cache(maxsize=64)
def _backward_induction(scenario: World, n_stages: int, gamma: float) -> ByStage:
    """The optimal policy of each stage, from the last to the first."""
    policies: list[OptimalPolicy] = []
    next_values = np.zeros_like(discretise(scenario).initial)
    for stage in range(n_stages, 0, -1):
        grid = discretise(scenario, stage)
        q_values = grid.rewards + gamma * grid.transitions @ next_values
        table = q_values.reshape(-1, scenario.n_actions)
        policies.insert(0, OptimalPolicy(grid.points[:, 0], table))
        next_values = q_values.max(axis=-1).mean(axis=1)
    return ByStage(policies)
