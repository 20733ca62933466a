"""Arms: which of the coefficients a row uses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array, BoolArray, FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.allowed import AllowedActions
from clustered_mdp.data.dataset import ClusteredDataset

MIN_UNAVAILABLE = 30  # rows. Fewer could not carry coefficients of their own.


@dataclass(frozen=True, eq=False)
class Arms:
    """An arm is an action with coefficients of its own.

    Each action that was taken has one. Being unavailable may foretell the reward, so with enough
    such rows they get a last arm. Pooled with the baseline's they would bias every contrast.

    Attributes:
        actions: (K,) the action of each arm that an available subject may get.
        when_unavailable: the arm of the others, which is K or the baseline's.
        allowed: the actions that each state allows.
    """

    actions: IntArray
    when_unavailable: int
    allowed: AllowedActions

    @staticmethod
    def of(data: ClusteredDataset, separate_stages: bool = False) -> "Arms":
        """With `separate_stages`, an action is allowed only at the stages that took it."""
        counts = np.bincount(data.actions)
        someone_is_unavailable = data.next_available is not None and not data.next_available.all()
        if someone_is_unavailable and not counts[0]:
            raise InputError(
                "Unavailable subjects must get the baseline action, but it was never taken. "
                "Choose another baseline, or leave availability out."
            )
        allowed = data.allowed
        if data.is_brief:
            _taken_by_stage(data)
        elif separate_stages:
            allowed = allowed.within(AllowedActions.by_stage(_taken_by_stage(data)))
        actions = np.flatnonzero(counts)
        n_unavailable = 0 if data.available is None else int((~data.available).sum())
        has_own_arm = MIN_UNAVAILABLE <= n_unavailable < counts[0]
        return Arms(actions, len(actions) if has_own_arm else 0, allowed)

    def __len__(self) -> int:
        return max(len(self.actions), self.when_unavailable + 1)

    def of_actions(self, actions: IntArray) -> IntArray:
        """The arms of actions that have one."""
        every_action_has_one = self.actions[-1] + 1 == len(self.actions)
        return actions if every_action_has_one else np.searchsorted(self.actions, actions)

    def taken(self, data: ClusteredDataset) -> IntArray:
        """(N,) each row's arm."""
        arms = self.of_actions(data.actions)
        if data.available is None:
            return arms
        return np.where(data.available, arms, self.when_unavailable)

    def mask(self, states: FloatArray) -> BoolArray:
        """(K, n) the arms that each state allows, or (K, 1) where the state does not matter."""
        if not self.allowed.varies:
            return self.allowed.otherwise[self.actions, None]
        return self.allowed.table.T[self.actions].take(self.allowed.situation_of(states), axis=1)

    def greedy(
        self, q: FloatArray, states: FloatArray, available: BoolArray | None
    ) -> tuple[Array, FloatArray]:
        """The best allowed arm in each column of the (arms, n) Q-values, and its value."""
        q_if_unavailable = q[self.when_unavailable]
        if self.allowed.varies:
            q = np.where(self.mask(states), q[: len(self.actions)], -np.inf)
        best_arms = np.zeros(q.shape[1], np.int8)
        best_values = q[0]
        for arm in range(1, len(self.actions)):  # far faster than argmax over a short axis
            is_better = q[arm] > best_values
            best_arms = np.maximum(best_arms, is_better * np.int8(arm))
            best_values = np.maximum(best_values, q[arm])
        if available is None:
            return best_arms, best_values
        return (
            np.where(available, best_arms, self.when_unavailable),
            np.where(available, best_values, q_if_unavailable),
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "actions": self.actions,
            "when_unavailable": self.when_unavailable,
            "allowed": self.allowed.to_json(),
        }

    @staticmethod
    def from_json(content: dict[str, Any], n_actions: int) -> "Arms":
        actions = stored_array("actions", content["actions"], (None,), int, below=n_actions)
        if content["when_unavailable"] not in (0, len(actions)):
            raise InputError("its arm for unavailable subjects does not exist")
        allowed = AllowedActions.from_json(content["allowed"], n_actions)
        return Arms(actions, content["when_unavailable"], allowed)


def _taken_by_stage(data: ClusteredDataset) -> BoolArray:
    """(stages, actions) which were taken. Refuses a study in which some stage has no row."""
    taken = np.zeros((data.n_stages, data.n_actions), bool)
    taken[data.stages, data.actions] = True
    has_rows = taken.any(axis=1)
    if not has_rows.all():
        raise InputError(
            f"No row of stage {has_rows.argmin() + 1} gives a transition, so nothing is known of "
            "it. The dataset's summary says why rows were left out."
        )
    return taken


def arm_weights(choices: Array, n_arms: int) -> FloatArray:
    """(K, n) weights, from the (n,) arms chosen or from the (K, n) probabilities of each."""
    if choices.ndim == 2:
        return choices
    return (choices == np.arange(n_arms)[:, None]).astype(float)
