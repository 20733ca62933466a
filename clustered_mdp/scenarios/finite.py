"""`FiniteScenario`: states that can be listed, with tables of transitions and rewards.

Subjects are correlated through a Gaussian copula. Each draws a standard normal number, of which
the cluster shares a part. Its quantile picks the next state from the subject's row of the table,
with the next states ranked from worst to best. So each subject keeps the table's law exactly.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from clustered_mdp.common.arrays import Array, BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import as_floats, as_states, fraction, whole_number, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.policies import normalised, without_rounding
from clustered_mdp.scenarios.noise import Noise, draw_noise
from clustered_mdp.scenarios.world import World

Table: TypeAlias = Any
"""A field that is given as anything that NumPy reads, and is an array once it has been checked."""

# How far from 1 a row of probabilities may sum. It allows for tables that were rounded.
SUM_TOLERANCE = 1e-6
# Next states are ranked by their value under random actions, with this discount. It is near 1 so
# that the whole future counts, and below 1 so that the value exists where episodes never end.
RANKING_DISCOUNT = 0.999
# Quantiles keep this far from 0 and 1, so that rounding cannot carry a draw into the next row.
QUANTILE_MARGIN = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class FiniteScenario(World):
    """S states and K actions. A cluster's draws are correlated, and each subject keeps their law.

    Args:
        transitions: (S, K, S) the probability of each next state.
        rewards: (S, K), or (S, K, S) if they depend on the next state.
        initial: (S,) the probability of each first state. By default, all states that are not
            terminal are equally likely.
        terminal: (S,) the states that end an episode when they are reached.
        features: (S, d) what policies see. By default, the state's number.
        shared: the correlation of the normal draws behind a cluster's transitions. Next states are
            ranked by their value, so that a good draw is good for all.
        reward_noise: added to the rewards.
        behaviours: (S, K) action probabilities, by a name that `collect` takes as its policy.
        horizon: the environment's default number of steps. If any state is terminal, values
            count only that many.
    """

    transitions: Table
    rewards: Table
    initial: Table = None
    terminal: Table = None
    features: Table = None
    shared: float = 0.0
    reward_noise: Noise = field(default_factory=Noise)
    behaviours: Mapping[str, Table] = field(default_factory=dict)
    horizon: int | None = None
    name: str = "finite"

    def __post_init__(self) -> None:
        shape = np.shape(self.transitions)
        if len(shape) != 3 or 0 in shape:
            raise InputError(f"transitions must have shape (states, actions, states), not {shape}.")
        n_states, n_actions, _ = shape
        within_limit("actions", n_actions, "Merge some actions.")
        fraction("shared", self.shared, allow_one=True)
        whole_number("horizon", self.horizon or 1)

        terminal = _as_terminal(self.terminal, n_states)
        rewards = as_floats("rewards", self.rewards)
        given_features = np.arange(n_states) if self.features is None else self.features
        features = as_states(given_features, name="features")
        if rewards.shape not in (shape, shape[:2]) or len(features) != n_states:
            raise InputError(
                f"rewards must have shape {shape[:2]} or {shape}, and features {n_states} rows."
            )
        initial = _as_initial(self.initial, terminal)
        transitions = _as_probabilities(
            "transitions", self.transitions, (n_states, n_actions, n_states), terminal
        )
        behaviours = {}
        for name, given in self.behaviours.items():
            # `dataclasses.replace` hands back the policies that were made here.
            table = given.chances if isinstance(given, _Tabled) else given
            probabilities = _as_probabilities(name, table, (n_states, n_actions), terminal)
            behaviours[name] = _Tabled(features, probabilities)

        self._set_fields(
            transitions=transitions,
            behaviours=behaviours,
            rewards=rewards,
            initial=initial,
            terminal=terminal,
            features=features,
            n_actions=n_actions,
            state_dim=features.shape[1],
            bounds=_bounds_of(features),
        )

    @property
    def ends(self) -> bool:
        """Whether any state is terminal."""
        return bool(self.terminal.any())

    @property
    def episode_limit(self) -> int | None:
        """The most steps that count in a value. An endless process is valued in the long run."""
        return self.horizon if self.ends else None

    def start(self, sizes: IntArray, rng: np.random.Generator) -> "_Cohort":
        """Draw new subjects, in clusters of these sizes."""
        return _Cohort(self, sizes, rng)

    @cached_property
    def mean_rewards(self) -> FloatArray:
        """(S, K) the expected reward of each action in each state. It is 0 in a terminal state."""
        if self.rewards.ndim == 2:
            means = self.rewards
        else:
            means = np.einsum("sat,sat->sa", self.transitions, self.rewards)
        continues = ~self.terminal
        return means * continues[:, None]

    def chain(
        self, probabilities: ArrayLike | None = None, *, chances: ArrayLike | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The Markov chain under (S, K) action probabilities: (S, S) transitions and (S,) rewards.

        The rows and columns of terminal states are 0, because nothing follows an ending.
        `chances` is another name for `probabilities`.
        """
        given = _under_either_name(probabilities, chances)
        acting = normalised(np.where(self.terminal[:, None], 0.0, given))
        transitions = normalised(np.einsum("sa,sat->st", acting, self.transitions))
        transitions[:, self.terminal] = 0
        rewards = (acting * self.mean_rewards).sum(axis=1)
        return transitions, rewards

    def expected(self, values: FloatArray) -> FloatArray:
        """(S, K) the mean of the next state's value, where a terminal state has none."""
        following = self._sparse_transitions @ np.where(self.terminal, 0, values)
        return following.reshape(self.mean_rewards.shape)

    @cached_property
    def _sparse_transitions(self) -> sparse.csr_array:
        """(S·K, S). Most next states are impossible in a large table."""
        return sparse.csr_array(self.transitions.reshape(-1, len(self.terminal)))

    def policy(
        self, probabilities: ArrayLike | None = None, *, chances: ArrayLike | None = None
    ) -> "_Tabled":
        """The policy that has these (S, K) action probabilities, which may be named `chances`."""
        return _Tabled(self.features, _under_either_name(probabilities, chances))

    def following(self, states: IntArray, actions: IntArray, uniforms: FloatArray) -> IntArray:
        """The (N,) next states at these quantiles of each subject's law, from worst to best."""
        upper_edges, next_states = self._draws
        rows = states * self.n_actions + actions
        quantiles = uniforms.clip(QUANTILE_MARGIN, 1 - QUANTILE_MARGIN)
        return next_states.take(np.searchsorted(upper_edges, rows + quantiles), mode="clip")

    @cached_property
    def _draws(self) -> tuple[FloatArray, IntArray]:
        """All the distribution functions end to end, so that one search serves every subject.

        State s and action a make row s·K + a, which owns the interval from that number to the next.
        The interval is divided among the row's possible next states, from worst to best. This
        returns the upper edge of every piece, and the piece's next state.
        """
        n_states = len(self.terminal)
        n_rows = n_states * self.n_actions
        table = self.transitions.reshape(n_rows, n_states)
        rewards = np.broadcast_to(self.rewards.reshape(n_rows, -1), table.shape)

        rows, next_states = np.nonzero(table)
        returns = rewards[rows, next_states] + self._random_policy_values()[next_states]
        order = np.lexsort((returns, rows))
        rows = rows[order]
        next_states = next_states[order]

        probabilities = table[rows, next_states]
        row_totals = np.bincount(rows, weights=probabilities, minlength=n_rows)
        in_earlier_rows = np.cumsum(row_totals) - row_totals
        cumulative = np.cumsum(probabilities) - in_earlier_rows[rows]
        return rows + cumulative / row_totals[rows], next_states

    def _random_policy_values(self) -> FloatArray:
        """(S,) the discounted value of each state under uniformly random actions."""
        uniform = np.full(self.mean_rewards.shape, 1 / self.n_actions)
        transitions, rewards = self.chain(uniform)
        return state_values(transitions, rewards, RANKING_DISCOUNT)


