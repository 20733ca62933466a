"""The best policy of the observed state, where traits that no one observes move that state.

Estimand: among the policies that see only the current state, the one with the best value. The state
is not Markov here, so Bellman's equation does not give that policy.

Equation: policy iteration by simulation. From the states that the current policy reaches, each
action is tried once and the policy is followed afterwards. Regressing those returns on the state
averages them over the traits of the subjects who get there. The policy then moves towards the
action that did best.

Assumptions: episodes never end, and an action's effect fades within the length of a rollout. The
search finds a policy that no single change improves, which need not be the best of all.
"""

from copy import deepcopy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.policies import PolicyLike, action_probabilities, sample_actions
from clustered_mdp.scenarios.cohort import Cohort
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.values.reference import Lookahead

# These sizes trade the policy's quality against time. A test holds it to the best of a range of
# threshold policies.
N_STATES = 4000  # at which the actions are compared, in each round
N_ROUNDS = 8
ROLLOUT_STEPS = 50
BURN_IN_STEPS = 50  # before states are sampled for the long-run average
# The discounted return weights time t by γᵗ. States are sampled when γᵗ has fallen to each of these
# numbers, which are the midpoints of three parts of equal weight.
DISCOUNT_QUANTILES = (0.83, 0.5, 0.17)
TINY_GAMMA = 1e-9  # stands in for 0, which has no logarithm
RIDGE_PENALTY = 1  # steadies the nearly collinear features, and is small beside N_STATES


@lru_cache(maxsize=8)
def best_observed_policy(scenario: Scenario, gamma: float | None) -> Lookahead:
    """The best policy found for the discounted return or, with no `gamma`, the long-run average."""
    times = _sampling_times(gamma)
    discount = 1 if gamma is None else gamma
    policy: Lookahead | None = None  # the first round acts at random
    for round_number in range(N_ROUNDS):
        states, advantages = _advantages(policy, scenario, discount, times, seed=round_number)
        if policy is None:
            policy = Lookahead.myopic(scenario, states)
        correction = _fit_correction(policy, states, advantages)
        # Shorter and shorter steps average the noise away, and cannot cycle.
        step = correction * 2 / (round_number + 2)
        policy = replace(policy, weights=policy.weights + step)
    assert policy is not None
    return policy


def _sampling_times(gamma: float | None) -> list[int]:
    """The times, in increasing order, whose states stand for those that the value depends on."""
    if gamma is None:
        return [BURN_IN_STEPS]
    times = np.log(DISCOUNT_QUANTILES) // np.log(max(gamma, TINY_GAMMA))
    return times.astype(int).tolist()


def _advantages(
    policy: PolicyLike, scenario: Scenario, gamma: float, times: list[int], seed: int
) -> tuple[FloatArray, FloatArray]:
    """The (N, d) states that the policy reaches at these times, and the (K, N) advantages there.

    An advantage is an action's simulated return less the mean return of all the actions.
    """
    n_subjects = N_STATES // len(times)
    cohort = scenario.start(np.ones(n_subjects, int), np.random.default_rng(seed))
    actions = range(scenario.n_actions)
    states = []
    returns_by_time = []
    for time in times:
        while cohort.time < time:
            _follow(policy, cohort)
        states.append(cohort.states)
        returns_by_time.append([_rollout(policy, cohort, action, gamma) for action in actions])
    returns = np.hstack(returns_by_time)
    return np.vstack(states), returns - returns.mean(axis=0)


def _rollout(policy: PolicyLike, cohort: Cohort, action: int, gamma: float) -> FloatArray:
    """The (N,) discounted returns of taking `action` and then following the policy.

    It runs on a copy of the cohort and of its generator, so every action meets the same noise.
    """
    cohort = deepcopy(cohort)
    returns = cohort.step(np.full(len(cohort.states), action), noise_free_rewards=True)
    for delay in range(1, ROLLOUT_STEPS):
        returns += gamma**delay * _follow(policy, cohort)
    return returns


def _follow(policy: PolicyLike, cohort: Cohort) -> FloatArray:
    """Take one step under the policy, and return the (N,) rewards without their noise."""
    probabilities = action_probabilities(policy, cohort.states, cohort.scenario.n_actions)
    return cohort.step(sample_actions(probabilities, cohort.rng), noise_free_rewards=True)


def _fit_correction(policy: Lookahead, states: FloatArray, advantages: FloatArray) -> FloatArray:
    """The (K, p) change of weights that best closes the gap to the simulated advantages."""
    q_values = policy.q_values(states).T
    gaps = advantages - q_values + q_values.mean(axis=0)
    features = policy.features(states)
    gram = features @ features.T + RIDGE_PENALTY * np.eye(len(features))
    return np.linalg.solve(gram, features @ gaps.T).T
