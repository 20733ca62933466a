"""Many clusters in one array operation, seen by cluster or by subject."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.envs.base import RENDERING, Simulation

# Gymnasium 1.0 has no AutoresetMode, and later versions warn when it is not declared.
_MODES = getattr(gym.vector, "AutoresetMode", None)
_AUTORESET = {"autoreset_mode": _MODES.NEXT_STEP} if _MODES else {}
_WRAPPED = (
    "A wrapper changes the clusters' rewards or their info, so each subject's reward is lost. Put "
    "it around the SubjectView, not under it."
)


class ClusterVectorEnv(Simulation, VectorEnv):
    """`gym.make_vec("ClusteredMDP-v0", num_envs=n)`: n independent clusters.

    Observations are (n, M, d), actions (n, M), rewards (n,) and `info["rewards"]` (n, M). As in
    every Gymnasium vector environment, the step after the last one resets and is no transition.
    The arguments are those of `ClusterEnv`.
    """

    metadata = RENDERING | _AUTORESET

    def __init__(
        self, num_envs: int = 1, max_episode_steps: int | None = None, **options: Any
    ) -> None:
        super().__init__(num_envs, **options)
        if max_episode_steps is not None:
            self.horizon = min(self.horizon, whole_number("max_episode_steps", max_episode_steps))
        self.num_envs = num_envs
        choices = np.full(self.cluster_size, self.scenario.n_actions)
        self.single_observation_space = self._state_space(self.cluster_size)
        self.single_action_space = spaces.MultiDiscrete(choices)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Array, dict]:
        if options and not np.all(options.get("reset_mask", True)):
            raise InputError("The clusters share one clock. Reset them all, with no reset_mask.")
        super().reset(seed=seed)
        return self._begin(self.np_random), self._info()

    def _info(self) -> dict[str, Array]:
        found = self._unobserved()
        return found | {f"_{name}": np.ones(self.num_envs, bool) for name in found}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict]:
        count = self.num_envs
        restarting = self._over
        if restarting:
            states, rewards, truncated = self._begin(self.np_random), np.zeros(self._shape), False
        else:
            states, rewards, truncated = self._advance(actions)
        info = {"rewards": rewards, "_rewards": np.full(count, not restarting)} | self._info()
        means = rewards @ np.full(self.cluster_size, 1 / self.cluster_size)
        ended = self._ended & truncated  # the clusters share one clock, so they finish together
        return states, means, ended, ~ended & truncated, info

    def render(self) -> Any:
        return tuple(map(self._frame, range(self.num_envs))) if self.render_mode else None


class SubjectView(VectorEnv):
    """A vector environment of n clusters, seen as n·M subjects, cluster after cluster.

    Observations are (n·M, d); actions and rewards are (n·M,). `clusters` holds each one's cluster.
    """

    def __init__(self, env: VectorEnv) -> None:
        shape = getattr(getattr(env, "single_observation_space", None), "shape", None)
        if shape is None or len(shape) != 2:
            raise InputError('SubjectView needs the result of gym.make_vec("ClusteredMDP-v0").')
        states: Any = env.single_observation_space
        actions: Any = env.single_action_space
        self.env, self.metadata, self.render_mode = env, env.metadata, env.render_mode
        self.clusters = np.arange(env.num_envs).repeat(shape[0])
        self.num_envs = len(self.clusters)
        self.single_observation_space = spaces.Box(states.low[0], states.high[0], dtype=np.float64)
        self.single_action_space = spaces.Discrete(actions.nvec[0])
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Array, dict]:
        states, info = self.env.reset(seed=seed, options=options)
        return states.reshape(self.num_envs, -1), self._info(info)

    def _info(self, info: dict) -> dict[str, Array]:
        if not isinstance(info, dict):
            raise InputError(_WRAPPED)
        found = {"trend": info["trend"][self.clusters]} if "trend" in info else {}
        found |= {name: info[name].reshape(-1) for name in ("active", "terminated") if name in info}
        if "traits" in info:
            found["traits"] = info["traits"].reshape(self.num_envs, -1)
        return found | {f"_{name}": np.ones(self.num_envs, bool) for name in found}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict]:
        states, means, ended, cut, info = self.env.step(
            np.reshape(actions, (self.env.num_envs, -1))
        )
        found, rewards = self._info(info), np.zeros(self.num_envs)
        rewards += np.reshape(info.get("rewards", 0), -1)
        if np.abs(rewards.reshape(len(means), -1).mean(axis=1) - means).max() > 1e-9 * (
            1 + np.abs(rewards).max()
        ):
            raise InputError(_WRAPPED)
        return (
            states.reshape(self.num_envs, -1),
            rewards,
            ended[self.clusters],
            cut[self.clusters],
            found,
        )

    def render(self) -> Any:
        return self.env.render()

    def close_extras(self, **kwargs: Any) -> None:
        self.env.close(**kwargs)