def state_values(transitions: FloatArray, rewards: FloatArray, gamma: float) -> FloatArray:
    """The (S,) values V = (I − γP)⁻¹ r of a chain with (S, S) transitions P and (S,) rewards r."""
    return np.linalg.solve(np.eye(len(rewards)) - gamma * transitions, rewards)


@dataclass(frozen=True, eq=False)
class _Tabled:
    """A policy that is given state by state, and recognises each state by its features.

    Features are compared in single precision, which is all that some libraries keep. In a state
    that it does not recognise, the policy acts uniformly at random.
    """

    features: FloatArray  # (S, d)
    chances: FloatArray  # (S, K) the action probabilities, under the name that pickles hold

    def __call__(self, states: FloatArray) -> FloatArray:
        """The (N, K) action probabilities in (N, d) states."""
        n_states, n_actions = self.chances.shape
        table = np.vstack([self.chances, np.full(n_actions, 1 / n_actions)])
        uniform_row: int = n_states
        rounded = np.asarray(states, np.float32)
        rows = [self._numbers.get(state.tobytes(), uniform_row) for state in rounded]
        return table[rows]

    def predict(self, states: ArrayLike) -> Array:
        """The (N,) actions if all of them are certain, and otherwise their (N, K) probabilities."""
        probabilities = self(as_states(states, self.features.shape[1]))
        if (probabilities.max(axis=1) == 1).all():
            return probabilities.argmax(axis=1)
        return probabilities

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        """Each state's number, by the bytes of its features."""
        numbers: dict[bytes, int] = {}
        # Terminal states have no probabilities, and may share their features with any state.
        for state in np.flatnonzero(self.chances.any(axis=1)).tolist():
            key = self.features[state].astype(np.float32).tobytes()
            first_alike = numbers.setdefault(key, state)
            if not np.allclose(self.chances[first_alike], self.chances[state]):
                raise InputError("Two states look alike, but differ in policy. Add a feature.")
        return numbers


