"""One cell of a study: one agent, on one seed's data from one setting. This runs in a worker."""

import pickle
import random
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import ThreadpoolController

from agents.benchmark.entrants import build
from clustered_mdp.collection import collect
from clustered_mdp.common import progress
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import fraction, whole_number
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.envs.base import scenario_of
from clustered_mdp.policies import action_probabilities
from clustered_mdp.scenarios.world import named_policy
from clustered_mdp.values.regret import Rollouts, yardstick

_REPORTED = ("clustered_mdp", "numpy", "scipy", "sklearn", "gymnasium")
_REPORTED_IF_DEEP = ("d3rlpy", "torch")


@dataclass(frozen=True)
class Cell:
    """The world and the agent are pickles, made for the trip to the worker and never stored."""

    key: str
    world: bytes
    agent: bytes
    seed: int


class World:
    """A setting made real: its environment, its data for any seed, and its measure of regret."""

    def __init__(self, setting: dict[str, Any], gamma: float, rollouts: Rollouts | None) -> None:
        options = dict(setting)
        self.n_clusters, self.sizes = options.pop("n_clusters"), options.pop("cluster_size")
        self.behaviour, self.epsilon = options.pop("behaviour", None), options.pop("epsilon", 0.0)
        self.env = gym.make("ClusteredMDP-v0", disable_env_checker=True, **options)
        self.scenario, self.gamma, self.rollouts = scenario_of(self.env), gamma, rollouts
        fraction("gamma", gamma, allow_one=self.scenario.ends)

    def data(self, seed: int) -> ClusteredDataset:
        sizes = self._uniform_sizes if isinstance(self.sizes, Mapping) else self.sizes
        # Offset, so that no seed of the data is also the seed of a simulated evaluation.
        return collect(
            self.env,
            self.n_clusters,
            1000 + seed,
            cluster_size=sizes,
            policy=self.behaviour,
            epsilon=self.epsilon,
        )

    def behaviour_policy(self, states: Array) -> Array:
        count = self.scenario.n_actions
        chances = action_probabilities(
            named_policy(self.behaviour, self.scenario), states, count, True
        )
        return (1 - self.epsilon) * chances + self.epsilon / count

    def _uniform_sizes(self, rng: np.random.Generator, count: int) -> Any:
        low = whole_number("cluster_size's low", self.sizes.get("low"))
        high = whole_number("cluster_size's high", self.sizes.get("high"), least=low)
        return rng.integers(low, high + 1, count)


@lru_cache(maxsize=4)
def _world(pickled: bytes) -> World:
    return World(*pickle.loads(pickled))


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Finding the pools is slow, so look again only once more modules have been imported."""
    return ThreadpoolController()


@contextmanager
def _isolated(seed: int) -> Iterator[None]:
    """One thread, and global generators seeded for agents that use them. All are put back."""
    with ExitStack() as stack:
        stack.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))
        stack.enter_context(progress.hidden())
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if "torch" in sys.modules:
            from agents.deep.tensors import private_torch

            stack.enter_context(private_torch(seed))
        yield


def _measure(cell: Cell, world: World) -> dict[str, Any]:
    recipe, parameters = pickle.loads(cell.agent)
    scenario = world.scenario
    offered = {
        "gamma": world.gamma,
        "seed": cell.seed,
        "n_actions": scenario.n_actions,
        "state_dim": scenario.state_dim + bool(scenario.stages),
    }
    with _isolated(cell.seed):
        data, agent, started = world.data(cell.seed), None, time.perf_counter()
        if recipe is not None:
            agent = build(recipe, parameters, offered)
            agent.fit(data)
        seconds = time.perf_counter() - started
        stick, best = yardstick(scenario, world.gamma, world.rollouts)
        value = stick.value(world.behaviour_policy if recipe is None else agent)
    converged = getattr(agent, "converged_", None)
    packages = _REPORTED + (_REPORTED_IF_DEEP if hasattr(agent, "algo_") else ())
    return {
        "regret": best[0] - value[0],
        "regret_discounted": best[1] - value[1],
        "value": value[0],
        "value_discounted": value[1],
        "against": stick.against,
        "fit_seconds": seconds,
        "converged": None if converged is None else bool(converged),
        "versions": "; ".join(
            f"{p} {sys.modules[p].__version__}" for p in packages if p in sys.modules
        ),
    }


def run_cell(cell: Cell) -> tuple[str, dict[str, Any]]:
    """The cell's key and outcome. Whatever the agent raises is its outcome."""
    world = _world(cell.world)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            outcome = _measure(cell, world)
        except (Exception, SystemExit) as error:
            outcome = {"error": f"{type(error).__name__}: {error}"}
    messages = dict.fromkeys(str(each.message) for each in caught)
    return cell.key, outcome | {"warnings": " ".join(messages) or None}
