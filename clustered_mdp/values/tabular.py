"""The optimal policy of a finite scenario, and its values where episodes have a horizon.

Without a horizon, policy iteration on the tables gives the optimum. With one, the best action can
depend on the steps that are left, which no policy sees. Backward induction then gives a rule for
each number of steps left, and the best of those rules, kept throughout, stands for the optimum.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.policies import Predictor
from clustered_mdp.scenarios.finite import FiniteScenario, state_values
from clustered_mdp.values.value import Value

# An action is replaced only by one that is better by this share of the largest mean reward.
# Otherwise rounding could make tied actions take turns for ever.
MIN_RELATIVE_GAIN = 1e-7
# Once so small a share of the episodes goes on, the rest of a value is lost in rounding.
NEGLIGIBLE_SHARE = 1e-15
# A policy that comes this near the bound on all policies, as a share of the largest mean reward,
# is taken for the best. It allows for the gains that policy iteration leaves in each step.
NEAR_THE_BOUND = 1e-5


@lru_cache(maxsize=8)
def best_policy(scenario: FiniteScenario, gamma: float) -> Predictor:
    """The policy with the best discounted return, for `gamma` below 1."""
    actions = _policy_iteration(scenario, gamma)
    if scenario.episode_limit:
        actions = _best_within(scenario, actions, gamma, scenario.episode_limit)
    return scenario.policy(_as_probabilities(scenario, actions))


def value_within(
    scenario: FiniteScenario, probabilities: FloatArray, gamma: float, horizon: int
) -> Value:
    """The total and the discounted reward of (S, K) action probabilities in `horizon` steps."""
    transitions, rewards = scenario.chain(probabilities)
    occupancy = scenario.initial
    total = 0.0
    discounted = 0.0
    for time in range(horizon):
        mean_reward = float(occupancy @ rewards)
        total += mean_reward
        discounted += gamma**time * mean_reward
        occupancy = occupancy @ transitions
        if occupancy.sum() < NEGLIGIBLE_SHARE:
            break
    return Value(average=total, discounted=discounted)


def _policy_iteration(scenario: FiniteScenario, gamma: float) -> IntArray:
    """(S,) the actions with the best discounted return from every state, with no horizon."""
    terminal = scenario.terminal
    actions = scenario.mean_rewards.argmax(axis=1)
    while True:
        transitions, rewards = scenario.chain(_as_probabilities(scenario, actions))
        values = state_values(transitions, rewards, gamma)
        if not scenario.ends:
            # A constant changes no choice, and near γ = 1 it would drown the differences.
            values -= values.mean()
        values[terminal] = 0

        q_values = scenario.mean_rewards + gamma * scenario.transitions @ values
        improved = _improved(scenario, actions, q_values)
        if np.array_equal(improved, actions):
            return actions
        actions = improved


def _best_within(
    scenario: FiniteScenario, unhurried: IntArray, gamma: float, horizon: int
) -> IntArray:
    """(S,) the best actions to keep for `horizon` steps, given the best with no horizon."""

    def discounted_return(actions: IntArray) -> float:
        probabilities = _as_probabilities(scenario, actions)
        return value_within(scenario, probabilities, gamma, horizon).discounted

    rules, bound = _backward_induction(scenario, unhurried, gamma, horizon)
    shortfall = bound - discounted_return(unhurried)
    if shortfall <= NEAR_THE_BOUND * np.abs(scenario.mean_rewards).max():
        return unhurried
    return max([unhurried, *np.unique(rules, axis=0)], key=discounted_return)


def _backward_induction(
    scenario: FiniteScenario, preferred: IntArray, gamma: float, horizon: int
) -> tuple[list[IntArray], float]:
    """The best (S,) actions for each number of steps left, and the return of following them all.

    Ties go to the `preferred` actions.
    """
    n_states = len(scenario.terminal)
    # Most next states are impossible in a large table, and each step reads all of it.
    transitions = sparse.csr_array(scenario.transitions.reshape(-1, n_states))
    values = np.zeros(n_states)
    rules = []
    for _ in range(horizon):
        q_values = scenario.mean_rewards + gamma * (transitions @ values).reshape(n_states, -1)
        rules.append(_improved(scenario, preferred, q_values))
        earlier_values = np.where(scenario.terminal, 0, q_values.max(axis=1))
        if np.array_equal(earlier_values, values):  # More steps would change nothing.
            break
        values = earlier_values
    return rules, float(scenario.initial @ values)


def _improved(scenario: FiniteScenario, actions: IntArray, q_values: FloatArray) -> IntArray:
    """The (S,) actions, with each one replaced if (S, K) `q_values` show a clearly better one."""
    min_gain = MIN_RELATIVE_GAIN * np.abs(scenario.mean_rewards).max()
    present = q_values[np.arange(len(actions)), actions]
    can_improve = q_values.max(axis=1) > present + min_gain
    can_improve[scenario.terminal] = False
    return np.where(can_improve, q_values.argmax(axis=1), actions)


def _as_probabilities(scenario: FiniteScenario, actions: IntArray) -> FloatArray:
    """(S, K) certainty of these actions. A terminal state has none."""
    probabilities = np.eye(scenario.n_actions)[actions]
    probabilities[scenario.terminal] = 0
    return probabilities
