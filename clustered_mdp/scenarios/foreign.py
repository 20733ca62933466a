"""Any Gymnasium environment with discrete actions, as a scenario of clusters."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import fraction, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.noise import Noise
from clustered_mdp.scenarios.world import World, additive_noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Foreign(World):
    """`clustered` describes the arguments."""

    env: str | Callable[[], gym.Env]
    reward_noise: Noise = field(default_factory=Noise)
    horizon: int | None = None
    transitions_shared: float = 0.0
    shock: Callable[[list[gym.Env], np.random.Generator], object] | None = None

    def __post_init__(self) -> None:
        fraction("transitions_shared", self.transitions_shared, allow_one=True)
        if isinstance(self.env, gym.Env) or not (isinstance(self.env, str) or callable(self.env)):
            raise InputError(
                "Each subject needs an environment of their own, so pass an id or a function "
                "that makes one."
            )
        with closing(self.make()) as env:
            if not isinstance(actions := env.action_space, spaces.Discrete):
                raise InputError(
                    f"The actions must be Discrete, not {actions}. Wrap the environment so that "
                    "they are."
                )
            within_limit("actions", int(actions.n), "Merge some actions.")
            within_limit(
                "state variables", spaces.flatdim(env.observation_space), "Wrap it to give fewer."
            )
            box: Any = spaces.flatten_space(env.observation_space)
            vars(self).update(
                name=self.env
                if isinstance(self.env, str)
                else env.spec.id
                if env.spec
                else type(env.unwrapped).__name__,
                n_actions=int(actions.n),
                state_dim=len(box.low),
                bounds=(box.low.astype(float), box.high.astype(float)),
                horizon=self.horizon or (env.spec and env.spec.max_episode_steps),
            )
        if self.horizon is None:
            raise InputError(f"{self.name} sets no limit on its steps. Give one with horizon=.")

    def make(self) -> gym.Env:
        if not isinstance(self.env, str):
            return self.env()
        try:
            return gym.make(self.env, disable_env_checker=True)
        except gym.error.Error as error:
            raise InputError(f"Gymnasium cannot make {self.env!r}. {error}") from error

    def start(self, sizes: Array, rng: np.random.Generator) -> "_Cohort":
        return _Cohort(self, sizes, rng)


class _Cohort:
    def __init__(self, scenario: Foreign, sizes: Array, rng: np.random.Generator) -> None:
        self.scenario, self.sizes, self.rng, self.time = scenario, sizes, rng, 0
        self._envs: list[Any] = [scenario.make() for _ in range(sizes.sum())]
        seeds = rng.integers(2**63, size=len(self._envs)).tolist()
        firsts = (env.reset(seed=seed)[0] for env, seed in zip(self._envs, seeds, strict=True))
        self._states = np.array([self._flat(each) for each in firsts], float)
        self.traits, self.active, self.ended = (
            np.empty((len(seeds), 0)),
            np.ones(len(seeds), bool),
            np.zeros(len(seeds), bool),
        )

    def _flat(self, observation: Any) -> Any:
        return spaces.flatten(self._envs[0].observation_space, observation)

    @property
    def observed(self) -> Array:
        return self._states.copy()

    def _step(self, subject: int, action: int, seed: int | None) -> float:
        """With a `seed`, the subject's own stream of random numbers waits for this one step."""
        env = self._envs[subject]
        own = env.unwrapped.np_random
        if seed is not None:
            env.unwrapped.np_random = np.random.default_rng(seed)
        observation, reward, ended, cut, _ = env.step(action + int(env.action_space.start))
        env.unwrapped.np_random, self._states[subject] = own, self._flat(observation)
        self.ended[subject], self.active[subject] = ended, not (ended or cut)
        if ended or cut:
            env.close()
        return reward

    def step(self, actions: Array, noise_free_rewards: bool = False) -> Array:
        scenario, rng, count, active = self.scenario, self.rng, len(self.sizes), self.active.copy()
        noise = additive_noise(
            scenario.reward_noise,
            rng.standard_normal((count, 1)),
            self.sizes,
            self._states,
            actions,
            rng,
        )
        rewards = noise[:, 0] * active * (not noise_free_rewards)
        seeds, together = (
            rng.integers(2**63, size=(count, 2)).tolist(),
            rng.random(count) < scenario.transitions_shared,
        )
        for cluster, members in enumerate(
            np.split(np.arange(len(active)), np.cumsum(self.sizes)[:-1])
        ):
            if len(members := members[active[members]]) and scenario.shock:
                scenario.shock(
                    [self._envs[i].unwrapped for i in members],
                    np.random.default_rng(seeds[cluster][0]),
                )
            for i in members:
                rewards[i] += self._step(
                    i, int(actions[i]), seeds[cluster][1] if together[cluster] else None
                )
        self.time += 1
        return rewards
