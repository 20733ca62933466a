"""From an environment's arguments to its scenario: finding it, and applying the options."""

import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

import gymnasium as gym
import numpy as np

from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike
from clustered_mdp.scenarios import sepsis
from clustered_mdp.scenarios.dosed import Dosed, undosed
from clustered_mdp.scenarios.finite import FiniteScenario
from clustered_mdp.scenarios.foreign import Foreign
from clustered_mdp.scenarios.noise import Noise, Variance, with_psi
from clustered_mdp.scenarios.presets import OPTIONS, PRESETS
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World


def make_scenario(scenario: World | PathLike = "synthetic", **options: Any) -> World:
    """A scenario from its name, its saved file or itself, with any of `OPTIONS` applied.

    An option that is None is left as the scenario has it.
    """
    unknown_names = [name for name in options if name not in OPTIONS]
    if unknown_names:
        known_names = [*OPTIONS, "cluster_size", "horizon"]
        raise unknown("environment option", unknown_names[0], known_names)
    found = _find(scenario)
    given = {name: _hashable(value) for name, value in options.items() if value is not None}
    dose = given.pop("dose", isinstance(found, Dosed))
    if not isinstance(dose, bool | np.bool_):
        raise InputError(f"dose must be True or False, not {dose!r}.")
    if not given and dose == isinstance(found, Dosed):
        return found
    world = _with_options(undosed(found), **given) if given else undosed(found)
    return _with_doses(world) if dose else world


def with_horizon(world: World, horizon: int) -> World:
    """Someone else's environment with this time limit in place of its own. Ours have none."""
    scenario = undosed(world)
    if not isinstance(scenario, Foreign) or scenario.horizon == horizon:
        return world
    limited = replace(scenario, horizon=horizon)
    return replace(world, world=limited) if isinstance(world, Dosed) else limited


def _find(scenario: World | PathLike) -> World:
    """What a name stands for: a built-in scenario first, then a file, then a Gymnasium id."""
    if isinstance(scenario, World):
        return scenario
    if isinstance(scenario, str) and scenario in PRESETS:
        return PRESETS[scenario]
    if scenario == sepsis.NAME:
        return sepsis.scenario()
    if isinstance(scenario, str | os.PathLike) and Path(scenario).is_file():
        return Scenario.load(scenario)
    if isinstance(scenario, str) and scenario in gym.registry:
        return Foreign(env=scenario)  # It is not cached, since an id can be registered anew.
    raise unknown("scenario or scenario file", scenario, [*PRESETS, sepsis.NAME])


def _hashable(value: Any) -> Any:
    """A list or an array of variances as a tuple, so that it can be the key of a cache."""
    if isinstance(value, list) or np.ndim(value) > 0:
        return tuple(value)
    return value


# The next two are cached so that the same arguments give the same object. Solutions are cached by
# that object in turn, so a scenario is solved once however many environments run it.


@lru_cache(maxsize=64)
def _with_doses(world: World) -> Dosed:
    return Dosed(world)


@lru_cache(maxsize=64)
def _with_options(
    scenario: World,
    psi: float | None = None,
    persistence: float | None = None,
    **variances: Variance,
) -> World:
    if psi is not None and variances:
        raise InputError(f"Give either psi or the variances ({', '.join(variances)}), not both.")

    if isinstance(scenario, Scenario):
        return replace(
            scenario,
            state_noise=_changed_noise(scenario.state_noise, "state", psi, variances),
            reward_noise=_changed_noise(scenario.reward_noise, "reward", psi, variances),
            persistence=scenario.persistence if persistence is None else persistence,
        )

    # The other kinds add no noise to their states. There ψ scales how far transitions are shared.
    given: dict[str, Any] = dict(variances)
    if persistence is not None:
        given["persistence"] = persistence
    changes = scenario.reward_changes(psi, given)
    factor = 1 if psi is None else psi
    if isinstance(scenario, FiniteScenario):
        return replace(scenario, **changes, shared=factor * scenario.shared)
    foreign = cast(Foreign, scenario)
    transitions_shared = factor * foreign.transitions_shared
    return replace(foreign, **changes, transitions_shared=transitions_shared)


def _changed_noise(
    noise: Noise, outcome: str, psi: float | None, variances: dict[str, Variance]
) -> Noise:
    """The noise of the "state" or the "reward", under ψ or with the variances given for it."""
    if psi is not None:
        return with_psi(noise, psi)
    return replace(
        noise,
        shared=variances.get(f"{outcome}_shared", noise.shared),
        own=variances.get(f"{outcome}_own", noise.own),
    )
