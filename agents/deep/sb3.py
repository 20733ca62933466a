"""Clusters as a Stable-Baselines3 `VecEnv` of subjects."""

from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.imports import require
from clustered_mdp.envs.base import Environment, Info
from clustered_mdp.envs.vector import SubjectView


def to_sb3(env: Environment) -> Any:
    """The n·M subjects of `gym.make_vec("ClusteredMDP-v0", num_envs=n)`, as SB3's `VecEnv`.

    The environment of a single cluster, such as the result of `clustered`, gives its M subjects.
    """
    base = require("stable_baselines3.common.vec_env", "deep", "Stable-Baselines3's VecEnv").VecEnv
    view = env if isinstance(env, SubjectView) else SubjectView(env)
    subject_env = type("SubjectVecEnv", (_Subjects, base), {})  # SB3 checks the base class
    return subject_env(view)


class _Subjects:
    """SB3 resets within the last step, where Gymnasium resets on the step after it."""

    _seeds: list[int | None]
    _options: list[dict[str, Any]]
    _get_indices: Any
    _reset_options: Any
    _reset_seeds: Any

    def __init__(self, view: SubjectView) -> None:
        self.view = view
        spaces = view.single_observation_space, view.single_action_space
        super().__init__(view.num_envs, *spaces)  # type: ignore[call-arg]

    def reset(self) -> Array:
        options = self._options[0]
        if any(other != options for other in self._options):
            raise InputError("The subjects are reset together. Give set_options one dict for all.")
        states, info = self.view.reset(seed=self._seeds[0], options=options or None)
        self.reset_infos = _by_subject(info, len(states))
        self._reset_seeds()
        self._reset_options()
        return states

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        states, rewards, terminated, truncated, info = self.view.step(self._actions)
        done = terminated | truncated
        infos = _by_subject(info, len(states))
        for subject in np.flatnonzero(done):
            infos[subject]["terminal_observation"] = states[subject]
            infos[subject]["TimeLimit.truncated"] = bool(truncated[subject])
        if done.any():
            states, info = self.view.replace_finished()
            first_infos = _by_subject(info, len(states))
            for subject in np.flatnonzero(done):
                self.reset_infos[subject] = first_infos[subject]
        return states, rewards.astype(np.float32), done, infos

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


def _by_subject(info: Info, n_subjects: int) -> list[dict[str, Any]]:
    """An info for each subject, with their action mask if there is one."""
    if "action_mask" in info:
        return [{"action_mask": mask} for mask in info["action_mask"]]
    return [{} for _ in range(n_subjects)]