class _Cohort:
    """The `Subjects` of a finite scenario. Their (N,) `states` are the states' numbers."""

    def __init__(self, scenario: FiniteScenario, sizes: IntArray, rng: np.random.Generator) -> None:
        self.scenario = scenario
        self.sizes = sizes
        self.rng = rng
        self.time = 0
        n_subjects = int(sizes.sum())
        self.states = self._draw_first_states(n_subjects)
        self.traits: FloatArray = np.empty((n_subjects, 0))
        self.active: BoolArray = np.ones(n_subjects, bool)

    @property
    def ended(self) -> BoolArray:
        return ~self.active

    @property
    def observed(self) -> FloatArray:
        return self.scenario.features[self.states]

    def step(self, actions: IntArray, noise_free_rewards: bool = False) -> FloatArray:
        scenario = self.scenario
        states = self.states
        # Each cluster has one shared random effect for the transition, and one for the reward.
        effects = self.rng.standard_normal((len(self.sizes), 2))

        latent = np.sqrt(scenario.shared) * effects[:, 0].repeat(self.sizes)
        latent += np.sqrt(1 - scenario.shared) * self.rng.standard_normal(len(states))
        next_states = scenario.following(states, actions, special.ndtr(latent))

        # The noise is drawn even if it is not wanted, so that a seed gives the same states.
        noise = draw_noise(
            scenario.reward_noise, effects[:, 1:], self.sizes, self.observed, actions, self.rng
        )[:, 0]
        if noise_free_rewards:
            rewards = scenario.mean_rewards[states, actions]
        elif scenario.rewards.ndim == 2:
            rewards = scenario.rewards[states, actions] + noise
        else:
            rewards = scenario.rewards[states, actions, next_states] + noise
        rewards *= self.active  # idle subjects get no reward

        self.states = np.where(self.active, next_states, states)
        self.active = ~scenario.terminal[self.states]
        self.time += 1
        return rewards

    def admit(self, places: BoolArray) -> None:
        """Put a new subject in each of the (N,) `places` that is true."""
        self.states[places] = self._draw_first_states(int(places.sum()))
        self.active = self.active | places

    def _draw_first_states(self, count: int) -> IntArray:
        initial = self.scenario.initial / self.scenario.initial.sum()
        return self.rng.choice(len(initial), count, p=initial)


def _under_either_name(probabilities: ArrayLike | None, chances: ArrayLike | None) -> FloatArray:
    if (probabilities is None) == (chances is None):
        raise TypeError("Give the (S, K) action probabilities once.")
    return np.asarray(chances if probabilities is None else probabilities, dtype=float)


def _as_probabilities(
    name: str, values: ArrayLike, shape: tuple[int, ...], terminal: BoolArray | None = None
) -> FloatArray:
    """A table whose last axis sums to 1. The rows of `terminal` states are unused, and need not."""
    table = as_floats(name, values)
    if table.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {table.shape}.")
    sums = table.sum(axis=-1)
    if terminal is not None:
        sums = sums[~terminal]
    if table.min() < 0 or not np.allclose(sums, 1, atol=SUM_TOLERANCE):
        raise InputError(f"{name} must hold probabilities that add up to 1 on its last axis.")
    return without_rounding(table)


def _as_terminal(given: ArrayLike | None, n_states: int) -> BoolArray:
    if given is None:
        return np.zeros(n_states, bool)
    flags = np.asarray(given)
    if flags.shape != (n_states,) or not np.isin(flags, (0, 1)).all() or flags.all():
        raise InputError(
            f"terminal must be True or False for each of {n_states} states, and not all True."
        )
    return flags != 0


def _as_initial(given: ArrayLike | None, terminal: BoolArray) -> FloatArray:
    if given is None:
        return np.where(terminal, 0.0, 1 / np.count_nonzero(~terminal))
    initial = _as_probabilities("initial", given, terminal.shape)
    if initial[terminal].any():
        raise InputError(
            "No episode can begin in a terminal state. Give those an initial chance of 0."
        )
    return initial


def _bounds_of(features: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The range of each feature. Gymnasium warns of equal bounds, so a constant gets width 1."""
    low = features.min(axis=0)
    high = features.max(axis=0)
    return low, np.where(high == low, high + 1, high)
