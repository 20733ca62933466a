"""Regret: the value of the best policy that can be computed, less that of a given policy.

Unless their values are exact, both policies are simulated on the same noise, so that most of it
cancels in the difference.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from clustered_mdp.adapters import cluster_size_of
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.checks import fraction, whole_number
from clustered_mdp.common.exceptions import FitWarning, InputError, warn
from clustered_mdp.envs.base import Environment, cluster_size_in, scenario_of
from clustered_mdp.policies import PolicyLike
from clustered_mdp.scenarios.dosed import Dosed, undosed
from clustered_mdp.scenarios.finite import FiniteScenario
from clustered_mdp.scenarios.foreign import Foreign
from clustered_mdp.scenarios.interference import Spillover
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World
from clustered_mdp.values.exact import exact_value, optimal_policy
from clustered_mdp.values.grid import NoExactSolution, discretise
from clustered_mdp.values.monte_carlo import (
    Experiment,
    default_burn_in,
    default_horizon,
    repeated_clusters,
)
from clustered_mdp.values.reference import reference_policy
from clustered_mdp.values.search import best_observed_policy

# The discount of the yardstick when only the long-run average is asked for, which ignores it.
# It is the default elsewhere, so the cached solution is likely to serve again.
DEFAULT_GAMMA = 0.9
# How many subjects are simulated, unless the user says. More give a more precise regret.
N_SUBJECTS = 1000
N_SUBJECTS_WITH_HIDDEN_STATE = 4000  # a subject's traits do not average out over time
N_SUBJECTS_IN_FOREIGN_ENV = 20  # these are stepped one at a time, which is slow
# Spill-over has the same mean in clusters of any size above 1, and pairs give the most of them.
PAIR = 2


# The best policy that can be computed for a scenario, and which method computes it.
#
# | The scenario | The policy | From |
# |---|---|---|
# | is finite, or Markov in one variable | optimal | `exact` |
# | hides something that bears on the choice | the best of the observed state | `search` |
# | has carry-over, and policies see doses | the best that sees the true dose | `search` |
# | is any other `Scenario` of discrete actions | near-optimal | `reference` |
#
# Under spill-over the best policy serves the cluster's total. A subject's treatment adds to their
# mates' rewards, in all, exactly the spill-over's coefficient, whatever the cluster's size above 1.
# So the policy is the best one for a lone subject who gets that sum as a reward of their own.


Comparator: TypeAlias = Literal[
    "optimal policy",
    "best policy of the observed state",
    "best policy of the state and the true dose",
    "model-based reference policy",
    "no known optimum",
]
"""Which policy is taken for the best, in the words that results and warnings use."""

# Fitted value iteration needs a discount, and this one stands in for the long-run average.
NEARLY_UNDISCOUNTED = 0.99


class Best(NamedTuple):
    """A policy, with the world that shows it what it needs. The dynamics are those asked about."""

    policy: PolicyLike
    world: World


def comparator_of(world: World) -> Comparator:
    """Which kind of policy `best_policy` gives."""
    scenario = _for_a_lone_subject(undosed(world), gamma=None)
    if is_solvable(scenario):
        return "optimal policy"
    if not isinstance(scenario, Scenario) or scenario.spillover or scenario.action_bounds:
        return "no known optimum"
    if scenario.carryover or scenario.effect_changes:
        if scenario.terminal and not scenario.stages:  # the search needs to know the length
            return "no known optimum"
        if scenario.carryover and isinstance(world, Dosed):
            return "best policy of the state and the true dose"
        return "best policy of the observed state"
    if scenario.hides_state and not scenario.ends:
        return "best policy of the observed state"
    return "model-based reference policy"


def best_policy(world: World, gamma: float | None = None) -> Best | None:
    """The best policy for the long-run average or, given `gamma`, the discounted return.

    It is None if no optimum is known.
    """
    comparator = comparator_of(world)
    scenario = undosed(world)
    lone = _for_a_lone_subject(scenario, gamma)
    if comparator == "no known optimum":
        return None
    if comparator == "optimal policy":
        return Best(optimal_policy(lone, gamma), scenario)

    assert isinstance(lone, Scenario)
    if comparator == "model-based reference policy":
        long_run_gamma = 1 if lone.ends else NEARLY_UNDISCOUNTED
        return Best(reference_policy(lone, long_run_gamma if gamma is None else gamma), scenario)
    if comparator == "best policy of the observed state":
        return Best(best_observed_policy(lone, gamma), scenario)
    return Best(best_observed_policy(_with_true_dose(lone), gamma), _with_true_dose(scenario))


def is_solvable(world: World) -> bool:
    """Whether dynamic programming gives the values of policies, and the optimal one."""
    if isinstance(world, FiniteScenario):
        return True
    try:
        discretise(world)
    except NoExactSolution:
        return False
    return True


# The next two are cached so that the same arguments give the same object, and so its solution.


@lru_cache(maxsize=64)
def _with_true_dose(scenario: World) -> Dosed:
    assert scenario.carryover is not None
    return Dosed(scenario, retentions=(scenario.carryover.retention,))


@lru_cache(maxsize=64)
def _for_a_lone_subject(world: World, gamma: float | None) -> World:
    """The same problem with no spill-over. There is none such if mates can end one by one."""
    if not isinstance(world, Scenario) or world.spillover is None or world.terminal:
        return world
    reward = _RewardOfTheCluster(world, world.spillover, discount=1 if gamma is None else gamma)
    return replace(world, reward=reward, spillover=None)


@dataclass(frozen=True, eq=False)
class _RewardOfTheCluster:
    """A subject's own mean reward, plus all that their action adds to their mates' rewards."""

    scenario: Scenario
    spillover: Spillover
    discount: float

    def __call__(self, states: FloatArray, actions: IntArray, stage: int = 1) -> FloatArray:
        to_mates = self.spillover.now
        if stage != self.scenario.stages:  # nothing follows the last stage
            to_mates += self.discount * self.spillover.later
        own = np.ravel(self.scenario.at(stage).reward(states, actions))
        return own + to_mates * (actions > 0)


# Regret


@dataclass(frozen=True)
class Rollouts:
    """The size of a simulated evaluation. The defaults are the paper's for ihs."""

    n_clusters: int = 10
    cluster_size: int = 100
    horizon: int = 35
    burn_in: int = 0

    def __post_init__(self) -> None:
        whole_number("The rollouts' n_clusters", self.n_clusters)
        whole_number("The rollouts' cluster_size", self.cluster_size)
        whole_number("The rollouts' horizon", self.horizon)
        whole_number("The rollouts' burn_in", self.burn_in, least=0)
        if self.burn_in >= self.horizon:
            raise InputError("The rollouts' burn_in must be shorter than their horizon.")


