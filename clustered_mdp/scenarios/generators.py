"""The generators of random numbers that someone else's environment may draw from.

Gymnasium asks an environment to draw from its `np_random` alone. Many hold generators of their own
as well, or use the global ones of NumPy and Python. Here all of them are found and seeded alike.
"""

import random
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

Generator: TypeAlias = Any
"""NumPy's `Generator` or `RandomState`, Python's `Random`, or one of `GLOBAL_GENERATORS`."""

# These two modules have the methods of the generator that each of them hides.
GLOBAL_GENERATORS: dict[str, Generator] = {"numpy.random": np.random, "random": random}

# The search for an environment's generators stops after this many objects. The nearest come first,
# and a simulator's parts are far fewer.
MAX_OBJECTS_SEARCHED = 1000
# A list or a dict with more entries is taken for a table of data, and is not searched.
MAX_ENTRIES_SEARCHED = 32

_GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, random.Random)
_NOT_SEARCHED = (type, ModuleType, FunctionType, random.SystemRandom)


def held_generators(env: gym.Env) -> dict[str, Generator]:
    """The generators in an environment and in its parts, by name. `np_random` comes first."""
    found: dict[str, Generator] = {"np_random": env.unwrapped.np_random}
    seen = {id(env), id(found["np_random"])}
    waiting: deque[tuple[str, object]] = deque([("", env)])
    while waiting and len(seen) < MAX_OBJECTS_SEARCHED:
        owner_name, owner = waiting.popleft()
        for key, part in _parts(owner):
            if id(part) in seen or isinstance(part, _NOT_SEARCHED):
                continue
            seen.add(id(part))
            name = f"{owner_name}.{key}".removeprefix(".")
            if isinstance(part, _GENERATOR_TYPES):
                found[name] = part
            else:
                waiting.append((name, part))
    return found


def _parts(owner: object) -> Iterable[tuple[object, object]]:
    """The attributes of an object, or the entries of a small collection, each with its key."""
    if not isinstance(owner, dict | list | tuple):
        return getattr(owner, "__dict__", {}).items()
    if len(owner) > MAX_ENTRIES_SEARCHED:
        return ()
    return owner.items() if isinstance(owner, dict) else enumerate(owner)


def seed_all(generators: Iterable[Generator], seed: int) -> None:
    """Give each generator a stream of its own from one seed, and keep the objects themselves."""
    for position, generator in enumerate(generators):
        stream = np.random.SeedSequence(seed, spawn_key=(position,) if position else ())
        if isinstance(generator, np.random.Generator):
            algorithm = type(generator.bit_generator)
            generator.bit_generator.state = algorithm(stream).state
        else:
            generator.seed(int(stream.generate_state(1)[0]))


@contextmanager
def preserved(generators: Iterable[Generator]) -> Iterator[None]:
    """Put the generators back as they were, whatever is drawn from them in the meantime."""
    saved = [(generator, _state_of(generator)) for generator in generators]
    try:
        yield
    finally:
        for generator, state in saved:
            _restore(generator, state)


def next_draws(generators: dict[str, Generator]) -> dict[str, float]:
    """The number that each generator would give next. Equal numbers mean equal states."""
    with preserved(generators.values()):
        return {name: generator.random() for name, generator in generators.items()}


def _state_of(generator: Generator) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "get_state"):
        return generator.get_state(legacy=False)
    return generator.getstate()


def _restore(generator: Generator, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "set_state"):
        generator.set_state(state)
    else:
        generator.setstate(state)
