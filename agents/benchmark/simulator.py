"""`Simulator`: the environment of one setting, its data for any seed, and policies' true values."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from clustered_mdp.adapters import cluster_size_of
from clustered_mdp.behaviours import Mixture, as_mixture
from clustered_mdp.collection import collect
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.checks import fraction, whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.envs.base import scenario_of, simulation_of
from clustered_mdp.online import online_regret
from clustered_mdp.policies import EpsilonGreedy, PolicyLike
from clustered_mdp.scenarios.dosed import Dosed, undosed
from clustered_mdp.scenarios.finite import FiniteScenario
from clustered_mdp.scenarios.foreign import Foreign
from clustered_mdp.scenarios.world import World
from clustered_mdp.values.exact import exact_value
from clustered_mdp.values.monte_carlo import monte_carlo_value
from clustered_mdp.values.regret import Rollouts, Yardstick, best_returns, is_solvable, measure_for

# Added to a study's seed, so that no seed of the data is also that of a simulated evaluation.
DATA_SEED_OFFSET = 1000
# Of a simulated evaluation's clusters. They give its standard error to within a quarter.
N_BATCHES = 10
BATCH_DIGITS = 8
# For the truth that an evaluator is scored against. Someone else's environment is slow to step.
ONLINE_SEED_OFFSET = 2**40  # so that no run meets the clusters that a policy was fitted on
TRUTH_SUBJECTS = 4000
TRUTH_SUBJECTS_IN_FOREIGN_ENV = 200
NEGLIGIBLE_DISCOUNT = 1e-3


class Simulator:
    """A setting of a study, ready to simulate.

    Args:
        setting: the values of a `Setting`, with any file or `"module:name"` already loaded.
        gamma: the discount at which agents are fitted and valued.
        rollouts: the size of a simulated evaluation, or None to be exact where that is possible.
        registration: of someone else's environment, which a worker's Gymnasium may not know.
        reference: as for a `Study`.
    """

    def __init__(
        self,
        setting: dict[str, Any],
        gamma: float,
        rollouts: Rollouts | None,
        registration: EnvSpec | None = None,
        reference: Mapping[str, Any] | None = None,
    ) -> None:
        self._registration = registration
        self._reference = reference or {}
        env_options = dict(setting)
        self.n_clusters = env_options.pop("n_clusters")
        self.cluster_size = env_options.pop("cluster_size")
        self.behaviour = env_options.pop("behaviour", None)
        self.epsilon = env_options.pop("epsilon", 0.0)
        self.dropout = env_options.pop("dropout", 0.0)
        self.fixed_data: ClusteredDataset | None = env_options.pop("data", None)
        self.online_steps: int | None = env_options.pop("online_steps", None)
        self._online_options = env_options | {"horizon": self.online_steps}
        self.env = gym.make("ClusteredMDP-v0", disable_env_checker=True, **env_options)
        self.scenario = scenario_of(self.env)
        _, self.horizon = simulation_of(self.env)
        self.gamma = gamma
        self.rollouts = rollouts
        fraction("gamma", gamma, allow_one=self.scenario.ends)

    @property
    def state_dim(self) -> int:
        """Of what a policy sees, which includes any stage."""
        return self.scenario.state_dim + bool(self.scenario.stages)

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

    # The data

    def data(self, seed: int) -> ClusteredDataset:
        """Return the dataset that every agent gets for this seed."""
        if self.fixed_data is not None:
            return self._checked(self.fixed_data)
        is_range = isinstance(self.cluster_size, Mapping)
        return collect(
            self.env,
            self.n_clusters,
            seed=DATA_SEED_OFFSET + seed,
            cluster_size=self._draw_cluster_sizes if is_range else self.cluster_size,
            policy=self.behaviour,
            epsilon=self.epsilon,
            dropout=self.dropout,
        )

    def _checked(self, data: ClusteredDataset) -> ClusteredDataset:
        given = (data.states.shape[1], data.n_actions)
        expected = (self.state_dim, self.scenario.n_actions)
        if given != expected:
            raise InputError(
                f"The data have {given[0]} state variables and {given[1]} actions, but "
                f"{self.scenario.name} has {expected[0]} and {expected[1]}. Name their scenario."
            )
        return data

    @cached_property
    def behaviour_policy(self) -> PolicyLike | Mixture:
        """That with which the data's actions are drawn."""
        mixture = as_mixture(self.behaviour, self.scenario)
        n_actions = self.scenario.n_actions
        policies = [EpsilonGreedy(each, self.epsilon, n_actions) for each in mixture.policies]
        return policies[0] if len(policies) == 1 else replace(mixture, policies=policies)

    def _draw_cluster_sizes(self, rng: np.random.Generator, n_clusters: int) -> IntArray:
        """Draw uniformly from `low` to `high`, both included."""
        low = whole_number("cluster_size's low", self.cluster_size.get("low"))
        high = whole_number("cluster_size's high", self.cluster_size.get("high"), least=low)
        return rng.integers(low, high + 1, n_clusters)

    # A policy's results. Returns are (2, clusters): the average, and the discounted return.

    @cached_property
    def measure(self) -> Yardstick:
        return measure_for(self.scenario, self.gamma, self.rollouts)

    def _returns(self, policy: PolicyLike | Mixture) -> FloatArray:
        if not isinstance(policy, Mixture):
            return self.measure.returns(policy)
        parts = [self.measure.returns(each) for each in policy.policies]
        return np.average(parts, axis=0, weights=policy.shares)

    @cached_property
    def _random(self) -> FloatArray:
        return self._returns(None)

    @cached_property
    def anchors(self) -> tuple[FloatArray, FloatArray]:
        """The averages that score 0 and 1, in each simulated cluster."""

        def averages(name: str, usual: FloatArray) -> FloatArray:
            given = self._reference.get(name)
            if given is None:
                return usual
            if isinstance(given, int | float):
                return np.array([float(given)])
            return self._returns(as_mixture(given, self.scenario))[0]

        return averages("zero", self._random[0]), averages("best", best_returns(self.measure)[0])

    def results_of(self, policy: PolicyLike | Mixture) -> dict[str, Any]:
        """Return its metrics, those of random actions, and any batches of their simulation."""
        own = self._returns(policy)
        returns = [*own, *best_returns(self.measure), self._random[0], *self.anchors]
        metrics = _metrics(*(each.mean() for each in returns))
        found = {name: float(value) for name, value in metrics.items()} | {
            "against": self.measure.against,
            "random_value": self._random[0].mean(),
            "random_value_discounted": self._random[1].mean(),
        }
        if own.shape[1] > 1:
            found["batches"] = _batches(returns, metrics["score"])
        return found

    def online_results_of(self, agent: Any, seed: int) -> dict[str, Any]:
        """Return its metrics over one run on new clusters, in which it may learn."""
        env = gym.make("ClusteredMDP-v0", disable_env_checker=True, **self._online_options)
        is_range = isinstance(self.cluster_size, Mapping)
        sizes = self._draw_cluster_sizes if is_range else self.cluster_size
        steps = online_regret(
            agent, env, self.n_clusters, ONLINE_SEED_OFFSET + seed, cluster_size=sizes
        )
        best = steps["reward"] + steps["regret"]
        weights = np.array([np.full(len(steps), 1 / len(steps)), self.gamma**steps.index])
        own, optimum, random = (
            weights @ x for x in (steps["reward"], best, best - steps["random_regret"])
        )
        metrics = _metrics(*own, *optimum, random[0], random[0], optimum[0])
        return {name: float(value) for name, value in metrics.items()} | {
            "against": "rule that knows everyone's effects",
            "random_value": random[0],
            "random_value_discounted": random[1],
        }

    # The truth for an evaluator

    def truth(self, policy: PolicyLike, horizon: int | None) -> tuple[float, float]:
        """Return the discounted return over so many steps, and its standard error.

        With no horizon there is no time limit either, since the data's is only where they stop.
        """
        world = self.scenario
        is_foreign = isinstance(undosed(world), Foreign)
        if horizon is None and self.gamma < 1:
            world = _without_time_limit(world)
            if is_foreign:
                discount = max(self.gamma, NEGLIGIBLE_DISCOUNT)
                horizon = math.ceil(math.log(NEGLIGIBLE_DISCOUNT) / math.log(discount))
        if horizon is None and is_solvable(world) and cluster_size_of(policy) == 1:
            return exact_value(policy, world, self.gamma).discounted, 0.0
        n_subjects = TRUTH_SUBJECTS_IN_FOREIGN_ENV if is_foreign else TRUTH_SUBJECTS
        value = monte_carlo_value(policy, world, self.gamma, n_subjects=n_subjects, horizon=horizon)
        return value.discounted, value.discounted_se


