"""Which actions are allowed in which states. In causal terms, this is where positivity holds.

A stage's own actions, a SMART's branches and an environment's action mask are all such a table.
`structural_zeros.py` infers one from the data, and `tables/restrictions.py` reads a user's rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.groups import number_groups
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.horizon import FEW_STAGES

# An action that is expected in fewer rows than this may be absent by chance. It is the usual
# floor on the expected count in a cell of a contingency table.
MIN_EXPECTED = 5
# Up to this many situations, each is compared with every state. With more, it pays to find the
# distinct states first.
FEW_SITUATIONS = 16
STAGE_COLUMN = -1
UNBOUNDED = float(np.finfo(float).max)  # JSON has no infinity
ANY = "any"  # in place of rules: no state restricts the actions, whatever the data suggest
NO_DECISION = "no decision"  # the label of the action in a row where nothing was decided

Situation: TypeAlias = dict[int, tuple[float, float]]
"""The lowest and highest value of each state variable that matters, by its position."""
Source: TypeAlias = Literal["inferred", "stated", "environment"]


@dataclass(frozen=True, eq=False)
class AllowedActions:
    """A table from situations to actions. A state is in the first situation that it fits.

    Attributes:
        columns: the state variables that decide, such as the stage and the response so far.
        lowest, highest: (S, len(columns)) the range of their values in each situation.
        masks: (S, K) the actions that each situation allows.
        otherwise: (K,) the actions that are allowed in any other situation.
        source: where the table came from.
    """

    columns: tuple[int, ...]
    lowest: FloatArray
    highest: FloatArray
    masks: BoolArray
    otherwise: BoolArray
    source: Source = "inferred"

    @staticmethod
    def of(
        listed: Sequence[tuple[Situation, BoolArray]],
        otherwise: BoolArray,
        source: Source = "inferred",
    ) -> "AllowedActions":
        """From situations and their masks, in order of precedence."""
        listed = listed or [({}, otherwise)]
        columns = tuple(sorted({column for situation, _ in listed for column in situation}))
        position = {column: j for j, column in enumerate(columns)}
        lowest = np.full((len(listed), len(columns)), -UNBOUNDED)
        highest = -lowest
        for row, (situation, _) in enumerate(listed):
            for column, (low, high) in situation.items():
                lowest[row, position[column]] = low
                highest[row, position[column]] = high
        masks = np.array([mask for _, mask in listed])
        return AllowedActions(columns, lowest, highest, masks, otherwise, source)

    @staticmethod
    def everywhere(mask: BoolArray) -> "AllowedActions":
        """The same actions in every state."""
        return AllowedActions.of([], mask)

    @staticmethod
    def by_stage(masks: BoolArray) -> "AllowedActions":
        """From a (stages, K) table."""
        stages = np.arange(len(masks), dtype=float)[:, None] + 1
        return AllowedActions((STAGE_COLUMN,), stages, stages, masks, np.any(masks, axis=0))

    @cached_property
    def varies(self) -> bool:
        """Whether the state matters, if only by its stage."""
        return bool((self.masks != self.otherwise).any())

    @property
    def varies_within_stages(self) -> bool:
        """Whether anything but the stage matters."""
        return self.varies and self.columns != (STAGE_COLUMN,)

    @cached_property
    def situations(self) -> list[Situation]:
        is_bounded = (self.lowest > -UNBOUNDED) | (self.highest < UNBOUNDED)
        return [
            {self.columns[j]: (float(low[j]), float(high[j])) for j in np.flatnonzero(bounded)}
            for low, high, bounded in zip(self.lowest, self.highest, is_bounded, strict=True)
        ]

    @property
    def table(self) -> BoolArray:
        """(S + 1, K) the masks, and then `otherwise`. `situation_of` gives its rows."""
        return np.vstack([self.masks, self.otherwise])

    def situation_of(self, states: FloatArray) -> IntArray:
        """(n,) each state's situation, or S where it has none."""
        if len(self.masks) <= FEW_SITUATIONS or not len(states):
            return self._first_fit(states)
        examples, groups = distinct_rows(states)
        return self._first_fit(states[examples])[groups]

    def _first_fit(self, states: FloatArray) -> IntArray:
        values = {column: np.ascontiguousarray(states[:, column]) for column in self.columns}
        n_states = len(states)
        n_passed = np.zeros(n_states, np.int32)
        unplaced = np.ones(n_states, bool)
        for situation in self.situations:
            misfits = np.zeros(n_states, bool)
            for column, (low, high) in situation.items():
                misfits |= (values[column] < low) | (values[column] > high)
            unplaced &= misfits
            n_passed += unplaced
        return n_passed.astype(int)

    def at(self, states: FloatArray, available: BoolArray | None = None) -> BoolArray:
        """(n, K) the actions allowed in each state. The unavailable can only get the baseline."""
        if self.varies:
            allowed = self.table.take(self.situation_of(states), axis=0)
        else:
            allowed = np.broadcast_to(self.otherwise, (len(states), len(self.otherwise)))
        if available is None:
            return allowed
        only_baseline = np.arange(len(self.otherwise)) == 0
        return np.where(available[:, None], allowed, only_baseline)

    def is_decision(self, states: FloatArray) -> BoolArray:
        """(n,) whether each state allows more than one action."""
        return (self.table.sum(axis=1) > 1)[self.situation_of(states)]

    def at_stages(self, n_stages: int) -> BoolArray:
        """(stages, K) the actions that some situation allows at each stage."""
        masks = np.zeros((n_stages, len(self.otherwise)), bool)
        is_open = np.ones(n_stages, bool)  # whether a state can get past the situations so far
        stages = np.arange(n_stages) + 1
        for situation, mask in self._listed():
            low, high = situation.get(STAGE_COLUMN, (-UNBOUNDED, UNBOUNDED))
            fits = is_open & (low <= stages) & (stages <= high)
            masks[fits] |= mask
            if set(situation) <= {STAGE_COLUMN}:
                is_open &= ~fits
        return masks

    def within(self, outer: "AllowedActions") -> "AllowedActions":
        """The actions that both tables allow or, where there is none, those of `outer`."""
        if not self.varies and self.otherwise.all():
            return replace(outer, source=self.source)
        otherwise = _common(self.otherwise, outer.otherwise)
        if not outer.varies:
            return replace(self, masks=_common(self.masks, outer.otherwise), otherwise=otherwise)
        listed = []
        for their_situation, theirs in outer._listed():
            for own_situation, own in self._listed():
                situation = overlap(own_situation, their_situation)
                if situation is None:
                    continue
                listed.append((situation, _common(own, theirs)))
                if situation == their_situation:  # no state of theirs is left for later ones
                    break
        return AllowedActions.of(listed[:-1], otherwise, self.source)

    def as_taken(self, states: FloatArray, actions: IntArray) -> "AllowedActions":
        """Without the actions that no row took. Situations with the same mask share their rows."""
        table = self.table
        kinds = number_groups(*table.T.astype(int))
        kind_of_row = kinds[self.situation_of(states)]
        taken = counts_by_group(kind_of_row, actions, kinds.max() + 1, table.shape[1])[kinds] > 0
        narrowed = _common(taken, table)
        return replace(self, masks=narrowed[:-1], otherwise=narrowed[-1])

    def check_columns(self, n_columns: int) -> None:
        if not all(STAGE_COLUMN <= column < n_columns for column in self.columns):
            raise InputError("its allowed actions depend on a state variable that it lacks")

    def _listed(self) -> list[tuple[Situation, BoolArray]]:
        """The situations with their masks, and last the one that any state fits."""
        listed = list(zip(self.situations, self.masks, strict=True)) if self.varies else []
        return [*listed, ({}, self.otherwise)]

    def to_json(self) -> dict[str, Any]:
        return {
            "ranges": [[[j, *bounds] for j, bounds in each.items()] for each in self.situations],
            "masks": self.masks.tolist(),
            "otherwise": self.otherwise.tolist(),
            "source": self.source,
        }

    @staticmethod
    def from_json(content: dict[str, Any], n_actions: int) -> "AllowedActions":
        masks = stored_array("masks", content["masks"], (None, n_actions), bool)
        otherwise = stored_array("otherwise", content["otherwise"], (n_actions,), bool)
        source = content.get("source", "inferred")
        if source not in get_args(Source) or not (masks.any(axis=1).all() and otherwise.any()):
            raise InputError("its allowed actions have an unknown source, or allow nothing")
        if "ranges" in content:
            situations = [_stored_situation(ranges) for ranges in content["ranges"]]
        else:  # each situation is one value of every column
            columns = stored_array("columns", content["columns"], (None,), int).tolist()
            values = stored_array("situations", content["situations"], (None, len(columns)))
            situations = [{j: (x, x) for j, x in zip(columns, row, strict=True)} for row in values]
        return AllowedActions.of(list(zip(situations, masks, strict=True)), otherwise, source)


