"""How often the rollout check is right, on environments that we did not write.

The thresholds were tuned on seeds from 100 on, and on the first five tasks alone.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import gather, publish
from outside_tasks import TASKS, environment

from agents import DQN, FQI, GFQI, TreeFQI
from agents.base import Agent
from clustered_mdp import ClusteredDataset, collect, monte_carlo_value
from clustered_mdp.common.arrays import FloatArray

BEHAVIOURS = ("random", "rule")
EPSILON = 0.5  # the share of the rule's actions that are replaced by random ones
SEEDS = range(3)
AGENTS: dict[str, Callable[[], Agent]] = {
    "GFQI": partial(GFQI, gamma=0.99),
    "FQI, degree 1": partial(FQI, gamma=0.99, degree=1),
    "FQI, degree 2, gamma 0.9": partial(FQI, gamma=0.9, degree=2),
    "TreeFQI": partial(TreeFQI, gamma=0.99),
    "DQN": partial(DQN, gamma=0.99),
}
SLOW_AGENTS = ("TreeFQI", "DQN")  # they get the first seed alone
POLICY_EPISODES = 30
BEHAVIOUR_EPISODES = 100
EVALUATION_SEED = 1000
FAR_WORSE = 0.5  # standard deviations of the behaviour's total reward in an episode


def noisy_rule(task: str, states: FloatArray) -> FloatArray:
    n_actions = environment(task).action_space[0].n  # type: ignore[index]
    return EPSILON / n_actions + (1 - EPSILON) * np.eye(n_actions)[TASKS[task].rule(states)]


def behaviour_policy(task: str, behaviour: str) -> Any:
    return None if behaviour == "random" else partial(noisy_rule, task)


def logged(task: str, behaviour: str, seed: int) -> ClusteredDataset:
    n_clusters = TASKS[task].n_clusters[BEHAVIOURS.index(behaviour)]
    return collect(environment(task), n_clusters, seed, policy=behaviour_policy(task, behaviour))


def total_reward(task: str, policy: Any, n_episodes: int) -> tuple[float, float]:
    """The mean and the standard deviation over episodes."""
    env = environment(task)
    value = monte_carlo_value(policy, env, n_subjects=n_episodes, seed=EVALUATION_SEED)
    return value.average, value.average_se * np.sqrt(n_episodes)


def behaviours_reward(task: str, behaviour: str) -> tuple[float, float]:
    return total_reward(task, behaviour_policy(task, behaviour), BEHAVIOUR_EPISODES)


def one_fit(
    task: str, behaviour: str, usual: float, spread: float, seed: int, name: str
) -> list[dict[str, Any]]:
    """`usual` and `spread` are the mean and standard deviation of the behaviour's return."""
    data = logged(task, behaviour, seed)
    agent = AGENTS[name]().fit(data)
    own, _ = total_reward(task, agent, POLICY_EPISODES)
    truth = "sound" if own >= usual else "a little worse"
    if own < usual - FAR_WORSE * spread:
        truth = "far worse"
    row = {
        "task": task,
        "behaviour": behaviour,
        "seed": seed,
        "agent": name,
        "transitions": len(data),
        "return": own,
        "behaviour_return": usual,
        "behaviour_sd": spread,
        "truth": truth,
        "flagged": bool(agent.doubts_),
        "converged": agent.converged_,
        "fell_back": any("far worse" in note for note in agent.declaration().notes),
    }
    return [row]


def main() -> None:
    returns = {pair: behaviours_reward(*pair) for pair in product(TASKS, BEHAVIOURS)}
    cases = [
        (task, behaviour, *returns[task, behaviour], seed, name)
        for name in AGENTS
        for task in TASKS
        for behaviour in BEHAVIOURS
        for seed in (SEEDS[:1] if name in SLOW_AGENTS else SEEDS)
        # A one-hot state has no products, so degree 2 would only repeat degree 1.
        if not (TASKS[task].is_finite and "degree 2" in name)
    ]
    fits = gather(one_fit, cases)
    publish("rollout_check", fits)
    for by in ("task", "agent"):
        print(pd.crosstab(fits[by], [fits["truth"], fits["flagged"]], margins=True), end="\n\n")


if __name__ == "__main__":
    main()
