"""The built-in scenarios, and the options that adjust any scenario."""

import os
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike
from clustered_mdp.scenarios import sepsis
from clustered_mdp.scenarios.foreign import Foreign
from clustered_mdp.scenarios.lasting import Trait, Trend
from clustered_mdp.scenarios.noise import Noise, Normal, with_psi
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World

OPTIONS = ("psi", "state_shared", "state_own", "reward_shared", "reward_own", "persistence")


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """A quadratic in one state variable: per action, the coefficients of 1, S and S²."""

    by_action: list[list[float]]

    def __call__(self, states: Array, actions: Array) -> Array:
        total = np.zeros(len(states))
        for coefficients in np.transpose(self.by_action)[::-1]:  # Horner's rule
            total *= states[:, 0]
            same = (coefficients == coefficients[0]).all()
            total += coefficients[0] if same else coefficients.take(actions, mode="clip")
        return total


_SYNTHETIC = Scenario(
    name="synthetic",
    transition=_Quadratic([[0, -0.5], [0, 0.5]]),
    reward=_Quadratic([[0, 1, -0.25], [0, 1, 0.25]]),
    initial=Normal(0, 0.25),
    state_noise=Noise(shared=0.25),
    reward_noise=Noise(shared=4, own=0.25),
)

# The means were fitted to the Intern Health Study by Hu, Wang, Wu and Shi
# (github.com/zaza0209/GEERL). The state is the cube root of steps; the reward is sleep.
_IHS = Scenario(
    name="ihs",
    transition=_Quadratic(
        [[16.633358, -0.05159367, 0.009979143], [17.898207, -0.11208061, 0.009965586]]
    ),
    reward=_Quadratic(
        [[18.875029, 0.04203592, -0.0008070524], [18.343073, 0.06162877, -0.0003852147]]
    ),
    initial=Normal(14.4, 4.2**2),
    state_noise=Noise(shared=11.5 * 0.07, own=11.5 * 0.93),
    reward_noise=Noise(shared=2.2 * 0.09, own=2.2 * 0.91),
    bounds=(0, 45),
)


def _multistate_transition(states: Array, actions: Array) -> Array:
    pushes = np.array([[0, 0, 0], [0.5, -0.3, 0], [-0.3, 0, 0.5]])
    return states @ np.array([[0.5, 0.1, 0], [0, 0.4, 0.2], [0.1, 0, 0.3]]) + pushes[actions]


def _multistate_reward(states: Array, actions: Array) -> Array:
    x, y, z = states.T
    effect = np.choose(actions, [0, 0.5 * y - 0.4 * x - 0.1, 0.5 * x - 0.3 * y * z])
    return 0.5 * x + 0.2 * y - 0.15 * z**2 + effect


def _wave_reward(states: Array, actions: Array) -> Array:
    s = states[:, 0]
    return np.tanh(2 * s) + (actions - 0.5) * (np.sin(2 * s) + 0.5 * np.exp(-4 * s**2) - 0.3)


@dataclass(frozen=True)
class _GrowingVariance:
    """A variance that is `base` at S = 0 under action 0, and grows with both."""

    base: float

    def __call__(self, states: Array, actions: Array) -> Array:
        return self.base * np.exp(2 * np.tanh(states[:, 0]) + 0.7 * actions)


# Action 1 pays where the state is high, and lowers the state.
_TRADE_OFF = Scenario(
    transition=_Quadratic([[0.2, 0.5], [-0.2, 0.5]]),
    reward=_Quadratic([[0, 0.5, -0.1], [0.3, 1.0, -0.1]]),
    state_noise=Noise(shared=0.25, own=0.25),
    reward_noise=Noise(shared=1, own=1),
)


def _with_traits(
    name: str, slope: float = 0, confounding: float = 0.8, memory: float = 0.4, kept: float = 1
) -> Scenario:
    """Action 1 raises the state, and pays where it is low. One trait moves state and reward."""
    return Scenario(
        name=name,
        transition=_Quadratic([[-0.2, memory], [0.2, memory]]),
        reward=_Quadratic([[0, slope], [-0.1, slope - 0.25]]),
        state_noise=Noise(shared=0.16, own=0.36),
        reward_noise=Noise(shared=0.49, own=0.49),
        traits=[
            Trait(state=0.5, initial=0.5, reward=confounding, persistence=kept),
            Trait(reward=(1 - confounding**2) ** 0.5, persistence=kept),
            Trait(of="cluster", reward=0.5),
        ],
    )


def _three_stage_transition(states: Array, actions: Array, stage: int) -> Array:
    return 0.7 * states[:, 0] + actions * (0.3 if stage == 1 else 0.5)


