"""Which actions are allowed in which states. In causal terms, this is where positivity holds."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.groups import number_groups
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.horizon import FEW_STAGES

# An action that is expected in fewer rows than this may be absent by chance. It is the usual
# floor on the expected count in a cell of a contingency table.
FEWEST_EXPECTED = 5
STAGE_COLUMN = -1


@dataclass(frozen=True, eq=False)
class AllowedActions:
    """A table from situations to actions. A situation is the value of some state variables.

    Attributes:
        columns: the state variables that decide, such as the stage and the response so far.
        situations: (S, len(columns)) their values.
        masks: (S, K) the actions that each situation allows.
        otherwise: (K,) the actions that are allowed in any other situation.
    """

    columns: tuple[int, ...]
    situations: FloatArray
    masks: BoolArray
    otherwise: BoolArray

    @staticmethod
    def everywhere(mask: BoolArray) -> "AllowedActions":
        """The same actions in every state."""
        return AllowedActions((), np.zeros((1, 0)), mask[None], mask)

    @staticmethod
    def by_stage(masks: BoolArray) -> "AllowedActions":
        """From a (stages, K) table."""
        stages = np.arange(len(masks), dtype=float) + 1
        return AllowedActions((STAGE_COLUMN,), stages[:, None], masks, np.any(masks, axis=0))

    @property
    def varies(self) -> bool:
        """Whether the state matters."""
        return bool((self.masks != self.otherwise).any())

    def situation_of(self, states: FloatArray) -> IntArray:
        """(n,) each state's row of `situations`, or S where it has none."""
        n_listed = len(self.situations)
        if not self.columns:
            return np.zeros(len(states), int)
        values = np.vstack([self.situations, states[:, self.columns]])
        groups = number_groups(*values.T)
        listed_as = np.full(groups.max() + 1, n_listed)
        listed_as[groups[:n_listed]] = np.arange(n_listed)
        return listed_as[groups[n_listed:]]

    def at(self, states: FloatArray, available: BoolArray | None = None) -> BoolArray:
        """(n, K) the actions allowed in each state. The unavailable can only get the baseline."""
        if self.varies:
            table = np.vstack([self.masks, self.otherwise])
            allowed = table[self.situation_of(states)]
        else:
            allowed = np.broadcast_to(self.otherwise, (len(states), len(self.otherwise)))
        if available is None:
            return allowed
        only_baseline = np.arange(len(self.otherwise)) == 0
        return np.where(available[:, None], allowed, only_baseline)

    def describe(self, state: FloatArray, names: list[str]) -> str:
        """The situation of one state, such as "at stage 2 with responded = 0"."""
        parts = [f"{names[j]} = {state[j]:g}" for j in self.columns if j != STAGE_COLUMN]
        words = [f"with {' and '.join(parts)}"] if parts else []
        if STAGE_COLUMN in self.columns:
            words.insert(0, f"at stage {state[STAGE_COLUMN]:g}")
        return " ".join(words)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(content: dict[str, Any], n_actions: int) -> "AllowedActions":
        columns = tuple(stored_array("columns", content["columns"], (None,), int).tolist())
        masks = stored_array("masks", content["masks"], (None, n_actions), bool)
        situations = stored_array("situations", content["situations"], (len(masks), len(columns)))
        otherwise = stored_array("otherwise", content["otherwise"], (n_actions,), bool)
        return AllowedActions(columns, situations, masks, otherwise)


def allowed_by_stage(
    stages: IntArray, actions: IntArray, n_stages: int, n_actions: int
) -> AllowedActions:
    """The actions taken at each stage, and in a long study those that it lacks only by chance."""
    cells = stages * n_actions + actions
    counts = np.bincount(cells, minlength=n_stages * n_actions).reshape(n_stages, n_actions)
    masks = counts > 0
    if n_stages > FEW_STAGES:
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(stages)
        taken_somewhere = masks.any(axis=0)
        masks |= (expected < FEWEST_EXPECTED) & taken_somewhere
    return AllowedActions.by_stage(masks)
