"""The best policy of the observed state, where traits that no one observes move that state.

The state is then not Markov, and Bellman's equation does not give that policy. This is policy
iteration by simulation: an action's worth in a state is averaged over the subjects who reach it.
"""

from copy import deepcopy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.policies import Policy, action_probabilities, sample_actions
from clustered_mdp.scenarios.cohort import Cohort
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.values.reference import Lookahead

N_SUBJECTS, N_ROUNDS, LONGEST = 4000, 8, 50


def _act(policy: Policy, cohort: Cohort) -> Array:
    chances = action_probabilities(policy, cohort.states, cohort.scenario.n_actions)
    return cohort.step(sample_actions(chances, cohort.rng), noise_free_rewards=True)


def _returns(policy: Policy, cohort: Cohort, action: int, gamma: float) -> Array:
    """Of taking `action` and then following the policy. Every action meets the same noise."""
    cohort = deepcopy(cohort)
    total = cohort.step(np.full(len(cohort.states), action), noise_free_rewards=True)
    for t in range(1, LONGEST):
        total += gamma**t * _act(policy, cohort)
    return total


def _advantages(
    policy: Policy, scenario: Scenario, gamma: float, times: Array, seed: int
) -> tuple[Array, Array]:
    """(N, d) states that the policy reaches at these times, and each action's (K, N) advantage."""
    cohort = Cohort(scenario, np.ones(N_SUBJECTS // len(times), int), np.random.default_rng(seed))
    states, returns = [], []
    for time in times:
        while cohort.time < time:
            _act(policy, cohort)
        states.append(cohort.states)
        returns.append([_returns(policy, cohort, a, gamma) for a in range(scenario.n_actions)])
    worth = np.hstack(returns)
    return np.vstack(states), worth - worth.mean(axis=0)


@lru_cache(maxsize=8)
def best_observed_policy(scenario: Scenario, gamma: float | None) -> Policy:
    """For the discounted return or, with no `gamma`, the long-run average."""
    times = np.array([LONGEST])
    if gamma is not None:  # quantiles of the discounted time
        times = np.log([0.83, 0.5, 0.17]) // np.log(max(gamma, 1e-9))
    policy = None
    for number in range(N_ROUNDS):
        states, worth = _advantages(policy, scenario, 1 if gamma is None else gamma, times, number)
        policy = policy or Lookahead.around(scenario, states)
        features, myopic = policy.features(states), policy.q_values(states).T
        gram = features @ features.T + np.eye(len(features))
        step = np.linalg.solve(gram, features @ (worth - myopic + myopic.mean(axis=0)).T).T
        # Shorter and shorter steps average the noise away, and cannot cycle.
        policy = replace(policy, weights=policy.weights + step * 2 / (number + 2))
    return policy
