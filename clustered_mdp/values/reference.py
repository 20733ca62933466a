"""A near-optimal policy from the true model, for scenarios that no grid can solve."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.polynomials import all_terms, monomials, standardisation
from clustered_mdp.policies import Policy, action_probabilities, sample_actions
from clustered_mdp.scenarios.cohort import Cohort
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.values.exact import ByStage

N_WAVES, N_DRAWS = 100, 8


@dataclass(frozen=True, eq=False)
class Lookahead:
    """Q(s, a) = r(s, a) + w_aᵀf(s): the true mean reward, and a fitted value of what follows."""

    scenario: Scenario
    center: Array
    scale: Array
    waves: Array
    weights: Array

    @staticmethod
    def around(scenario: Scenario, states: Array) -> "Lookahead":
        """The myopic policy, with features for states like these."""
        rng, dim = np.random.default_rng(2), states.shape[1]
        rates = rng.standard_normal((N_WAVES, dim)) * rng.uniform(0.5, 2, (N_WAVES, 1)) / dim**0.5
        waves = np.column_stack([rng.uniform(0, 2 * np.pi, N_WAVES), rates])
        policy = Lookahead(scenario, *standardisation(states)[:2], waves, np.empty(0))
        return replace(
            policy, weights=np.zeros((scenario.n_actions, len(policy.features(states[:1]))))
        )

    def features(self, states: Array) -> Array:
        """(p, N): a low polynomial for the trend, and random cosines for the rest."""
        z = np.clip((states - self.center) / self.scale, -5, 5).T
        trend = monomials(z, all_terms(range(len(z)), 2 if len(z) <= 20 else 1))
        phases = (self.waves[:, 1:] @ z + self.waves[:, :1]).astype(np.float32)
        return np.vstack([trend, np.cos(phases)])

    def q_values(self, states: Array) -> Array:
        actions = range(self.scenario.n_actions)
        rewards = [np.ravel(self.scenario.reward(states, np.full(len(states), a))) for a in actions]
        return (rewards + self.weights @ self.features(states)).T

    def predict(self, states: Array) -> Array:
        return self.q_values(states).argmax(axis=1)


def _visit(scenario: Scenario, policy: Policy, rng: np.random.Generator) -> list[Array]:
    """The states at each time."""
    steps = scenario.stages or 20
    cohort, visited = Cohort(scenario, np.ones(1000 if scenario.stages else 150, int), rng), []
    for _ in range(steps):
        visited.append(cohort.states)
        choices = action_probabilities(policy, cohort.observed, scenario.n_actions)
        cohort.step(sample_actions(choices, rng))
    return visited


def _successors(scenario: Scenario, states: Array, action: int) -> Array:
    """N_DRAWS next states of each state. Every action meets the same noise."""
    repeated = states.repeat(N_DRAWS, axis=0)
    cohort = Cohort(scenario, np.ones(len(repeated), int), np.random.default_rng(1))
    cohort.states = repeated
    cohort.step(np.full(len(repeated), action))
    return cohort.states


def _value_iteration(
    scenario: Scenario, states: Array, gamma: float, then: Lookahead | None = None
) -> Lookahead:
    """To its fixed point or, given the policy that comes `then`, one step back from that."""
    policy, actions = Lookahead.around(scenario, states), range(scenario.n_actions)
    count, weights, features = len(states), (then or policy).weights, policy.features(states)
    project = np.linalg.solve(features @ features.T + 0.1 * np.eye(len(features)), features)
    following = np.vstack([_successors(scenario, states, a) for a in actions])
    myopic = replace(then or policy, weights=0 * weights)
    next_rewards, next_features = myopic.q_values(following).T, myopic.features(following)
    goes_on = 1 - np.ravel(scenario.terminal(following)) if scenario.terminal else 1
    for _ in range(1 if then else 60):
        values = (next_rewards + weights @ next_features).max(axis=0) * goes_on
        expected = values.reshape(-1, count, N_DRAWS).mean(axis=2)
        expected -= 0 if scenario.terminal else expected.mean()  # a constant then moves no policy
        weights = gamma * expected @ project.T
    return replace(policy, weights=weights)


def _solved(scenario: Scenario, visits: list[list[Array]], gamma: float) -> Policy:
    if not scenario.stages:
        return _value_iteration(scenario, np.vstack([np.vstack(each) for each in visits]), gamma)
    *earlier, last = map(np.vstack, zip(*visits, strict=True))
    policies = [Lookahead.around(scenario.at(scenario.stages), last)]
    for stage, states in reversed(list(enumerate(earlier, 1))):
        policies.append(_value_iteration(scenario.at(stage), states, gamma, policies[-1]))
    return ByStage(policies[::-1])


@lru_cache(maxsize=8)
def reference_policy(scenario: Scenario, gamma: float) -> Policy:
    """Fitted value iteration on the states that random actions, then its own, lead to."""
    rng = np.random.default_rng(0)
    visits = [_visit(scenario, None, rng)]
    visits.append(_visit(scenario, _solved(scenario, visits, gamma), rng))
    return _solved(scenario, visits, gamma)
