"""The distinct states of a finite process, and how to find one again."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from agents.estimating.basis import in_pieces
from clustered_mdp.common.arrays import Array, BoolArray, FloatArray, IntArray
from clustered_mdp.data.dataset import ClusteredDataset

UNSEEN = -1
# States repeat if there are this many rows for each. A first look at some rows rules out most data.
ROWS_PER_REPEATED_STATE = 10
FIRST_LOOK = 2000
HALF_OF_THE_BITS = 16  # of a single-precision number


@dataclass(frozen=True, eq=False)
class DistinctStates:
    """Two states are the same if they agree in single precision, which is about seven digits.

    Being unavailable may foretell the reward, so it makes a state of its own.

    Attributes:
        states: (S, d).
        available: (S,).
    """

    states: FloatArray
    available: BoolArray

    @staticmethod
    def among(states: FloatArray, available: BoolArray) -> "DistinctStates":
        _, first_rows = np.unique(_keys(states, available), return_index=True)
        return DistinctStates(states[first_rows], available[first_rows])

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(_keys(self.states, self.available))

    def find(self, states: FloatArray, available: BoolArray) -> IntArray:
        """(n,) the position of each state, or `UNSEEN`."""
        return self._index.get_indexer(pd.Index(_keys(states, available)))


@dataclass(frozen=True, eq=False)
class Transitions:
    """The empirical model of a finite process: each row's state, cell and next state, by number.

    A table's fit, its valuation and its simulation all rest on it. A cell is a state and an action,
    and is numbered state × actions + action. A next state may be `UNSEEN`.
    """

    seen: DistinctStates
    state: IntArray
    cell: IntArray
    next_state: IntArray

    @staticmethod
    def of(data: ClusteredDataset) -> "Transitions":
        available = availability(data.available, len(data))
        seen = DistinctStates.among(data.states, available)
        state = seen.find(data.states, available)
        next_state = seen.find(data.next_states, availability(data.next_available, len(data)))
        return Transitions(seen, state, state * data.n_actions + data.actions, next_state)


def availability(available: BoolArray | None, n_rows: int) -> BoolArray:
    return np.ones(n_rows, bool) if available is None else available


def repeated_states(data: ClusteredDataset) -> IntArray | None:
    """(N,) a number for each distinct state, if there are few for the rows."""
    first_keys = _hashed(data.states[:FIRST_LOOK])
    if len(np.unique(first_keys)) > len(first_keys) / 2:
        return None
    _, numbers = np.unique(_keys(data.states, np.ones(len(data), bool)), return_inverse=True)
    return numbers if numbers.max() < len(data) / ROWS_PER_REPEATED_STATE else None


def visits(states: FloatArray, available: BoolArray) -> IntArray:
    """The number of rows in each distinct state."""
    return np.unique(_keys(states, available), return_counts=True)[1]


def is_one_hot(states: FloatArray) -> bool:
    if states.shape[1] < 2 or not (states.sum(axis=1) == 1).all():
        return False
    return bool(((states == 0) | (states == 1)).all())


def _keys(states: FloatArray, available: BoolArray) -> Array:
    """(n,) a 64-bit hash of each state. Sorting the rows themselves would be far slower."""
    keys = available.astype(np.uint64)
    if not len(states):
        return keys
    return keys + np.concatenate([_hashed(piece) for piece in in_pieces(states)])


def _hashed(states: FloatArray) -> Array:
    without_negative_zero = states.astype(np.float32) + np.float32(0)
    bits = without_negative_zero.view(np.uint32)
    bits ^= bits >> HALF_OF_THE_BITS  # round numbers differ only in their high bits
    return bits.astype(np.uint64) @ _multipliers(states.shape[1])


@cache
def _multipliers(n_variables: int) -> Array:
    return np.random.default_rng(0).integers(2**64, size=n_variables, dtype=np.uint64)
