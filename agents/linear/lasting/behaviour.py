"""How the actions came about: their chances, as recorded or as the state predicts them."""

from dataclasses import dataclass, replace

import numpy as np

from agents.linear.arms import Arms, arm_weights
from agents.linear.basis import Basis
from agents.linear.lasting.logistic import fit_logistic, masked_softmax
from agents.linear.products import ByArm
from agents.linear.stages import of_size
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import Rows, number_groups
from clustered_mdp.data import chances
from clustered_mdp.data.dataset import FEW_STAGES, ClusteredDataset
from clustered_mdp.data.sampling import sample_rows

MOST_ROWS = 30_000
LEAST = 0.05  # of an even chance: the floor under estimated ones


def choosing(data: ClusteredDataset) -> Array:
    """(N,) whether there was a choice."""
    return np.ones(len(data), bool) if data.available is None else data.available


def recorded_chances(data: ClusteredDataset) -> tuple[Array | None, str]:
    """The (N,) chances of the actions taken, if they can be used, and what to say of them."""
    given, free = data.probabilities, choosing(data)
    if given is None or not free.any() or np.mean(given[free] == 1) > 0.9:
        return None, ""
    if data.n_actions == 2:
        if (of := chances.whose(data.actions[free], given[free], None)) is not None:
            note = f"The probabilities were read as those of action {data.action_labels[of]}."
            return np.where(free, chances.of_action_taken(data.actions, given, of), 1), note
        excess = chances.misfit(given[free])
    else:  # the mean of 1/p counts the actions that could be taken
        inverse = 1 / given[free]
        excess = (
            (inverse.mean() - 1.1 * data.n_actions) / (inverse.std() + 1e-9) * len(inverse) ** 0.5
        )
    # Where a block is randomised as one, its rows are no separate evidence.
    if excess > chances.CLEAR * np.sqrt(len(data) / len(data.blocks.sizes)):
        return None, "The recorded probabilities do not fit the actions taken, and were not used."
    return given, ""


def repeated_states(data: ClusteredDataset) -> Array | None:
    """(N,) a number for each distinct state, if there are few for the rows."""
    keys = data.states @ np.sqrt(np.arange(2, 2 + data.states.shape[1]) + 0.1)
    if len(np.unique(keys[:2000])) > 0.5 * len(keys[:2000]):
        return None
    return index if (index := number_groups(keys)).max() < len(data) / 10 else None


def vary(data: ClusteredDataset, recorded: Array) -> bool:
    """Whether the same action had different chances, and in the same state if states repeat."""
    free, states = choosing(data), repeated_states(data)
    kinds = number_groups(data.actions, *([] if states is None else [states]))[free]
    example = np.zeros(kinds.max() + 1)
    example[kinds] = recorded[free]
    return bool(np.abs(recorded[free] - example[kinds]).max() > 1e-3)


@dataclass(frozen=True, eq=False)
class Behaviour:
    basis: Basis
    coefficients: Array  # (K, features) of a multinomial logistic model
    arms: Arms
    recorded: Array | None

    @staticmethod
    def of(
        data: ClusteredDataset, arms: Arms, recorded: Array | None, previous: Array | None = None
    ) -> "Behaviour":
        """With the (N,) `previous` actions, −1 for none, those are covariates too."""
        rows = np.flatnonzero(choosing(data))
        rows = rows[sample_rows(len(rows), MOST_ROWS)]
        width = min(len(rows) // 30, 64) // len(arms.actions)
        basis = of_size(data.subset(rows) if len(rows) else data, width, highest=4)
        model = Behaviour(basis, np.empty(0), arms, recorded)
        states = data.states[rows]
        features = model._features(states, None if previous is None else previous[rows])
        allowed = np.broadcast_to(arms.allowed(states), (len(arms.actions), len(rows)))
        taken = np.searchsorted(arms.actions, data.actions[rows])
        return replace(model, coefficients=fit_logistic(features, taken, allowed))

    def _features(self, states: Array, previous: Array | None) -> Array:
        if previous is None:
            return self.basis(states)
        stages = np.minimum(states[:, -1].astype(int) - 1, FEW_STAGES - 1)
        earlier = previous == self.arms.actions[:, None]
        by_stage = ByArm(arm_weights(stages, FEW_STAGES), earlier).dense()
        return np.vstack([self.basis(states), by_stage])

    def estimated(self, states: Array, previous: Array | None = None) -> Array:
        """(K, n)."""
        allowed = self.arms.allowed(states)
        found = masked_softmax(self.coefficients @ self._features(states, previous), allowed)
        found = np.maximum(found, LEAST / len(self.coefficients)) * allowed
        return found / found.sum(axis=0)

    def _at(self, data: ClusteredDataset, rows: Rows) -> tuple[Array, Array, Array, Array]:
        """The arms taken and their estimated chances, the chance to use, and who had a choice."""
        arms = np.searchsorted(self.arms.actions, data.actions[rows])
        taken, estimated = (
            arm_weights(arms, len(self.arms.actions)),
            self.estimated(data.states[rows]),
        )
        chance = (taken * estimated).sum(axis=0) if self.recorded is None else self.recorded[rows]
        free = True if data.available is None else data.available[rows]
        return taken, estimated, chance, free & (chance < 1) & (estimated.max(axis=0) < 1)

    def centred(self, data: ClusteredDataset, rows: Rows) -> Array:
        """(K − 1, n): the actions but the first, with mean zero whatever was known before."""
        taken, estimated, chance, free = self._at(data, rows)
        if len(taken) == 2:
            return ((taken - (1 - taken)) * (1 - chance) * free)[1:]
        # Only one of several chances is known, so reweigh to the estimated ones and centre there.
        return ((taken - estimated) * (taken * estimated).sum(axis=0) / chance * free)[1:]

    def excess_weight(self, data: ClusteredDataset, rows: Rows, policies: Array) -> Array:
        """(J, n): π(A)/p − 1, for policies with (J, arms, n) chances."""
        taken, _, chance, free = self._at(data, rows)
        return ((policies[:, : len(taken)] * taken).sum(axis=1) / chance - 1) * free