def _stored_situation(ranges: list[Any]) -> Situation:
    if not ranges:
        return {}
    table = stored_array("ranges", ranges, (None, 3))
    return {int(column): (low, high) for column, low, high in table.tolist()}


def distinct_rows(states: FloatArray) -> tuple[IntArray, IntArray]:
    """The position of one row of each distinct state, and each row's number among those."""
    weights = np.random.default_rng(0).random(states.shape[1])
    groups = number_groups(states @ weights)
    examples = np.empty(groups.max() + 1, int)
    examples[groups] = np.arange(len(groups))
    if not np.array_equal(states[examples[groups]], states):  # rounding has merged some
        examples = groups = np.arange(len(states))
    return examples, groups


def _common(masks: BoolArray, outer: BoolArray) -> BoolArray:
    """The actions in both or, where there is none, those in `outer`."""
    both = masks & outer
    return np.where(both.any(axis=-1, keepdims=True), both, outer)


def overlap(first: Situation, second: Situation) -> Situation | None:
    """The states that are in both situations, or None if there are none."""
    both = first | second
    for column in first.keys() & second.keys():
        low = max(first[column][0], second[column][0])
        high = min(first[column][1], second[column][1])
        if low > high:
            return None
        both[column] = (low, high)
    return both


def counts_by_group(groups: IntArray, actions: IntArray, n_groups: int, n_actions: int) -> IntArray:
    """(n_groups, n_actions) the number of rows of each group that took each action."""
    counts = np.bincount(groups * n_actions + actions, minlength=n_groups * n_actions)
    return counts.reshape(n_groups, n_actions)


def allowed_by_stage(
    stages: IntArray, actions: IntArray, n_stages: int, n_actions: int
) -> AllowedActions:
    """The actions taken at each stage, and in a long study those that it lacks only by chance."""
    counts = counts_by_group(stages, actions, n_stages, n_actions)
    masks = counts > 0
    if n_stages > FEW_STAGES:
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(stages)
        taken_somewhere = masks.any(axis=0)
        masks |= (expected < MIN_EXPECTED) & taken_somewhere
    return AllowedActions.by_stage(masks)
