"""A model of the dynamics that borrows each step from a logged transition nearby.

Estimand: the law of a policy's episodes, and how far they stray from the logged states.
Equation: from state s under action a, draw one of the nearest rows i that took a. The reward and
    the ending are that row's, and the next state is S′ᵢ + (s − Sᵢ) Bₐ, where Bₐ holds the slopes of
    a linear regression. Through the slopes an episode can leave the data, as a real one would.
Assumptions: the state is Markov, and the dynamics are smooth at the distance between neighbours.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from agents.estimating.states import availability
from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import shuffled_ranks

MAX_ROWS = 50_000  # bounds the cost of a search
N_NEIGHBOURS = 5  # few enough to be near, and enough for episodes to differ
SLACK = 1.0  # a neighbour may be this share farther than the true one, which is far faster to find
FEW_VALUES = 12  # a variable with no more may be a code, so it takes only values that were logged
TRIMMED = 0.1  # the share of rows that the slopes ignore, so that jumps and collisions do not count
TRIMMING_ROUNDS = 2
RANK_TOLERANCE = 1e-6
# These are in standard deviations of a state variable.
JITTER = 1e-6  # breaks the ties between repeated states
FARTHEST = 3.0  # beyond the logged range. It keeps unstable slopes from overflowing.

Act: TypeAlias = Callable[[FloatArray], IntArray]
"""From states to actions."""


class Steps(NamedTuple):
    """The steps of some simulated episodes, with one entry for each in every array."""

    episodes: IntArray  # the number of the step's episode
    rows: IntArray  # the model's row that it borrowed
    rewards: FloatArray
    distances: FloatArray  # to the nearest row that took its action


class Neighbours:
    """Some rows of standardised states, to search among."""

    def __init__(self, states: FloatArray, rows: IntArray, rng: np.random.Generator) -> None:
        self._rows = rows
        self._tree = KDTree(_jittered(states[rows], rng))
        self._ranks = list(range(1, min(N_NEIGHBOURS, len(rows)) + 1))

    def draw(self, states: FloatArray, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
        """For each state, one of the nearest rows, and the distance to the very nearest."""
        distances, nearest = self._tree.query(_jittered(states, rng), self._ranks, eps=SLACK)
        picks = rng.integers(len(self._ranks), size=len(states))
        return self._rows[nearest[np.arange(len(states)), picks]], distances[:, 0]


@dataclass(frozen=True, eq=False)
class Transitions:
    """The rows of a model, with standardised states."""

    states: FloatArray
    actions: IntArray
    rewards: FloatArray
    next_states: FloatArray
    terminals: BoolArray
    next_available: BoolArray


class NeighbourModel:
    def __init__(self, data: ClusteredDataset) -> None:
        rng = np.random.default_rng(0)
        order = np.argsort(shuffled_ranks(data, np.arange(len(data))))
        kept = order[:MAX_ROWS]
        self._data = data
        self._first_rows = order[data.time_on_study[order] == 0]
        self._center, self._scale, _ = standardisation(data.states)
        self._lowest = np.minimum(data.states.min(axis=0), data.next_states.min(axis=0))
        self._highest = np.maximum(data.states.max(axis=0), data.next_states.max(axis=0))
        self.logged = Transitions(
            states=self._standardised(data.states[kept]),
            actions=data.actions[kept],
            rewards=data.rewards[kept],
            next_states=self._standardised(data.next_states[kept]),
            terminals=data.terminals[kept],
            next_available=availability(data.next_available, len(data))[kept],
        )
        self._next_states = data.next_states[kept]
        states = self.logged.states
        is_smooth = has_many_values(states)
        self._everyone = Neighbours(states, np.arange(len(kept)), rng)
        self._takers = {}
        self._slopes = {}
        for action in np.unique(self.logged.actions):
            rows = np.flatnonzero(self.logged.actions == action)
            self._takers[action] = Neighbours(states, rows, rng)
            self._slopes[action] = _slopes(self.logged, rows) * np.outer(is_smooth, is_smooth)

    def simulate(self, act: Act | None, n_episodes: int, horizon: int) -> Steps:
        """Episodes from the logged first states. None acts as the behaviour did nearby."""
        rng = np.random.default_rng(0)
        starts = rng.choice(self._first_rows, n_episodes)
        states = self._data.states[starts]
        available = availability(self._data.available, len(self._data))[starts]
        episodes = np.arange(n_episodes)
        steps = []
        for _ in range(horizon):
            actions = np.where(available, self._actions(act, states, rng), 0)
            rows, distances, states = self._step(states, actions, rng)
            steps.append((episodes, rows, self.logged.rewards[rows], distances))
            goes_on = ~self.logged.terminals[rows]
            if not goes_on.any():
                break
            episodes = episodes[goes_on]
            states = states[goes_on]
            available = self.logged.next_available[rows[goes_on]]
        return Steps(*(np.concatenate(column) for column in zip(*steps, strict=True)))

    def reward_variances(self, rows: IntArray) -> FloatArray:
        """For each of the model's rows, an estimate of the noise in its reward."""
        rng = np.random.default_rng(0)
        others, _ = self._borrow(self.logged.states[rows], self.logged.actions[rows], rng)
        differences = self.logged.rewards[rows] - self.logged.rewards[others]
        share_of_others = 1 - 1 / N_NEIGHBOURS  # a row is one of its own neighbours
        return differences**2 / (2 * share_of_others)

    def _actions(self, act: Act | None, states: FloatArray, rng: np.random.Generator) -> IntArray:
        if act is None:
            rows, _ = self._everyone.draw(self._standardised(states), rng)
            return self.logged.actions[rows]
        # A user's transformer need not be defined beyond the logged range.
        return act(states.clip(self._lowest, self._highest))

    def _borrow(
        self, standardised: FloatArray, actions: IntArray, rng: np.random.Generator
    ) -> tuple[IntArray, FloatArray]:
        """An action that no row took borrows from any row, and is infinitely far from the data."""
        rows = np.empty(len(actions), int)
        distances = np.full(len(actions), np.inf)
        for action in np.unique(actions):
            takes = actions == action
            if action in self._takers:
                rows[takes], distances[takes] = self._takers[action].draw(standardised[takes], rng)
            else:
                rows[takes], _ = self._everyone.draw(standardised[takes], rng)
        return rows, distances

    def _step(
        self, states: FloatArray, actions: IntArray, rng: np.random.Generator
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """The borrowed rows, the distances from the data, and the next states."""
        standardised = self._standardised(states)
        rows, distances = self._borrow(standardised, actions, rng)
        offsets = standardised - self.logged.states[rows]
        next_states = self._next_states[rows].astype(float)
        for action, slopes in self._slopes.items():
            takes = actions == action
            next_states[takes] += offsets[takes] @ slopes * self._scale
        margin = FARTHEST * self._scale
        return rows, distances, next_states.clip(self._lowest - margin, self._highest + margin)

    def _standardised(self, states: FloatArray) -> FloatArray:
        return (states - self._center) / self._scale


def has_many_values(states: FloatArray) -> BoolArray:
    """(d,) whether each variable is a quantity that can move by small amounts."""
    n_changes = np.count_nonzero(np.diff(np.sort(states, axis=0), axis=0), axis=0)
    return n_changes >= FEW_VALUES


def _jittered(states: FloatArray, rng: np.random.Generator) -> FloatArray:
    return states + JITTER * rng.standard_normal(states.shape)


def _slopes(logged: Transitions, rows: IntArray) -> FloatArray:
    """(d, d) of the next state on the state, by trimmed least squares.

    The change of state is what is regressed, so a direction that the rows do not span persists.
    """
    rows = rows[~logged.terminals[rows]]
    identity = np.eye(logged.states.shape[1])
    if len(rows) <= len(identity):
        return identity
    design = np.column_stack([logged.states[rows], np.ones(len(rows))])
    changes = logged.next_states[rows] - logged.states[rows]
    coefficients = np.linalg.lstsq(design, changes, rcond=RANK_TOLERANCE)[0]
    for _ in range(TRIMMING_ROUNDS):
        errors = changes - design @ coefficients
        sizes = np.sum((errors / (errors.std(axis=0) + JITTER)) ** 2, axis=1)
        usual = sizes <= np.quantile(sizes, 1 - TRIMMED)
        coefficients = np.linalg.lstsq(design[usual], changes[usual], rcond=RANK_TOLERANCE)[0]
    return identity + coefficients[:-1]
