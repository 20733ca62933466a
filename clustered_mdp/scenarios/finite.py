"""`FiniteScenario`: states that can be listed, with tables of transitions and rewards."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_floats, as_states, fraction, whole_number, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.noise import Noise
from clustered_mdp.scenarios.world import World, additive_noise


def _chances(name: str, values: ArrayLike, shape: tuple[int, ...], counted: Any = ...) -> Array:
    table = as_floats(name, values)
    if table.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {table.shape}.")
    if table.min() < 0 or not np.allclose(table.sum(axis=-1)[counted], 1, atol=1e-6):
        raise InputError(f"{name} must hold probabilities that add up to 1 on its last axis.")
    return table


@dataclass(frozen=True, eq=False, kw_only=True)
class FiniteScenario(World):
    """S states and K actions. A cluster's draws are correlated, and each subject keeps their law.

    Args:
        transitions: (S, K, S) the chance of each next state.
        rewards: (S, K), or (S, K, S) if they depend on the next state.
        initial: (S,) the chance of each first state. By default, even among those that go on.
        terminal: (S,) the states that end an episode when they are reached.
        features: (S, d) what policies see. By default, the state's number.
        shared: the correlation of the normal draws behind a cluster's transitions. Next states are
            ranked by their worth, so that a good draw is good for all.
        reward_noise: added to the rewards.
        behaviours: (S, K) chances of the actions, by a name that `collect` takes as its policy.
        horizon: the environment's default number of steps.
    """

    transitions: Any
    rewards: Any
    initial: Any = None
    terminal: Any = None
    features: Any = None
    shared: float = 0.0
    reward_noise: Noise = field(default_factory=Noise)
    behaviours: Mapping[str, Any] = field(default_factory=dict)
    horizon: int | None = None
    name: str = "finite"

    def __post_init__(self) -> None:
        if len(shape := np.shape(self.transitions)) != 3 or 0 in shape:
            raise InputError(f"transitions must have shape (states, actions, states), not {shape}.")
        count, n_actions = shape[:2]
        within_limit("actions", n_actions, "Merge some actions.")
        fraction("shared", self.shared, allow_one=True)
        whole_number("horizon", self.horizon or 1)
        terminal = np.zeros(count, bool) if self.terminal is None else np.asarray(self.terminal)
        if terminal.shape != (count,) or not np.isin(terminal, (0, 1)).all() or terminal.all():
            raise InputError(
                f"terminal must be True or False for each of {count} states, and not all True."
            )
        going, rewards = terminal == 0, as_floats("rewards", self.rewards)
        features = as_states(
            np.arange(count) if self.features is None else self.features, name="features"
        )
        if rewards.shape not in (shape, shape[:2]) or len(features) != count:
            raise InputError(
                f"rewards must have shape {shape[:2]} or {shape}, and features {count} rows."
            )
        initial = _chances(
            "initial", going / going.sum() if self.initial is None else self.initial, (count,)
        )
        if initial[~going].any():
            raise InputError(
                "No episode can begin in a terminal state. Give those an initial chance of 0."
            )
        checked = {
            "transitions": _chances(
                "transitions", self.transitions, (count, n_actions, count), going
            ),
            "behaviours": {
                name: _Tabled(
                    features, _chances(name, getattr(table, "chances", table), shape[:2], going)
                )
                for name, table in self.behaviours.items()
            },
            "rewards": rewards,
            "initial": initial,
            "terminal": ~going,
            "features": features,
            "n_actions": n_actions,
            "state_dim": features.shape[1],
            "bounds": (
                features.min(axis=0),
                features.max(axis=0) + (np.ptp(features, axis=0) == 0),
            ),
        }
        vars(self).update(checked)

    @property
    def ends(self) -> bool:
        return bool(self.terminal.any())

    @cached_property
    def mean_rewards(self) -> Array:
        """(S, K), and 0 in a terminal state."""
        means = (
            self.rewards
            if self.rewards.ndim == 2
            else np.einsum("sat,sat->sa", self.transitions, self.rewards)
        )
        return means * ~self.terminal[:, None]

    def chain(self, chances: Array) -> tuple[Array, Array]:
        """The (S, S) moves and (S,) rewards under (S, K) chances. Nothing follows an ending."""
        moves = np.einsum("sa,sat->st", chances * ~self.terminal[:, None], self.transitions)
        return moves * ~self.terminal, (chances * self.mean_rewards).sum(axis=1)

    def policy(self, chances: Array) -> "_Tabled":
        return _Tabled(self.features, chances)

    @cached_property
    def _draws(self) -> tuple[Array, Array]:
        """For all (s, a) in a row: s·K + a plus the cumulative chances, and their next states."""
        moves, rewards = self.chain(np.full(self.mean_rewards.shape, 1 / self.n_actions))
        worth = np.linalg.solve(np.eye(len(moves)) - 0.999 * moves, rewards)
        pairs, following = np.nonzero(self.transitions.reshape(-1, len(moves)))
        now = np.broadcast_to(
            self.rewards.reshape(self.mean_rewards.size, -1), (self.mean_rewards.size, len(moves))
        )
        order = np.lexsort((now[pairs, following] + worth[following], pairs))
        pairs, following = pairs[order], following[order]
        chances = self.transitions.reshape(-1, len(moves))[pairs, following]
        totals = np.bincount(pairs, chances, self.mean_rewards.size)
        return pairs + (np.cumsum(chances) - (np.cumsum(totals) - totals)[pairs]) / totals[
            pairs
        ], following

    def following(self, states: Array, actions: Array, uniforms: Array) -> Array:
        edges, targets = self._draws
        places = np.searchsorted(
            edges, states * self.n_actions + actions + uniforms.clip(1e-7, 1 - 1e-7)
        )
        return targets.take(places, mode="clip")

    def start(self, sizes: Array, rng: np.random.Generator) -> "_Cohort":
        return _Cohort(self, sizes, rng)


@dataclass(frozen=True, eq=False)
class _Tabled:
    """A policy that is given state by state, and knows each state by its features."""

    features: Array
    chances: Array

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        """Terminal states have no chances, and may share their features."""
        numbers: dict[bytes, int] = {}
        for i in np.flatnonzero(self.chances.any(axis=1)).tolist():
            twin = numbers.setdefault(self.features[i].astype(np.float32).tobytes(), i)
            if not np.allclose(self.chances[twin], self.chances[i]):
                raise InputError("Two states look alike, but differ in policy. Add a feature.")
        return numbers

    def __call__(self, states: Array) -> Array:
        rows = [self._numbers.get(row.tobytes(), -1) for row in np.asarray(states, np.float32)]
        return np.vstack([self.chances, np.full(self.chances.shape[1], 1 / self.chances.shape[1])])[
            rows
        ]

    def predict(self, states: Any) -> Array:
        chances = self(as_states(states, self.features.shape[1]))
        return chances.argmax(axis=1) if (chances.max(axis=1) == 1).all() else chances


class _Cohort:
    def __init__(self, scenario: FiniteScenario, sizes: Array, rng: np.random.Generator) -> None:
        self.scenario, self.sizes, self.rng, self.time = scenario, sizes, rng, 0
        self.states = rng.choice(
            len(scenario.initial), sizes.sum(), p=scenario.initial / scenario.initial.sum()
        )
        self.traits, self.active = np.empty((sizes.sum(), 0)), np.ones(sizes.sum(), bool)

    @property
    def ended(self) -> Array:
        return ~self.active

    @property
    def observed(self) -> Array:
        return self.scenario.features[self.states]

    def step(self, actions: Array, noise_free_rewards: bool = False) -> Array:
        scenario, rng, states = self.scenario, self.rng, self.states
        effects = rng.standard_normal((len(self.sizes), 2))
        z = np.sqrt(scenario.shared) * effects[:, 0].repeat(self.sizes)
        z += np.sqrt(1 - scenario.shared) * rng.standard_normal(len(states))
        following = scenario.following(states, actions, special.ndtr(z))
        noise = additive_noise(
            scenario.reward_noise, effects[:, 1:], self.sizes, self.observed, actions, rng
        )
        rewards = (
            scenario.rewards[(states, actions, following)[: scenario.rewards.ndim]] + noise[:, 0]
        )
        rewards = (
            scenario.mean_rewards[states, actions] if noise_free_rewards else rewards
        ) * self.active
        self.states = np.where(self.active, following, states)
        self.active, self.time = ~scenario.terminal[self.states], self.time + 1
        return rewards
