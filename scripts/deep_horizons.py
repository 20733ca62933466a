"""The default neural agents at γ = 0.99, on random data from CliffWalking and FrozenLake."""

from typing import Any

import gymnasium as gym
import numpy as np
from common import gather, publish

from agents import CQL, DQN, TabularFQI
from clustered_mdp import clustered, collect

GAMMA = 0.99
SEEDS = range(5)  # the defaults were tuned on seeds from 100 on
CLUSTER_SIZE = 10
# The time limit and the number of clusters. One random walk in 50 finds CliffWalking's goal.
TASKS = {"CliffWalking-v0": (200, 20), "FrozenLake-v1": (100, 250)}
AGENTS = {"CQL": CQL, "DQN": DQN, "TabularFQI": TabularFQI}


def exact_return(task: str, agent: Any) -> float:
    """The undiscounted return within the time limit, from the environment's own transitions."""
    env: Any = gym.make(task).unwrapped
    n_states = len(env.P)
    moves = np.zeros((n_states, n_states))
    rewards = np.zeros(n_states)
    for state, action in enumerate(agent.predict(np.eye(n_states))):
        for chance, following, reward, ends in env.P[state][action]:
            rewards[state] += chance * reward
            moves[state, following] += 0 if ends else chance
    values = np.zeros(n_states)
    for _ in range(TASKS[task][0]):
        values = rewards + moves @ values
    return float(env.initial_state_distrib @ values)


def one_fit(task: str, name: str, seed: int) -> list[dict[str, Any]]:
    horizon, n_clusters = TASKS[task]
    data = collect(clustered(task, CLUSTER_SIZE, horizon=horizon), n_clusters, seed)
    agent = AGENTS[name](gamma=GAMMA).fit(data)
    case = {"task": task, "agent": name, "seed": seed, "transitions": len(data)}
    return [case | {"converged": agent.converged_, "return": exact_return(task, agent)}]


def main() -> None:
    cases = [(task, name, seed) for task in TASKS for name in AGENTS for seed in SEEDS]
    publish("deep_horizons", gather(one_fit, cases))


if __name__ == "__main__":
    main()
