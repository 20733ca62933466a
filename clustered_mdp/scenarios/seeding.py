"""Making `reset(seed=)` decide all of an episode, in an environment where it does not."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.generators import (
    GLOBAL_GENERATORS,
    Generator,
    held_generators,
    seed_all,
)

# Seeds are drawn from all the 64-bit integers that are not negative, so that no two subjects meet.
SEED_LIMIT = 2**63
# NumPy's `RandomState` takes 32 bits, and code in C often a signed integer of as many.
SMALL_SEED_LIMIT = 2**31


@dataclass(frozen=True)
class Seeding:
    """What the copies of an environment need. The defaults suit one that follows Gymnasium's rules.

    Attributes:
        seed_limit: its `reset` takes only seeds below this.
        has_unseeded: its `reset` takes no seed, or leaves out a generator that it holds.
        globals_used: the names of the global generators that it draws from.
        reusable: a used copy, once reset, behaves as a new one would.
    """

    seed_limit: int = SEED_LIMIT
    has_unseeded: bool = False
    globals_used: tuple[str, ...] = ()
    reusable: bool = True

    @property
    def global_generators(self) -> list[Generator]:
        """Those that `new_copy` and its copies seed. The caller puts them back afterwards."""
        return [GLOBAL_GENERATORS[name] for name in self.globals_used]

    def new_copy(self, make: Callable[[], gym.Env], seed: int) -> gym.Env:
        """A copy whose `reset` obeys its seed. This `seed` is for what its constructor draws."""
        seed_all(self.global_generators, seed)
        env = make()
        if self.has_unseeded or self.globals_used or self.seed_limit < SEED_LIMIT:
            return _Seeded(env, self)
        return env


def reset_takes(env: gym.Env, argument: str) -> bool:
    """Whether the environment's `reset` accepts an argument of this name."""
    parameters = inspect.signature(env.reset).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return takes_any or argument in parameters


def reset_copy(env: gym.Env, seed: int, options: dict | None = None) -> Any:
    """Reset a copy. Older environments take no `options`, so none are passed unless given."""
    if not options:
        return env.reset(seed=seed)
    if not reset_takes(env, "options"):
        raise InputError("The reset of this environment takes no options. Leave them out.")
    return env.reset(seed=seed, options=options)


class _Seeded(gym.Wrapper):
    """Seeds every generator that the environment draws from."""

    def __init__(self, env: gym.Env, seeding: Seeding) -> None:
        super().__init__(env)
        self._seed_limit = seeding.seed_limit
        self._globals_used = seeding.globals_used
        self._takes_seed = reset_takes(env, "seed")
        self._seeds = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> Any:
        assert seed is not None
        self._seeds = np.random.default_rng([seed, 1])  # not the stream that `seed` itself gives
        # A space has no generator to find until it is first sampled or seeded.
        self.unwrapped.observation_space.seed(0)
        self.unwrapped.action_space.seed(0)
        seed_all(held_generators(self.env).values(), self._next_seed())
        self._seed_globals()

        if self._takes_seed:
            return reset_copy(self.env, seed % self._seed_limit, options)
        if options:
            raise InputError("The reset of this environment takes no seed or options. Give none.")
        return self.env.reset()

    def step(self, action: Any) -> Any:
        # Other copies have drawn from the global generators since this one last did.
        self._seed_globals()
        return self.env.step(action)

    def _seed_globals(self) -> None:
        for name in self._globals_used:
            GLOBAL_GENERATORS[name].seed(self._next_seed() % SMALL_SEED_LIMIT)

    def _next_seed(self) -> int:
        return int(self._seeds.integers(SEED_LIMIT))
