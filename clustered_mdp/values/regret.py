"""Regret: what a policy loses against the best one that can be computed."""

import warnings
from dataclasses import astuple, dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.envs.base import scenario_of
from clustered_mdp.policies import Policy, cluster_size_of
from clustered_mdp.scenarios.finite import FiniteScenario
from clustered_mdp.scenarios.foreign import Foreign
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World
from clustered_mdp.values.exact import exact_value, optimal_policy
from clustered_mdp.values.grid import NoExactSolution, discretise
from clustered_mdp.values.monte_carlo import default_horizon, rollout
from clustered_mdp.values.reference import reference_policy
from clustered_mdp.values.search import best_observed_policy

OPTIMAL, UNKNOWN = "optimal policy", "no known optimum"


@dataclass(frozen=True)
class Rollouts:
    """The size of a simulated evaluation. The defaults are the paper's for the ihs study."""

    n_clusters: int = 10
    cluster_size: int = 100
    horizon: int = 35
    burn_in: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            whole_number(f"The rollouts' {name}", value, least=0 if name == "burn_in" else 1)
        if self.burn_in >= self.horizon:
            raise InputError("The rollouts' burn_in must be shorter than their horizon.")


@dataclass(frozen=True, eq=False)
class Yardstick:
    """Measures any policy in one scenario in the same way: exactly, or on the same noise."""

    scenario: World
    gamma: float
    rollouts: Rollouts | None
    best: str  # which policy it takes for the best

    def value(self, policy: Policy) -> Array:
        """(long-run average, discounted)."""
        joint = cluster_size_of(policy)
        if self.rollouts is None and joint == 1:
            return np.array(astuple(exact_value(policy, self.scenario, self.gamma))[:2])
        clusters, size, horizon, burn_in = astuple(
            self.rollouts or _usual(self.scenario, self.gamma)
        )
        sizes = (
            np.full(clusters, size)
            if joint == 1
            else np.full(max(clusters * size // joint, 2), joint)
        )
        return rollout(policy, self.scenario, self.gamma, sizes, horizon, burn_in, 0).mean(axis=1)

    @property
    def against(self) -> str:
        return f"{self.best}, {'simulated' if self.rollouts else 'exact'}"


def _usual(scenario: World, gamma: float) -> Rollouts:
    """Others' environments step one subject at a time, and are slow."""
    count = (
        20
        if isinstance(scenario, Foreign)
        else 4000
        if getattr(scenario, "hides_state", False)
        else 1000
    )
    return Rollouts(count, 1, horizon := default_horizon(scenario, gamma), horizon // 5)


def _is_solvable(scenario: World) -> bool:
    try:
        return isinstance(scenario, FiniteScenario) or bool(discretise(scenario))
    except NoExactSolution:
        return False


@lru_cache(maxsize=64)
def yardstick(
    scenario: World, gamma: float, rollouts: Rollouts | None = None
) -> tuple[Yardstick, Array]:
    """How to measure policies here, and the best (average, discounted) value, or NaN if unknown."""
    if _is_solvable(scenario):
        stick, best = (
            Yardstick(scenario, gamma, rollouts, OPTIMAL),
            [optimal_policy(scenario, g) for g in (None, gamma)],
        )
        return stick, np.array([stick.value(policy)[i] for i, policy in enumerate(best)])
    measured = partial(Yardstick, scenario, gamma, rollouts or _usual(scenario, gamma))
    if not isinstance(scenario, Scenario):
        return measured(UNKNOWN), np.full(2, np.nan)
    if scenario.hides_state and not scenario.ends:
        stick = measured("best policy of the observed state")
        best = [best_observed_policy(scenario, g) for g in (None, gamma)]
    else:
        stick = measured("model-based reference policy")
        best = [reference_policy(scenario, g) for g in (1 if scenario.ends else 0.99, gamma)]
    return stick, np.array([stick.value(policy)[i] for i, policy in enumerate(best)])


def regret(policy: Policy, env: Any, gamma: float | None = None) -> float:
    """Optimal minus achieved long-run average reward or, given `gamma`, discounted return.

    Where the scenario ends, the total reward of an episode takes the place of the average.
    With one state variable this is exact. Otherwise it is simulated, with a warning, against a
    near-optimal policy computed from the true model, and can fall slightly below zero. Where
    traits move the state, that policy too sees the state alone.
    """
    stick, best = yardstick(scenario_of(env), 0.9 if gamma is None else gamma)
    if stick.best == UNKNOWN:
        raise InputError("No optimum is known here, so there is no regret. Use monte_carlo_value.")
    if stick.best != OPTIMAL:
        warnings.warn(
            f"This scenario has no exact optimum. Regret is against the {stick.against}.",
            stacklevel=2,
        )
    return float((best - stick.value(policy))[0 if gamma is None else 1])
