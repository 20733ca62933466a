"""Arms: which coefficients a row uses."""

from dataclasses import dataclass

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import FEW_STAGES, ClusteredDataset

FEWEST_UNAVAILABLE = 30


@dataclass(frozen=True, eq=False)
class Arms:
    """An arm is an action with coefficients of its own.

    Each action that was taken has one. Being unavailable may foretell the reward, so with enough
    such rows they get a last arm. Pooled with the baseline's they would bias every contrast.
    """

    actions: Array  # (K,) the action of each arm that an available subject may get
    when_unavailable: int
    possible: Array | None = None  # (stages, K), in a study that ends

    @staticmethod
    def of(data: ClusteredDataset, strict: bool = False) -> "Arms":
        """If `strict`, an action is possible only at the stages at which it was taken."""
        counts = np.bincount(data.actions)
        idle = 0 if data.available is None else int((~data.available).sum())
        apart = idle >= FEWEST_UNAVAILABLE and counts[0] > idle
        if data.next_available is not None and not counts[0] and not data.next_available.all():
            raise InputError(
                "Unavailable subjects must get the baseline action, but it was never taken. "
                "Choose another baseline, or leave availability out."
            )
        actions = np.flatnonzero(counts)
        possible = _possible(data, strict)[:, actions] if data.n_stages else None
        return Arms(actions, len(actions) if apart else 0, possible)

    def __len__(self) -> int:
        return max(len(self.actions), self.when_unavailable + 1)

    def taken(self, data: ClusteredDataset) -> Array:
        """(N,) each row's arm."""
        complete = self.actions[-1] + 1 == len(self.actions)
        arms = data.actions if complete else np.searchsorted(self.actions, data.actions)
        return (
            arms
            if data.available is None
            else np.where(data.available, arms, self.when_unavailable)
        )

    def allowed(self, states: Array) -> Array:
        """(K, n), or (K, 1) where all actions are possible in every state."""
        if self.possible is None:
            return np.ones((len(self.actions), 1), bool)
        return self.possible.T[:, states[:, -1].astype(int) - 1]

    def greedy(self, q: Array, states: Array, available: Array | None) -> tuple[Array, Array]:
        """The best allowed arm in each column of the (K, n) Q-values, and its value."""
        idle, when_idle = self.when_unavailable, q[self.when_unavailable]
        if self.possible is not None:
            q = np.where(self.allowed(states), q[: len(self.actions)], -np.inf)
        arms, values = np.zeros(q.shape[1], np.int8), q[0]
        for arm in range(1, len(self.actions)):  # far faster than argmax over a short axis
            arms = np.maximum(arms, (q[arm] > values) * np.int8(arm))
            values = np.maximum(values, q[arm])
        if available is None:
            return arms, values
        return np.where(available, arms, idle), np.where(available, values, when_idle)


def _possible(data: ClusteredDataset, strict: bool) -> Array:
    taken = np.zeros((data.n_stages, data.n_actions), bool)
    taken[data.stages, data.actions] = True
    if not (seen := taken.any(axis=1)).all() and (strict or data.n_stages <= FEW_STAGES):
        raise InputError(
            f"No row of stage {seen.argmin() + 1} gives a transition, so nothing is known of it. "
            "The dataset's summary says why rows were left out."
        )
    return taken if strict else data.possible


def arm_weights(choices: Array, count: int) -> Array:
    """(K, n) weights, from the (n,) arms chosen or from (K, n) chances of each."""
    return (choices == np.arange(count)[:, None]).astype(float) if choices.ndim == 1 else choices
