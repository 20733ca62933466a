"""Exact values and optimal policies, for one state variable or finitely many states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_states, fraction
from clustered_mdp.common.groups import rows_by_group
from clustered_mdp.data.columns import check_stages
from clustered_mdp.envs.base import scenario_of
from clustered_mdp.policies import Policy, action_probabilities, cluster_size_of
from clustered_mdp.scenarios.finite import FiniteScenario
from clustered_mdp.scenarios.world import World, named_policy
from clustered_mdp.values import tabular
from clustered_mdp.values.grid import POINTS_PER_CELL, Grid, NoExactSolution, discretise
from clustered_mdp.values.value import Value

# Discounting by 1 − ε gives the long-run average to O(ε). Unlike the stationary equations it
# also holds where the chain has several recurrent classes.
LONG_RUN = 1 - 1e-8


@dataclass(frozen=True, eq=False)
class OptimalPolicy:
    """Greedy in the optimal Q-function, which is interpolated between grid points."""

    points: Array
    table: Array

    def q_values(self, states: Any) -> Array:
        """(N, 1) -> (N, n_actions)."""
        x = as_states(states, 1)[:, 0]
        return np.column_stack([np.interp(x, self.points, q) for q in self.table.T])

    def predict(self, states: Any) -> Array:
        return self.q_values(states).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class ByStage:
    """A policy for each stage, which is the last state variable."""

    policies: Sequence[Any]

    def q_values(self, states: Any) -> Array:
        states = as_states(states)
        check_stages(states, len(self.policies))
        pieces = rows_by_group(states[:, -1].astype(int))
        found = np.vstack([self.policies[t - 1].q_values(states[rows, :-1]) for t, rows in pieces])
        return found[np.argsort(np.argsort(states[:, -1], kind="stable"))]

    def predict(self, states: Any) -> Array:
        return self.q_values(states).argmax(axis=1)


def _chain(grid: Grid, probabilities: Array) -> tuple[Array, Array]:
    """The (C, C) moves and (C,) rewards of the cells under a policy."""
    cells = len(grid.initial)
    weights = probabilities.reshape(cells, 1, -1) / POINTS_PER_CELL
    moves = weights @ grid.moves.reshape(cells, -1, cells)
    return moves[:, 0], (weights @ grid.rewards.reshape(cells, -1, 1))[:, 0, 0]


def _state_values(moves: Array, rewards: Array, gamma: float) -> Array:
    """V = (I − γP)⁻¹ r."""
    return np.linalg.solve(np.eye(len(rewards)) - gamma * moves, rewards)


@lru_cache(maxsize=64)
def _policy_iteration(scenario: World, gamma: float) -> OptimalPolicy:
    grid = discretise(scenario)
    q = grid.rewards
    for _ in range(50):
        greedy = q.argmax(axis=-1)
        values = _state_values(*_chain(grid, np.eye(scenario.n_actions)[greedy]), gamma)
        offset = values.mean() if gamma == LONG_RUN and not scenario.ends else 0
        q = grid.rewards + gamma * grid.moves @ (values - offset)
        if np.array_equal(q.argmax(axis=-1), greedy):
            break
    return OptimalPolicy(grid.points[:, 0], q.reshape(-1, scenario.n_actions))


@lru_cache(maxsize=64)
def _backward_induction(scenario: World, gamma: float) -> ByStage:
    policies, values = [], np.zeros(len(discretise(scenario).initial))
    for stage in range(scenario.stages or 0, 0, -1):
        grid = discretise(scenario, stage)
        q = grid.rewards + gamma * grid.moves @ values
        policies.append(OptimalPolicy(grid.points[:, 0], q.reshape(-1, scenario.n_actions)))
        values = q.max(axis=-1).mean(axis=1)
    return ByStage(policies[::-1])


def optimal_policy(env: Any, gamma: float | None = None) -> Policy:
    """The policy with the best `.average` value or, given `gamma`, discounted return.

    It has `predict` and, unless the scenario is finite, `q_values`.
    `env` may also be a `Scenario` or a scenario's name.
    """
    scenario = scenario_of(env)
    discount = 1.0 if gamma is None else fraction("gamma", gamma, allow_one=scenario.ends)
    if isinstance(scenario, FiniteScenario):
        return tabular.policy_iteration(scenario, min(discount, LONG_RUN))
    if scenario.stages:
        return _backward_induction(scenario, discount)
    return _policy_iteration(scenario, min(discount, LONG_RUN))


def _staged_value(policy: Policy, scenario: World, gamma: float) -> Value:
    reached, totals = discretise(scenario).initial, np.zeros(2)
    for time in range(scenario.stages or 0):
        grid = discretise(scenario, time + 1)
        states = np.column_stack([grid.points, np.full(len(grid.points), time + 1)])
        moves, rewards = _chain(grid, action_probabilities(policy, states, scenario.n_actions))
        totals += np.array([1, gamma**time]) * (reached @ rewards)
        reached = reached @ moves
    return Value(*totals.tolist())


def exact_value(policy: Policy, env: Any, gamma: float = 0.9) -> Value:
    """A policy's `.average` and `.discounted` value. None is the uniformly random policy."""
    scenario = scenario_of(env)
    fraction("gamma", gamma, allow_one=scenario.ends)
    policy = named_policy(policy, scenario)
    if cluster_size_of(policy) > 1:
        raise NoExactSolution("the policy looks at a whole cluster")
    if scenario.stages:
        return _staged_value(policy, scenario, gamma)
    if isinstance(scenario, FiniteScenario):
        initial, chain = scenario.initial, tabular.chain(policy, scenario)
    else:
        grid = discretise(scenario)
        initial = grid.initial
        chain = _chain(grid, action_probabilities(policy, grid.points, scenario.n_actions))
    total, discounted = (
        initial @ _state_values(*chain, g) for g in (LONG_RUN, min(gamma, LONG_RUN))
    )
    return Value(float(total * (1 if scenario.ends else 1 - LONG_RUN)), float(discounted))