@dataclass(frozen=True, eq=False)
class Yardstick:
    """Measures every policy in one scenario in the same way: exactly, or on the same noise."""

    scenario: World
    gamma: float
    rollouts: Rollouts | None  # None measures exactly
    comparator: Comparator

    @property
    def against(self) -> str:
        """What regret is measured against and how, such as "optimal policy, exact"."""
        method = "simulated" if self.rollouts else "exact"
        return f"{self.comparator}, {method}"

    def value(self, policy: PolicyLike | str) -> FloatArray:
        """(2,): the policy's long-run average reward, and its discounted return."""
        return self.returns(policy).mean(axis=1)

    def returns(self, policy: PolicyLike | str) -> FloatArray:
        """(2, clusters): the same in each simulated cluster. Exact values count as one."""
        policy_size = cluster_size_of(policy)
        if self.rollouts is None and policy_size == 1:
            exact = exact_value(policy, self.scenario, self.gamma)
            return np.array([[exact.average], [exact.discounted]])

        rollouts = self.rollouts or _default_rollouts(self.scenario, self.gamma)
        if policy_size == 1:
            sizes = np.full(rollouts.n_clusters, rollouts.cluster_size)
        else:  # as many subjects, in clusters of the size that the policy acts on
            sizes = repeated_clusters(rollouts.n_clusters * rollouts.cluster_size, policy_size)
        experiment = Experiment(
            scenario=self.scenario,
            gamma=self.gamma,
            sizes=sizes,
            horizon=rollouts.horizon,
            burn_in=rollouts.burn_in,
            seed=0,
        )
        return experiment.returns(policy)


