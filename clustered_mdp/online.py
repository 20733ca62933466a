"""Scoring an agent that learns while it acts, against a rule that knows everyone's effects."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from clustered_mdp.collection import ClusterSizes, collect
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.envs.base import Environment, scenario_of
from clustered_mdp.policies import PolicyLike
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.traits import stack_loadings
from clustered_mdp.scenarios.world import World
from clustered_mdp.values.reference import reference_policy
from clustered_mdp.values.regret import NEARLY_UNDISCOUNTED, best_policy


def online_regret(
    agent: Any,
    env: Environment,
    n_clusters: int | None = None,
    seed: int = 0,
    *,
    cluster_size: ClusterSizes | None = None,
) -> pd.DataFrame:
    """Run an agent on new clusters for the environment's horizon, and score each step.

    The agent has a method `start_online(clusters, n_actions)`, which gets each subject's cluster.
    It returns the learner for one run, which may be the agent itself. The learner has
    `predict(states)`, and `update(step)`, where the step has the `states`, `actions`, `rewards`,
    `next_states`, `terminals` and `probabilities` of all subjects, and says who was `active`. Any
    other policy acts without learning.

    There is a row for each time, with the mean `reward` of a subject, its `regret`, and the
    `random_regret` of random actions. Regret is against the best policy that can be computed for
    one who knows everyone's effects, on the same subjects and noise. It is NaN if none is known.
    """

    def rewards(policy: Any) -> pd.Series:
        data = collect(env, n_clusters, seed, policy=policy, cluster_size=cluster_size)
        return pd.Series(np.bincount(data.times, data.rewards) / np.sum(data.times == 0))

    if seed is None:
        raise InputError("Give a seed, so that the agent and the best rule meet the same noise.")
    knowing = _knowing_policy(scenario_of(env))
    runs = pd.DataFrame({"own": rewards(agent), "random": rewards(None)})
    if knowing is not None:
        runs = pd.concat([runs, rewards(knowing).rename("best")], axis=1)
    runs = runs.fillna(0)  # after the last episode has ended
    best = runs.get("best", np.nan)
    table = {
        "reward": runs["own"],
        "regret": best - runs["own"],
        "random_regret": best - runs["random"],
    }
    return pd.DataFrame(table).rename_axis("time")


@dataclass(frozen=True, eq=False)
class _Knowing:
    """Greedy in the population's true Q-function, plus what a subject's traits add."""

    population: Any
    loadings: FloatArray  # (traits, K)

    def actions(self, states: FloatArray, traits: FloatArray) -> IntArray:
        return (self.population.q_values(states) + traits @ self.loadings).argmax(axis=1)


@lru_cache(maxsize=8)
def _knowing_policy(world: World) -> PolicyLike:
    if isinstance(world, Scenario) and any(np.any(trait.effect) for trait in world.traits):
        if world.carryover or world.spillover or world.effect_changes:
            return None
        population = reference_policy(world, 1 if world.ends else NEARLY_UNDISCOUNTED)
        loadings = stack_loadings(world.traits, world.state_dim, world.n_actions).reward
        return _Knowing(population, loadings).actions
    best = best_policy(world)
    return best.policy if best and best.world is world else None
