"""Clusters as a Stable-Baselines3 `VecEnv` of subjects."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.imports import require
from clustered_mdp.envs.vector import SubjectView


def to_sb3(env: VectorEnv) -> Any:
    """The n·M subjects of `gym.make_vec("ClusteredMDP-v0", num_envs=n)`, as SB3's `VecEnv`."""
    base = require("stable_baselines3.common.vec_env", "deep", "Stable-Baselines3's VecEnv").VecEnv
    view = env if isinstance(env, SubjectView) else SubjectView(env)
    subject_env = type("SubjectVecEnv", (_Subjects, base), {})  # SB3 checks the base class
    return subject_env(view)


class _Subjects:
    """SB3 resets within the last step, where Gymnasium resets on the step after it."""

    _seeds: list[int | None]
    _get_indices: Any
    _reset_seeds: Any

    def __init__(self, view: SubjectView) -> None:
        self.view = view
        spaces = view.single_observation_space, view.single_action_space
        super().__init__(view.num_envs, *spaces)  # type: ignore[call-arg]

    def reset(self) -> Array:
        states, _ = self.view.reset(seed=self._seeds[0])
        self._reset_seeds()
        return states

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        states, rewards, ended, cut, info = self.view.step(self._actions)
        if not (done := ended | cut).any():
            return states, rewards.astype(np.float32), done, [{} for _ in states]
        pairs = zip(states, info.get("terminated", ended), strict=True)
        infos = [{"terminal_observation": s, "TimeLimit.truncated": not e} for s, e in pairs]
        return self.view.reset()[0], rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.view.close()

    def get_images(self) -> Any:
        return self.view.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.view.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.view.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list:
        result = getattr(self.view.env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
