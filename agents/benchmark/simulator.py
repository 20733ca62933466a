"""`Simulator`: the environment of one setting, with its offline data for any seed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from clustered_mdp.collection import collect
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.checks import fraction, whole_number
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.envs.base import scenario_of
from clustered_mdp.policies import action_probabilities
from clustered_mdp.scenarios.world import named_policy
from clustered_mdp.values.regret import Rollouts

# Added to a study's seed, so that no seed of the data is also that of a simulated evaluation.
DATA_SEED_OFFSET = 1000


class Simulator:
    """A setting of a study, ready to simulate.

    Args:
        setting: the values of a `Setting`, with any file or `"module:name"` already loaded.
        gamma: the discount at which agents are fitted and valued.
        rollouts: the size of a simulated evaluation, or None to be exact where that is possible.
        registration: of someone else's environment, which a worker's Gymnasium may not know.
    """

    def __init__(
        self,
        setting: dict[str, Any],
        gamma: float,
        rollouts: Rollouts | None,
        registration: EnvSpec | None = None,
    ) -> None:
        self._registration = registration
        env_options = dict(setting)
        self.n_clusters = env_options.pop("n_clusters")
        self.cluster_size = env_options.pop("cluster_size")
        self.behaviour = env_options.pop("behaviour", None)
        self.epsilon = env_options.pop("epsilon", 0.0)
        self.env = gym.make("ClusteredMDP-v0", disable_env_checker=True, **env_options)
        self.scenario = scenario_of(self.env)
        self.gamma = gamma
        self.rollouts = rollouts
        fraction("gamma", gamma, allow_one=self.scenario.ends)

    @contextmanager
    def registered(self) -> Iterator[None]:
        """Give the environment's id the meaning that it had where the study was planned."""
        spec = self._registration
        if spec is None:
            yield
            return
        earlier = gym.registry.get(spec.id)
        gym.registry[spec.id] = spec
        try:
            yield
        finally:
            if earlier is None:
                del gym.registry[spec.id]
            else:
                gym.registry[spec.id] = earlier

    def data(self, seed: int) -> ClusteredDataset:
        """Return the dataset that every agent gets for this seed."""
        is_range = isinstance(self.cluster_size, Mapping)
        return collect(
            self.env,
            self.n_clusters,
            seed=DATA_SEED_OFFSET + seed,
            cluster_size=self._draw_cluster_sizes if is_range else self.cluster_size,
            policy=self.behaviour,
            epsilon=self.epsilon,
        )

    def behaviour_policy(self, states: FloatArray) -> FloatArray:
        """Return the (N, K) probabilities with which the data's actions are drawn."""
        n_actions = self.scenario.n_actions
        policy = named_policy(self.behaviour, self.scenario)
        probabilities = action_probabilities(policy, states, n_actions, True)
        return (1 - self.epsilon) * probabilities + self.epsilon / n_actions

    def _draw_cluster_sizes(self, rng: np.random.Generator, n_clusters: int) -> IntArray:
        """Draw uniformly from `low` to `high`, both included."""
        low = whole_number("cluster_size's low", self.cluster_size.get("low"))
        high = whole_number("cluster_size's high", self.cluster_size.get("high"), least=low)
        return rng.integers(low, high + 1, n_clusters)
