"""What environments, collection and values ask of any kind of scenario."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option, unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.noise import Noise, variances, with_psi


class Subjects(Protocol):
    """Clusters under way, one after another in flat arrays."""

    sizes: Array
    rng: np.random.Generator
    time: int
    traits: Array  # (N, traits)
    active: Array  # (N,) who takes the coming step. The others stand still, and get no reward.

    @property
    def ended(self) -> Array:
        """(N,) whose episode has ended. Anyone else who is not active was cut short."""

    @property
    def observed(self) -> Array:
        """(N, d) a copy of what policies see."""

    def step(self, actions: Array, noise_free_rewards: bool = False) -> Array: ...


class World(ABC):
    """The defaults are those of a world with nothing hidden, whose episodes end."""

    name: str
    n_actions: int
    state_dim: int
    reward_noise: Noise
    bounds: Any
    stages: int | None = None
    horizon: int | None = None  # the steps that an episode may take, unless the user says
    traits: Sequence[Any] = ()
    trend: Any = None
    behaviours: Mapping[str, Any] = {}  # policies that can be asked for by name

    @property
    def ends(self) -> bool:
        return True

    def __deepcopy__(self, memo: dict) -> "World":
        """It never changes, and its tables can be large. Gymnasium copies arguments."""
        return self

    @abstractmethod
    def start(self, sizes: Array, rng: np.random.Generator) -> Subjects: ...

    def reward_changes(self, psi: float | None, given: dict[str, Any]) -> dict[str, Any]:
        """The `reward_noise` for an environment's options, where states have no additive noise."""
        parts = {name.removeprefix("reward_"): value for name, value in given.items()}
        for name in parts.keys() - {"shared", "own"}:
            raise InputError(
                f"The scenario {self.name!r} has no {name}. It takes {option('psi', 2)}, "
                "reward_shared and reward_own."
            )
        noise = Noise(**vars(self.reward_noise) | parts)
        return {"reward_noise": noise if psi is None else with_psi(noise, psi)}


def additive_noise(
    noise: Noise,
    effects: Array,
    sizes: Array,
    states: Array,
    actions: Array,
    rng: np.random.Generator,
) -> Array:
    """(N, width) from the clusters' (n, width) standard normal effects, and own draws."""
    shared, own = variances(noise, states, actions)
    total = effects.repeat(sizes, axis=0)
    total *= np.sqrt(shared)
    if callable(noise.own) or own.any():
        draws = rng.standard_normal(total.shape)
        draws *= np.sqrt(own)
        total += draws
    if noise.df is not None:  # one mixing draw per block keeps the correlation as asked
        mixing = (noise.df - 2) / rng.chisquare(noise.df, effects.shape)
        total *= np.sqrt(mixing).repeat(sizes, axis=0)
    return total


def named_policy(policy: Any, scenario: World) -> Any:
    """The scenario's behaviour of that name. Any other policy stands for itself."""
    if isinstance(policy, str) and policy not in scenario.behaviours:
        raise unknown(f"behaviour of {scenario.name} called", policy, scenario.behaviours)
    return scenario.behaviours[policy] if isinstance(policy, str) else policy
