"""Any Gymnasium environment with discrete actions, as a scenario of clusters."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import TypeAlias, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from clustered_mdp.common.arrays import Array, BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import fraction, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.noise import Noise, draw_noise
from clustered_mdp.scenarios.world import World

EnvMaker: TypeAlias = str | Callable[[], gym.Env]
"""A registered id, or a function that makes the environment."""

Shock: TypeAlias = Callable[[list[gym.Env], np.random.Generator], object]
"""Changes a cluster's active environments before a step. What it returns is ignored."""

SEED_LIMIT = 2**63  # seeds are drawn from all the 64-bit integers that are not negative


@dataclass(frozen=True, eq=False, kw_only=True)
class Foreign(World):
    """Each subject lives in their own copy of `env`. `clustered` describes the arguments."""

    env: EnvMaker
    reward_noise: Noise = field(default_factory=Noise)
    horizon: int | None = None
    transitions_shared: float = 0.0
    shock: Shock | None = None

    def __post_init__(self) -> None:
        fraction("transitions_shared", self.transitions_shared, allow_one=True)
        can_make_copies = isinstance(self.env, str) or callable(self.env)
        if isinstance(self.env, gym.Env) or not can_make_copies:
            raise InputError(
                "Each subject needs an environment of their own, so pass an id or a function "
                "that makes one."
            )
        with closing(self.make()) as example:
            self._read_spaces(example)
            self._set_fields(name=self._name_of(example), horizon=self._horizon_of(example))
        if self.horizon is None:
            raise InputError(f"{self.name} sets no limit on its steps. Give one with horizon=.")

    def make(self) -> gym.Env:
        """A new copy of the environment."""
        if not isinstance(self.env, str):
            return self.env()
        try:
            return gym.make(self.env, disable_env_checker=True)
        except gym.error.Error as error:
            raise InputError(f"Gymnasium cannot make {self.env!r}. {error}") from error

    def start(self, sizes: IntArray, rng: np.random.Generator) -> "_Cohort":
        """Make and reset a copy for each subject, in clusters of these sizes."""
        return _Cohort(self, sizes, rng)

    def _read_spaces(self, example: gym.Env) -> None:
        """Take the number of actions, and the number and bounds of the flattened states."""
        if not isinstance(example.action_space, spaces.Discrete):
            raise InputError(
                f"The actions must be Discrete, not {example.action_space}. Wrap the environment "
                "so that they are."
            )
        n_actions = int(example.action_space.n)
        within_limit("actions", n_actions, "Merge some actions.")
        n_variables = spaces.flatdim(example.observation_space)
        within_limit("state variables", n_variables, "Wrap it to give fewer.")
        box = cast(spaces.Box, spaces.flatten_space(example.observation_space))
        self._set_fields(
            n_actions=n_actions,
            state_dim=len(box.low),
            bounds=(box.low.astype(float), box.high.astype(float)),
        )

    def _name_of(self, example: gym.Env) -> str:
        if isinstance(self.env, str):
            return self.env
        if example.spec:
            return example.spec.id
        return type(example.unwrapped).__name__

    def _horizon_of(self, example: gym.Env) -> int | None:
        if self.horizon:
            return self.horizon
        if example.spec:
            return example.spec.max_episode_steps
        return None


class _Cohort:
    """The `Subjects` of a foreign scenario. Their environments are stepped one at a time."""

    def __init__(self, scenario: Foreign, sizes: IntArray, rng: np.random.Generator) -> None:
        self.scenario = scenario
        self.sizes = sizes
        self.rng = rng
        self.time = 0
        n_subjects = int(sizes.sum())
        self.traits: FloatArray = np.empty((n_subjects, 0))
        self.active: BoolArray = np.ones(n_subjects, bool)
        self.ended: BoolArray = np.zeros(n_subjects, bool)

        self._envs = [scenario.make() for _ in range(n_subjects)]
        seeds = rng.integers(SEED_LIMIT, size=n_subjects).tolist()
        first_states = []
        for env, seed in zip(self._envs, seeds, strict=True):
            observation, _ = env.reset(seed=seed)
            first_states.append(self._flatten(observation))
        self._states = np.array(first_states, dtype=float)

    @property
    def observed(self) -> FloatArray:
        return self._states.copy()

    def step(self, actions: IntArray, noise_free_rewards: bool = False) -> FloatArray:
        scenario = self.scenario
        n_clusters = len(self.sizes)

        # All of these are drawn whether or not they are used, so that a seed gives the same states.
        effects = self.rng.standard_normal((n_clusters, 1))
        rewards = draw_noise(
            scenario.reward_noise, effects, self.sizes, self._states, actions, self.rng
        )[:, 0]
        seeds = self.rng.integers(SEED_LIMIT, size=(n_clusters, 2)).tolist()
        shares_draws = self.rng.random(n_clusters) < scenario.transitions_shared

        if noise_free_rewards:
            rewards *= 0
        rewards *= self.active  # idle subjects get no reward
        for cluster, members in enumerate(self._active_members()):
            shock_seed, transition_seed = seeds[cluster]
            if members and scenario.shock:
                envs = [self._envs[subject].unwrapped for subject in members]
                scenario.shock(envs, np.random.default_rng(shock_seed))
            shared_seed = transition_seed if shares_draws[cluster] else None
            for subject in members:
                rewards[subject] += self._step_subject(subject, int(actions[subject]), shared_seed)
        self.time += 1
        return rewards

    def _active_members(self) -> list[list[int]]:
        """For each cluster, the subjects who take the coming step."""
        clusters = np.split(np.arange(len(self.active)), np.cumsum(self.sizes)[:-1])
        return [members[self.active[members]].tolist() for members in clusters]

    def _step_subject(self, subject: int, action: int, shared_seed: int | None) -> float:
        """Step one subject's environment, and return its reward.

        Given a `shared_seed`, the environment draws from that for this step, and its own stream of
        random numbers waits.
        """
        env = self._envs[subject]
        first_action = int(cast(spaces.Discrete, env.action_space).start)
        own_rng = env.unwrapped.np_random
        if shared_seed is not None:
            env.unwrapped.np_random = np.random.default_rng(shared_seed)
        observation, reward, terminated, truncated, _ = env.step(first_action + action)
        env.unwrapped.np_random = own_rng

        self._states[subject] = self._flatten(observation)
        self.ended[subject] = terminated
        if terminated or truncated:
            self.active[subject] = False
            env.close()
        return cast(float, reward)

    def _flatten(self, observation: object) -> Array:
        return cast(Array, spaces.flatten(self._envs[0].observation_space, observation))