def _without_time_limit(world: World) -> World:
    scenario = undosed(world)
    if not isinstance(scenario, FiniteScenario) or not scenario.episode_limit:
        return world
    unlimited = replace(scenario, horizon=None)
    return replace(world, world=unlimited) if isinstance(world, Dosed) else unlimited


def _metrics(*returns: Any) -> dict[str, Any]:
    """From the policy's two returns, the optimum's two, and the three other averages."""
    value, discounted, optimum, discounted_optimum, random, zero, best = returns
    with np.errstate(divide="ignore", invalid="ignore"):
        score = (value - zero) / np.mean(best - zero)
    return {
        "value": value,
        "value_discounted": discounted,
        "regret": optimum - value,
        "regret_discounted": discounted_optimum - discounted,
        "gain": value - random,
        "score": np.where(np.isfinite(score), score, np.nan),
    }


def _batches(returns: list[FloatArray], score: float) -> str:
    """Each metric in batches of the simulated clusters, as JSON."""
    count = min(N_BATCHES, *(len(each) for each in returns if len(each) > 1))
    means = [
        np.array([batch.mean() for batch in np.array_split(each, count)]) if len(each) > 1 else each
        for each in returns
    ]
    metrics = _metrics(*means)
    *_, zero, best = means
    if np.isfinite(score):  # its denominator is simulated too
        metrics["score"] = metrics["score"] - score * ((best - zero) / np.mean(best - zero) - 1)
    return json.dumps(
        {
            name: [float(f"{x:.{BATCH_DIGITS}g}") for x in batches]
            for name, batches in metrics.items()
            if np.isfinite(batches).all()
        }
    )
