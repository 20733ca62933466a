"""Making a copy of someone else's environment, from its id or from a function."""

import importlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.envs import registration
from gymnasium.envs.registration import EnvSpec

from clustered_mdp.common.exceptions import InputError

EnvMaker: TypeAlias = str | EnvSpec | Callable[..., gym.Env]
"""A registered id or its specification, or a class or function that makes the environment."""

# What running an environment never changes, so that its clones can share it.
_CONSTANT = int | float | str | None | gym.Space | EnvSpec


def check_maker(maker: object) -> None:
    """Refuse what cannot make a new environment for each subject."""
    can_make_copies = isinstance(maker, str | EnvSpec) or callable(maker)
    if isinstance(maker, gym.Env) or not can_make_copies:
        raise InputError(
            "Each subject needs an environment of their own, so pass an id or a function "
            "that makes one."
        )


def find_spec(env_id: str) -> EnvSpec:
    """What is registered under an id. As in `gym.make`, "module:id" imports the module first."""
    module, _, full_name = env_id.rpartition(":")
    try:
        if module:
            importlib.import_module(module)
        namespace, name, version = registration.parse_env_id(full_name)
        if version is None:
            version = registration.find_highest_version(namespace, name)
        return gym.spec(registration.get_env_id(namespace, name, version))
    except (gym.error.Error, ImportError) as error:
        raise InputError(f"Gymnasium cannot make {env_id!r}. {error}") from error


def with_code(spec: EnvSpec) -> EnvSpec:
    """The specification with the environment's class itself, in place of its import path."""
    if not isinstance(spec.entry_point, str):
        return spec
    try:
        creator: Any = registration.load_env_creator(spec.entry_point)
    except (gym.error.Error, ImportError, AttributeError) as error:
        raise InputError(f"Gymnasium cannot make {spec.id!r}. {error}") from error
    return replace(spec, entry_point=creator)


def with_arguments(maker: EnvMaker, arguments: dict[str, Any]) -> EnvMaker:
    """A maker that gives these arguments to the environment's constructor."""
    check_maker(maker)
    if isinstance(maker, str) and not arguments:
        return maker
    if isinstance(maker, str | EnvSpec):
        spec = _spec_of(maker)
        return replace(spec, kwargs=spec.kwargs | arguments)
    return partial(maker, **arguments) if arguments else maker


def constructor(maker: EnvMaker, horizon: int | None) -> Callable[[], gym.Env]:
    """A function that makes copies, whose time limit does not cut them off before `horizon`."""
    make = _registered_constructor(_spec_of(maker)) if isinstance(maker, str | EnvSpec) else maker
    return partial(_make_with_limit, make, horizon)


def step_limit(env: gym.Env) -> int | None:
    """The most steps that the environment's wrappers and its registration allow, if they say."""
    limits = [vars(wrapper)["_max_episode_steps"] for wrapper in _time_limits(env)]
    spec = env.unwrapped.spec
    if spec and spec.max_episode_steps:
        limits.append(spec.max_episode_steps)
    return min(limits, default=None)


def _spec_of(maker: str | EnvSpec) -> EnvSpec:
    return with_code(find_spec(maker) if isinstance(maker, str) else maker)


def _registered_constructor(spec: EnvSpec) -> Callable[[], gym.Env]:
    if spec.additional_wrappers or not callable(spec.entry_point):
        return partial(gym.make, spec, disable_env_checker=True)
    # `gym.make` and its wrappers would cost more than a short episode does. No time limit is
    # needed, since whoever steps a copy stops at the horizon.
    return _quickest_constructor(spec)


def _construct(spec: EnvSpec) -> gym.Env:
    assert callable(spec.entry_point)
    env = spec.entry_point(**deepcopy(spec.kwargs))
    if isinstance(env, gym.Env):
        env.unwrapped.spec = spec
    return env


def _quickest_constructor(spec: EnvSpec) -> Callable[[], gym.Env]:
    """Cloning a new copy where that is as good as calling the constructor, which is far slower.

    A clone skips whatever else a constructor does. So only Gymnasium's own environments are cloned,
    and only those whose new copies are all alike.
    """
    construct = partial(_construct, spec)
    if not getattr(spec.entry_point, "__module__", "").startswith("gymnasium."):
        return construct
    with closing(construct()) as one, closing(construct()) as another:
        try:
            are_alike = pickle.dumps(vars(one)) == pickle.dumps(vars(another))
        except (pickle.PicklingError, TypeError, AttributeError):
            return construct
        if not are_alike:
            return construct
        constants = {name: part for name, part in vars(one).items() if isinstance(part, _CONSTANT)}
        variables = {name: part for name, part in vars(one).items() if name not in constants}
        return partial(_clone, type(one), constants, pickle.dumps(variables))


def _clone(kind: type[gym.Env], constants: dict[str, Any], pickled_variables: bytes) -> gym.Env:
    env = kind.__new__(kind)
    # Python reads attributes faster if they were set one by one, and not through `__dict__`.
    for name, part in (constants | pickle.loads(pickled_variables)).items():
        setattr(env, name, part)
    return env


def _make_with_limit(make: Callable[[], gym.Env], horizon: int | None) -> gym.Env:
    env = make()
    if horizon is not None:
        for wrapper in _time_limits(env):
            wrapper._max_episode_steps = horizon  # Gymnasium has no public way to move the limit.
    return env


def _time_limits(env: gym.Env) -> Iterator[gym.wrappers.TimeLimit]:
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            yield env
        env = env.env