PRESETS = {
    scenario.name: scenario
    for scenario in (
        _SYNTHETIC,
        _IHS,
        replace(
            _IHS,
            name="ihs-released",
            state_noise=Noise(shared=4.2, own=18.6 - 4.2, max_share=0.95),
            reward_noise=Noise(shared=2.1, own=9.6 - 2.1, max_share=0.95),
        ),
        Scenario(
            name="multistate",
            transition=_multistate_transition,
            reward=_multistate_reward,
            n_actions=3,
            initial=Normal([0, 0, 0], 1),
            state_noise=Noise(shared=0.3, own=0.3),
            reward_noise=Noise(shared=2, own=1),
        ),
        replace(_TRADE_OFF, name="nonpolynomial", reward=_wave_reward),
        replace(
            _TRADE_OFF,
            name="heteroscedastic",
            reward_noise=Noise(shared=_GrowingVariance(0.7), own=_GrowingVariance(0.7)),
        ),
        replace(
            _TRADE_OFF,
            name="heavy-tailed",
            state_noise=Noise(shared=0.25, own=0.25, df=4),
            reward_noise=Noise(shared=1, own=1, df=3),
            bounds=(-8, 8),
        ),
        replace(
            _TRADE_OFF, name="independent", state_noise=Noise(own=0.5), reward_noise=Noise(own=2)
        ),
        # The next state depends on the action alone, so Q* is exactly linear in the state.
        Scenario(
            name="linear",
            transition=_Quadratic([[0.25], [-0.25]]),
            reward=_Quadratic([[0, 0.2], [0.5, 1.2]]),
            state_noise=Noise(own=0.5),
            reward_noise=Noise(shared=3, own=0.5),
        ),
        _with_traits("lasting"),
        _with_traits("lasting-reversed", slope=0.3, confounding=-0.8),
        _with_traits("fading", kept=0.8),
        _with_traits("slow", memory=0.85),
        replace(
            _TRADE_OFF,
            name="trend",
            trend=Trend(reward=np.linspace(0, 3, 30), state=np.linspace(-0.5, 0.5, 30)),
            traits=[Trait(of="cluster", reward=0.5)],
        ),
        # Treatment costs now and pays later, so at the last stage it is all but wasted.
        Scenario(
            name="three-stage",
            stages=3,
            transition=_three_stage_transition,
            reward=_Quadratic([[0, 1], [-0.4, 0.7]]),
            state_noise=Noise(shared=0.3, own=0.2),
            reward_noise=Noise(shared=2, own=0.5),
        ),
    )
}


def extent(scenario: World) -> float:
    """A bound that no state of a preset passes, by over ten standard deviations. Else infinity."""
    known = PRESETS.get(scenario.name)
    if (
        not known
        or not isinstance(scenario, Scenario)
        or (known.transition, known.traits, known.trend)
        != (scenario.transition, scenario.traits, scenario.trend)
    ):
        return np.inf
    noise: Any = scenario.state_noise
    mild = not (callable(noise.shared) or callable(noise.own) or noise.df or scenario.persistence)
    return (
        50.0
        if mild
        and known.initial is scenario.initial
        and np.max(np.add(noise.shared, noise.own)) <= 1
        else np.inf
    )


def make_scenario(scenario: World | PathLike = "synthetic", **options: Any) -> World:
    """A scenario from its name, its saved file or itself, with any of `OPTIONS` applied."""
    for name in options.keys() - OPTIONS:
        raise unknown("environment option", name, [*OPTIONS, "cluster_size", "horizon"])
    if isinstance(scenario, str) and scenario in PRESETS:
        scenario = PRESETS[scenario]
    elif scenario == sepsis.NAME:
        scenario = sepsis.scenario()
    elif isinstance(scenario, str | os.PathLike) and Path(scenario).is_file():
        scenario = Scenario.load(scenario)
    elif isinstance(scenario, str) and scenario in gym.registry:
        scenario = _registered(scenario)
    elif not isinstance(scenario, World):
        raise unknown("scenario or scenario file", scenario, [*PRESETS, sepsis.NAME])
    given = {
        name: tuple(value) if isinstance(value, list) or np.ndim(value) else value
        for name, value in options.items()
        if value is not None
    }
    return _adjust(scenario, **given) if given else scenario


@lru_cache(maxsize=16)
def _registered(name: str) -> Foreign:
    return Foreign(env=name)


@lru_cache(maxsize=64)  # the same options give the same object, whose solution is cached in turn
def _adjust(
    scenario: Any, psi: float | None = None, persistence: float | None = None, **given: Any
) -> World:
    if psi is not None and given:
        raise InputError(f"Give either psi or the variances ({', '.join(given)}), not both.")
    changes: dict[str, Any] = {} if persistence is None else {"persistence": persistence}
    if not isinstance(scenario, Scenario):
        changes = scenario.reward_changes(psi, given | changes)
        for name in (
            {"shared", "transitions_shared"} & vars(scenario).keys() if psi is not None else ()
        ):
            changes[name] = psi * getattr(scenario, name)
        return replace(scenario, **changes)
    for target in ("state", "reward"):
        noise = getattr(scenario, f"{target}_noise")
        parts = {p: given[f"{target}_{p}"] for p in ("shared", "own") if f"{target}_{p}" in given}
        changes[f"{target}_noise"] = (
            replace(noise, **parts) if psi is None else with_psi(noise, psi)
        )
    return replace(scenario, **changes)
