"""The optimal policy of a finite scenario, by policy iteration on its tables."""

from functools import lru_cache

import numpy as np

from clustered_mdp.policies import Predictor
from clustered_mdp.scenarios.finite import FiniteScenario, state_values

# An action is replaced only by one that is better by this share of the largest mean reward.
# Otherwise rounding could make tied actions take turns for ever.
MIN_RELATIVE_GAIN = 1e-7


@lru_cache(maxsize=8)
def policy_iteration(scenario: FiniteScenario, gamma: float) -> Predictor:
    """The policy with the best discounted return from every state, for `gamma` below 1."""
    terminal = scenario.terminal
    states = np.arange(len(terminal))
    min_gain = MIN_RELATIVE_GAIN * np.abs(scenario.mean_rewards).max()
    actions = scenario.mean_rewards.argmax(axis=1)
    while True:
        probabilities = np.eye(scenario.n_actions)[actions]
        probabilities[terminal] = 0
        transitions, rewards = scenario.chain(probabilities)
        values = state_values(transitions, rewards, gamma)
        if not scenario.ends:
            # A constant changes no choice, and near γ = 1 it would drown the differences.
            values -= values.mean()
        values[terminal] = 0

        q_values = scenario.mean_rewards + gamma * scenario.transitions @ values
        can_improve = q_values.max(axis=1) > q_values[states, actions] + min_gain
        can_improve[terminal] = False
        if not can_improve.any():
            return scenario.policy(probabilities)
        actions = np.where(can_improve, q_values.argmax(axis=1), actions)
