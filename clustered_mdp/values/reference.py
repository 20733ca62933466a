"""A near-optimal policy from the true model, for scenarios that no grid can solve.

Estimand: the optimal Q-function, Q(s, a) = r(s, a) + γ E[max Q(S′, ·) | s, a].

Equation: fitted value iteration. The mean reward r is known. The second term is approximated by
w_aᵀf(s), where f holds a low polynomial and random Fourier features. Each round simulates that
term at a sample of states, and fits w_a to it by ridge regression.

Assumptions: the observed state is Markov, and the second term is smooth in it. The result is not
exactly optimal, so a regret against it can fall slightly below zero.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.polynomials import Term, all_terms, monomials, standardisation
from clustered_mdp.policies import PolicyLike, Predictor, action_probabilities, sample_actions
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.values.exact import ByStage

# These sizes trade the policy's quality against time. A test bounds its regret in a scenario whose
# optimum is known.
N_WAVES = 100  # random cosines among the features
N_SUCCESSORS = 8  # simulated next states of each state and action
N_ITERATIONS = 60
N_SUBJECTS = 150  # whose states are sampled,
N_STEPS = 20  # at each of this many times
N_SUBJECTS_WITH_STAGES = 1000  # more, because each stage is fitted on its own states alone

# A wave's frequency is scaled by a number from this range, to mix smooth and wiggly features.
FREQUENCY_SCALES = (0.5, 2)
# Standardised states are clipped here, so that the polynomial cannot explode in the tails.
MAX_STANDARD_DEVIATIONS = 5
# With more state variables the polynomial is linear, because a quadratic has too many terms.
MAX_VARIABLES_FOR_QUADRATIC = 20
# The cosines are nearly collinear. This penalty steadies them, and is small beside the sample.
RIDGE_PENALTY = 0.1

# The seeds are fixed, so that a scenario always has the same reference policy.
VISITS_SEED = 0
SUCCESSORS_SEED = 1
WAVES_SEED = 2

Visits: TypeAlias = list[FloatArray]
"""The (N, d) states of some subjects at each time."""


@dataclass(frozen=True, eq=False)
class Lookahead:
    """Greedy in Q(s, a) = r(s, a) + w_aᵀf(s): the true mean reward, and a fitted future value."""

    scenario: Scenario
    center: FloatArray  # (d,)
    scale: FloatArray  # (d,)
    waves: FloatArray  # (N_WAVES, 1 + d) each cosine's phase, and then its frequencies
    weights: FloatArray  # (K, p)

    @staticmethod
    def myopic(scenario: Scenario, states: FloatArray) -> "Lookahead":
        """The policy with weights of zero, whose features are scaled to states like these."""
        rng = np.random.default_rng(WAVES_SEED)
        state_dim = states.shape[1]
        directions = rng.standard_normal((N_WAVES, state_dim))
        scales = rng.uniform(*FREQUENCY_SCALES, size=(N_WAVES, 1))
        frequencies = directions * scales / state_dim**0.5
        phases = rng.uniform(0, 2 * np.pi, N_WAVES)

        center, scale, _ = standardisation(states)
        n_features = len(_polynomial_terms(state_dim)) + N_WAVES
        return Lookahead(
            scenario=scenario,
            center=center,
            scale=scale,
            waves=np.column_stack([phases, frequencies]),
            weights=np.zeros((scenario.n_actions, n_features)),
        )

    def features(self, states: FloatArray) -> FloatArray:
        """(p, N): a low polynomial for the broad shape, and random cosines for the rest."""
        standardised = (states - self.center) / self.scale
        z = np.clip(standardised, -MAX_STANDARD_DEVIATIONS, MAX_STANDARD_DEVIATIONS).T
        polynomial = monomials(z, _polynomial_terms(state_dim=len(z)))
        phases = self.waves[:, :1]
        frequencies = self.waves[:, 1:]
        angles = (frequencies @ z + phases).astype(np.float32)  # cosines are faster so
        return np.vstack([polynomial, np.cos(angles)])

    def mean_rewards(self, states: FloatArray) -> FloatArray:
        """(K, N) the true mean reward of each action."""
        states = states[:, : self.scenario.state_dim]  # any doses and stage come after these
        by_action = []
        for action in range(self.scenario.n_actions):
            actions = np.full(len(states), action)
            by_action.append(np.ravel(self.scenario.reward(states, actions)))
        return np.array(by_action)

    def q_values(self, states: FloatArray) -> FloatArray:
        """The (N, K) value of each action in (N, d) states."""
        return (self.mean_rewards(states) + self.weights @ self.features(states)).T

    def predict(self, states: FloatArray) -> IntArray:
        """The (N,) best actions."""
        return self.q_values(states).argmax(axis=1)


def _polynomial_terms(state_dim: int) -> list[Term]:
    degree = 2 if state_dim <= MAX_VARIABLES_FOR_QUADRATIC else 1
    return all_terms(range(state_dim), degree)


@lru_cache(maxsize=8)
def reference_policy(scenario: Scenario, gamma: float) -> Predictor:
    """The greedy policy of fitted value iteration.

    A first fit uses the states that random actions lead to. The final fit adds the states that the
    first policy leads to, since a good policy may go where random actions seldom do.
    """
    rng = np.random.default_rng(VISITS_SEED)
    random_visits = _visit(scenario, None, rng)
    first_policy = _solve(scenario, [random_visits], gamma)
    greedy_visits = _visit(scenario, first_policy, rng)
    return _solve(scenario, [random_visits, greedy_visits], gamma)


def _visit(scenario: Scenario, policy: PolicyLike, rng: np.random.Generator) -> Visits:
    """Run independent subjects under the policy, and return their states at each time."""
    n_subjects = N_SUBJECTS_WITH_STAGES if scenario.stages else N_SUBJECTS
    cohort = scenario.start(np.ones(n_subjects, int), rng)
    visits = []
    for _ in range(scenario.stages or N_STEPS):
        visits.append(cohort.states)
        probabilities = action_probabilities(policy, cohort.observed, scenario.n_actions)
        cohort.step(sample_actions(probabilities, rng))
    return visits


def _solve(scenario: Scenario, runs: list[Visits], gamma: float) -> Predictor:
    """Fit the policy on the states of these runs: all together, or stage by stage backwards."""
    if not scenario.stages:
        states = np.vstack([np.vstack(visits) for visits in runs])
        return _fit_backups(scenario, states, gamma, next_policy=None)

    def states_at(stage: int) -> FloatArray:
        return np.vstack([visits[stage - 1] for visits in runs])

    last_stage = scenario.stages
    policies = [Lookahead.myopic(scenario.at(last_stage), states_at(last_stage))]
    for stage in range(last_stage - 1, 0, -1):
        policy = _fit_backups(scenario.at(stage), states_at(stage), gamma, next_policy=policies[0])
        policies.insert(0, policy)
    return ByStage(policies)


def _fit_backups(
    scenario: Scenario, states: FloatArray, gamma: float, next_policy: Lookahead | None
) -> Lookahead:
    """Fit Bellman's backup at the (N, d) states.

    Given the policy of the next stage, this is one step back from it. Without one, the policy
    follows itself, and the backup is repeated towards its fixed point.
    """
    policy = Lookahead.myopic(scenario, states)
    n_backups = 1
    if next_policy is None:
        next_policy = policy
        n_backups = N_ITERATIONS

    features = policy.features(states)
    gram = features @ features.T + RIDGE_PENALTY * np.eye(len(features))
    ridge_projection = np.linalg.solve(gram, features)

    actions = range(scenario.n_actions)
    successors = np.vstack([_draw_successors(scenario, states, action) for action in actions])
    next_rewards = next_policy.mean_rewards(successors)
    next_features = next_policy.features(successors)
    is_terminal = np.zeros(len(successors), bool)
    if scenario.terminal:
        is_terminal = np.ravel(scenario.terminal(successors)).astype(bool)

    weights = next_policy.weights
    for _ in range(n_backups):
        next_values = (next_rewards + weights @ next_features).max(axis=0)
        next_values[is_terminal] = 0
        expected = next_values.reshape(scenario.n_actions, len(states), N_SUCCESSORS).mean(axis=2)
        if not scenario.terminal:
            # A constant then changes no choice, and without it the values stay bounded.
            expected -= expected.mean()
        weights = gamma * expected @ ridge_projection.T
    return replace(policy, weights=weights)


def _draw_successors(scenario: Scenario, states: FloatArray, action: int) -> FloatArray:
    """(N · N_SUCCESSORS, d) next states, state after state. Every action meets the same noise."""
    repeated = states.repeat(N_SUCCESSORS, axis=0)
    cohort = scenario.start(np.ones(len(repeated), int), np.random.default_rng(SUCCESSORS_SEED))
    cohort.states = repeated
    cohort.step(np.full(len(repeated), action))
    return cohort.states
