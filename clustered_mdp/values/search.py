"""The best policy of the observed state, where something that no one observes bears on the choice.

Estimand: among the policies that see only the current state, the one with the best value. The state
is not Markov here, so Bellman's equation does not give that policy.

Equation: policy iteration by simulation. From the states that the current policy reaches, each
action is tried once and the policy is followed afterwards. Regressing those returns on the state
averages them over the traits and doses of the subjects who get there. The policy then moves towards
the action that did best.

Under carry-over the best policy may have to randomise, as when it pays to treat a third of the time
in every state. A few rounds of conservative policy iteration (Kakade and Langford) follow: each
mixes the greedy policy in, at whichever share does best.

Assumptions: episodes never end or have stages, and an action's effect fades within the length of a
rollout. The policy found is one that no single change improves, which need not be the best of all.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.policies import PolicyLike, Predictor, action_probabilities, sample_actions
from clustered_mdp.scenarios.dosed import undosed
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import Subjects, World
from clustered_mdp.values.monte_carlo import (
    Experiment,
    default_burn_in,
    default_horizon,
    settling_time,
)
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
MAX_STAGES_SAMPLED = 30  # the cost grows with their number, and the features are smooth in it
N_MIXING_ROUNDS = 2  # each lets the policy randomise over one more action
N_SUBJECTS_FOR_MIXING = 1000  # who value the mixtures, all on the same noise


@dataclass(frozen=True, eq=False)
class Mixture:
    """At each decision, one policy acts with probability `share`, and the other one otherwise."""

    new: Predictor
    old: Predictor
    share: float
    n_actions: int

    def predict(self, states: FloatArray) -> FloatArray:
        """The (N, K) probabilities of the actions."""
        new = action_probabilities(self.new, states, self.n_actions)
        old = action_probabilities(self.old, states, self.n_actions)
        return self.share * new + (1 - self.share) * old


@lru_cache(maxsize=8)
def best_observed_policy(world: World, gamma: float | None) -> Predictor:
    """The best policy found for the discounted return or, with no `gamma`, the long-run average.

    Args:
        world: a `Scenario` with no spill-over. It may be `Dosed`.
    """
    scenario = undosed(world)
    assert isinstance(scenario, Scenario)
    greedy: Lookahead | None = None  # the first round acts at random
    for round_number in range(N_ROUNDS):
        states, advantages = _advantages(greedy, world, gamma, seed=round_number)
        if greedy is None:
            greedy = Lookahead.myopic(scenario.at(1), states)
        correction = _fit_correction(greedy, states, advantages)
        # Shorter and shorter steps average the noise away, and cannot cycle.
        step = correction * 2 / (round_number + 2)
        greedy = replace(greedy, weights=greedy.weights + step)
    assert greedy is not None
    if not scenario.carryover:
        return greedy

    policy: Predictor = greedy
    for round_number in range(N_MIXING_ROUNDS):
        states, advantages = _advantages(policy, world, gamma, seed=N_ROUNDS + round_number)
        correction = _fit_correction(greedy, states, advantages)
        challenger = replace(greedy, weights=greedy.weights + correction)
        policy = _best_mixture(challenger, policy, world, gamma)
    return policy


def _best_mixture(new: Predictor, old: Predictor, world: World, gamma: float | None) -> Predictor:
    """The mixture at the top of a parabola through the values at shares of 0, ½ and 1."""
    discount = 0 if gamma is None else gamma  # the long-run average ignores it
    horizon = default_horizon(world, discount)
    experiment = Experiment(
        scenario=world,
        gamma=discount,
        sizes=np.ones(N_SUBJECTS_FOR_MIXING, int),
        horizon=horizon,
        burn_in=default_burn_in(horizon),
        seed=0,
    )

    def value(policy: Predictor) -> float:
        average, discounted = experiment.returns(policy).mean(axis=1)
        return average if gamma is None else discounted

    halfway = Mixture(new, old, share=0.5, n_actions=world.n_actions)
    old_value = value(old)
    new_value = value(new)
    curvature, slope, _ = np.polyfit([0, 0.5, 1], [old_value, value(halfway), new_value], deg=2)
    peaks_between = 0 < slope < -2 * curvature
    if peaks_between:
        return replace(halfway, share=-slope / (2 * curvature))
    return new if new_value > old_value else old


def _sampling_times(world: World, gamma: float | None) -> list[int]:
    """The times, in increasing order, whose states stand for those that the value depends on."""
    if world.stages:
        times = np.linspace(0, world.stages - 1, min(world.stages, MAX_STAGES_SAMPLED))
        return times.round().astype(int).tolist()
    if gamma is None:
        return [max(BURN_IN_STEPS, settling_time(world))]
    times = np.log(DISCOUNT_QUANTILES) // np.log(max(gamma, TINY_GAMMA))
    return times.astype(int).tolist()


def _advantages(
    policy: PolicyLike, world: World, gamma: float | None, seed: int
) -> tuple[FloatArray, FloatArray]:
    """(N, d) states that the policy reaches, and the (K, N) advantages there.

    An advantage is an action's simulated return less the mean return of all the actions.
    """
    times = _sampling_times(world, gamma)
    discount = 1 if gamma is None else gamma
    n_subjects = N_STATES // len(times)
    cohort = world.start(np.ones(n_subjects, int), np.random.default_rng(seed))
    actions = range(world.n_actions)
    states = []
    returns_by_time = []
    for time in times:
        while cohort.time < time:
            _follow(policy, world, cohort)
        by_action = [_rollout(policy, world, cohort, action, discount) for action in actions]
        states.append(cohort.observed[cohort.active])
        returns_by_time.append(np.array(by_action)[:, cohort.active])
    returns = np.hstack(returns_by_time)
    return np.vstack(states), returns - returns.mean(axis=0)


def _rollout(
    policy: PolicyLike, world: World, cohort: Subjects, action: int, gamma: float
) -> FloatArray:
    """The (N,) discounted returns of taking `action` and then following the policy.

    It runs on a copy of the cohort and of its generator, so every action meets the same noise.
    """
    cohort = deepcopy(cohort)
    returns = cohort.step(np.full(len(cohort.active), action), noise_free_rewards=True)
    for delay in range(1, max(ROLLOUT_STEPS, settling_time(world))):
        if not cohort.active.any():
            break
        returns += gamma**delay * _follow(policy, world, cohort)
    return returns


def _follow(policy: PolicyLike, world: World, cohort: Subjects) -> FloatArray:
    """Take one step under the policy, and return the (N,) rewards without their noise."""
    probabilities = action_probabilities(policy, cohort.observed, world.n_actions)
    return cohort.step(sample_actions(probabilities, cohort.rng), noise_free_rewards=True)


def _fit_correction(policy: Lookahead, states: FloatArray, advantages: FloatArray) -> FloatArray:
    """The (K, p) change of weights that best closes the gap to the simulated advantages."""
    q_values = policy.q_values(states).T
    gaps = advantages - q_values + q_values.mean(axis=0)
    features = policy.features(states)
    gram = features @ features.T + RIDGE_PENALTY * np.eye(len(features))
    return np.linalg.solve(gram, features @ gaps.T).T