def regret(
    policy: PolicyLike | str, env: Environment | World | str, gamma: float | None = None
) -> float:
    """Optimal minus achieved long-run average reward or, given `gamma`, discounted return.

    Where the scenario ends, the total reward of an episode takes the place of the average.
    With one state variable this is exact. Otherwise it is simulated, with a warning, against a
    near-optimal policy computed from the true model, and can fall slightly below zero. Where
    traits move the state, that policy too sees the state alone. So it does under carry-over,
    unless the environment has `dose=True`: then it sees the true treatment history.
    """
    scenario = scenario_of(env)
    if gamma is not None:
        fraction("gamma", gamma, allow_one=scenario.ends)
    if undosed(scenario).spillover and cluster_size_in(env) == 1:
        raise InputError(
            "This scenario has spill-over, but the environment's subjects have no cluster mates. "
            "For the regret of whole clusters, pass the scenario or a larger cluster_size."
        )
    measure = measure_for(scenario, DEFAULT_GAMMA if gamma is None else gamma, rollouts=None)
    if measure.comparator == "no known optimum":
        raise InputError("No optimum is known here, so there is no regret. Use monte_carlo_value.")
    if measure.comparator != "optimal policy":
        message = f"This scenario has no exact optimum. Regret is against the {measure.against}."
        warn(message, FitWarning)
    average, discounted = measure.value(policy)
    achieved = average if gamma is None else discounted
    return float(_best_returns(measure, gamma).mean() - achieved)


def yardstick(
    scenario: World, gamma: float, rollouts: Rollouts | None = None
) -> tuple[Yardstick, FloatArray]:
    """How to measure policies in this scenario, and the best values by that measure.

    The best values are (2,): the long-run average and the discounted return, each of the policy
    that is best for it. They are NaN if no optimum is known. Given `rollouts`, values are
    simulated even where they could be exact.
    """
    measure = measure_for(scenario, gamma, rollouts)
    return measure, best_returns(measure).mean(axis=1)


def best_returns(measure: Yardstick) -> FloatArray:
    """(2, clusters): each of `Yardstick.returns`, for the policy that is best for it."""
    return np.array([_best_returns(measure, None), _best_returns(measure, measure.gamma)])


@lru_cache(maxsize=64)
def measure_for(scenario: World, gamma: float, rollouts: Rollouts | None) -> Yardstick:
    if rollouts is None and not is_solvable(scenario):
        rollouts = _default_rollouts(scenario, gamma)
    return Yardstick(scenario, gamma, rollouts, comparator_of(scenario))


@lru_cache(maxsize=128)
def _best_returns(measure: Yardstick, gamma: float | None) -> FloatArray:
    """The best long-run average or, given the measure's `gamma`, the best discounted return."""
    best = best_policy(measure.scenario, gamma)
    if best is None:
        return np.array([np.nan])
    average, discounted = replace(measure, scenario=best.world).returns(best.policy)
    return average if gamma is None else discounted


def _default_rollouts(world: World, gamma: float) -> Rollouts:
    """Subjects who are independent unless mates matter, run until the horizon does not matter."""
    scenario = undosed(world)
    if isinstance(scenario, Foreign):
        n_subjects = N_SUBJECTS_IN_FOREIGN_ENV
    elif isinstance(scenario, Scenario) and scenario.hides_state:
        n_subjects = N_SUBJECTS_WITH_HIDDEN_STATE
    else:
        n_subjects = N_SUBJECTS
    cluster_size = PAIR if scenario.spillover else 1
    horizon = default_horizon(scenario, gamma)
    return Rollouts(
        n_clusters=n_subjects // cluster_size,
        cluster_size=cluster_size,
        horizon=horizon,
        burn_in=default_burn_in(horizon),
    )
