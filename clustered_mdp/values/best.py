"""The best policy that can be computed for a scenario, and which method computes it.

| The scenario | The policy | From |
|---|---|---|
| is finite, or Markov in one variable | optimal | `exact` |
| hides something that bears on the choice | the best of the observed state | `search` |
| has carry-over, and policies see doses | the best that sees the true dose | `search` |
| is any other `Scenario` | near-optimal | `reference` |

Under spill-over the best policy serves the cluster's total. A subject's treatment adds to their
mates' rewards, in all, exactly the spill-over's coefficient, whatever the cluster's size above 1.
So the policy is the best one for a lone subject who gets that sum as a reward of their own.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.policies import PolicyLike
from clustered_mdp.scenarios.dosed import Dosed, undosed
from clustered_mdp.scenarios.finite import FiniteScenario
from clustered_mdp.scenarios.interference import Spillover
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World
from clustered_mdp.values.exact import optimal_policy
from clustered_mdp.values.grid import NoExactSolution, discretise
from clustered_mdp.values.reference import reference_policy
from clustered_mdp.values.search import best_observed_policy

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
    if not isinstance(scenario, Scenario) or scenario.spillover:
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
