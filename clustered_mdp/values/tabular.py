"""Exact values and optimal policies of a finite scenario."""

from functools import lru_cache

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.policies import Policy, action_probabilities
from clustered_mdp.scenarios.finite import FiniteScenario


def chain(policy: Policy, scenario: FiniteScenario) -> tuple[Array, Array]:
    return scenario.chain(action_probabilities(policy, scenario.features, scenario.n_actions))


@lru_cache(maxsize=8)
def policy_iteration(scenario: FiniteScenario, gamma: float) -> Policy:
    q, going = scenario.mean_rewards, ~scenario.terminal
    greedy, states = q.argmax(axis=1), np.arange(len(q))
    while True:
        chances = np.eye(scenario.n_actions)[greedy] * going[:, None]
        moves, rewards = scenario.chain(chances)
        values = np.linalg.solve(np.eye(len(moves)) - gamma * moves, rewards)
        offset = 0 if scenario.ends else values.mean()
        q = scenario.mean_rewards + gamma * scenario.transitions @ ((values - offset) * going)
        better = going & (
            q.max(axis=1) > q[states, greedy] + 1e-7 * np.abs(scenario.mean_rewards).max()
        )
        if not better.any():
            return scenario.policy(chances)
        greedy = np.where(better, q.argmax(axis=1), greedy)
