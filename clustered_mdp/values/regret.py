"""Regret: the value of the best policy that can be computed, less that of a given policy.

The best policy is the optimal one where dynamic programming can solve the scenario. Otherwise it
is an approximation, from `search` if traits move the state and from `reference` if not. Both
policies are then simulated on the same noise, so that most of it cancels in the difference.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.checks import fraction, whole_number
from clustered_mdp.common.exceptions import FitWarning, InputError, warn
from clustered_mdp.envs.base import Environment, scenario_of
from clustered_mdp.policies import PolicyLike, cluster_size_of
from clustered_mdp.scenarios.finite import FiniteScenario
from clustered_mdp.scenarios.foreign import Foreign
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World
from clustered_mdp.values.exact import exact_value, optimal_policy
from clustered_mdp.values.grid import NoExactSolution, discretise
from clustered_mdp.values.monte_carlo import (
    Experiment,
    default_burn_in,
    default_horizon,
    equal_clusters,
)
from clustered_mdp.values.reference import reference_policy
from clustered_mdp.values.search import best_observed_policy

Comparator: TypeAlias = Literal[
    "optimal policy",
    "best policy of the observed state",
    "model-based reference policy",
    "no known optimum",
]
"""Which policy is taken for the best, in the words that results and warnings use."""

# The discount of the yardstick when only the long-run average is asked for, which ignores it.
# It is the default elsewhere, so the cached solution is likely to serve again.
DEFAULT_GAMMA = 0.9
# Fitted value iteration needs a discount, and this one stands in for the long-run average.
NEARLY_UNDISCOUNTED = 0.99
# How many subjects are simulated, unless the user says. More give a more precise regret.
N_SUBJECTS = 1000
N_SUBJECTS_WITH_HIDDEN_STATE = 4000  # a subject's traits do not average out over time
N_SUBJECTS_IN_FOREIGN_ENV = 20  # these are stepped one at a time, which is slow


@dataclass(frozen=True)
class Rollouts:
    """The size of a simulated evaluation. The defaults are the paper's for the ihs study."""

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
        policy_size = cluster_size_of(policy)
        if self.rollouts is None and policy_size == 1:
            exact = exact_value(policy, self.scenario, self.gamma)
            return np.array([exact.average, exact.discounted])

        rollouts = self.rollouts or _default_rollouts(self.scenario, self.gamma)
        if policy_size == 1:
            sizes = np.full(rollouts.n_clusters, rollouts.cluster_size)
        else:  # as many subjects, in clusters of the size that the policy acts on
            sizes = equal_clusters(rollouts.n_clusters * rollouts.cluster_size, policy_size)
        experiment = Experiment(
            scenario=self.scenario,
            gamma=self.gamma,
            sizes=sizes,
            horizon=rollouts.horizon,
            burn_in=rollouts.burn_in,
            seed=0,
        )
        return experiment.returns(policy).mean(axis=1)


def regret(
    policy: PolicyLike | str, env: Environment | World | str, gamma: float | None = None
) -> float:
    """Optimal minus achieved long-run average reward or, given `gamma`, discounted return.

    Where the scenario ends, the total reward of an episode takes the place of the average.
    With one state variable this is exact. Otherwise it is simulated, with a warning, against a
    near-optimal policy computed from the true model, and can fall slightly below zero. Where
    traits move the state, that policy too sees the state alone.
    """
    scenario = scenario_of(env)
    if gamma is not None:
        fraction("gamma", gamma, allow_one=scenario.ends)
    measure, best_values = yardstick(scenario, DEFAULT_GAMMA if gamma is None else gamma)
    if measure.comparator == "no known optimum":
        raise InputError("No optimum is known here, so there is no regret. Use monte_carlo_value.")
    if measure.comparator != "optimal policy":
        message = f"This scenario has no exact optimum. Regret is against the {measure.against}."
        warn(message, FitWarning)
    average_regret, discounted_regret = best_values - measure.value(policy)
    return float(average_regret if gamma is None else discounted_regret)


@lru_cache(maxsize=64)
def yardstick(
    scenario: World, gamma: float, rollouts: Rollouts | None = None
) -> tuple[Yardstick, FloatArray]:
    """How to measure policies in this scenario, and the best values by that measure.

    The best values are (2,): the long-run average and the discounted return, each of the policy
    that is best for it. They are NaN if no optimum is known. Given `rollouts`, values are
    simulated even where they could be exact.
    """
    comparator: Comparator
    if _is_solvable(scenario):
        comparator = "optimal policy"
        best_on_average = optimal_policy(scenario, None)
        best_discounted = optimal_policy(scenario, gamma)
    else:
        rollouts = rollouts or _default_rollouts(scenario, gamma)
        if not isinstance(scenario, Scenario):
            return Yardstick(scenario, gamma, rollouts, "no known optimum"), np.full(2, np.nan)
        if scenario.hides_state and not scenario.ends:
            comparator = "best policy of the observed state"
            best_on_average = best_observed_policy(scenario, None)
            best_discounted = best_observed_policy(scenario, gamma)
        else:
            comparator = "model-based reference policy"
            long_run_gamma = 1 if scenario.ends else NEARLY_UNDISCOUNTED
            best_on_average = reference_policy(scenario, long_run_gamma)
            best_discounted = reference_policy(scenario, gamma)

    measure = Yardstick(scenario, gamma, rollouts, comparator)
    average, _ = measure.value(best_on_average)
    _, discounted = measure.value(best_discounted)
    return measure, np.array([average, discounted])


def _is_solvable(scenario: World) -> bool:
    """Whether dynamic programming gives the optimal policy."""
    if isinstance(scenario, FiniteScenario):
        return True
    try:
        discretise(scenario)
    except NoExactSolution:
        return False
    return True


def _default_rollouts(scenario: World, gamma: float) -> Rollouts:
    """Independent subjects, each run for long enough that the horizon does not matter."""
    if isinstance(scenario, Foreign):
        n_subjects = N_SUBJECTS_IN_FOREIGN_ENV
    elif isinstance(scenario, Scenario) and scenario.hides_state:
        n_subjects = N_SUBJECTS_WITH_HIDDEN_STATE
    else:
        n_subjects = N_SUBJECTS
    horizon = default_horizon(scenario, gamma)
    return Rollouts(
        n_clusters=n_subjects, cluster_size=1, horizon=horizon, burn_in=default_burn_in(horizon)
    )
