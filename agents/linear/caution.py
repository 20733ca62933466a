"""A policy that leaves a baseline only for a gain beyond chance.

The baseline of a cautious policy is the first action that is allowed. That of a safe policy is the
best of those that the behaviour policy usually took in the state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.estimating.arms import Arms
from agents.estimating.decisions import Decision, yes_or_no
from agents.estimating.states import UNSEEN
from agents.linear.cells import CellIntervals
from agents.linear.model import basis_from_json
from agents.nuisance.propensity import PropensityModel
from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.dataset import ClusteredDataset

LEVEL = 0.95
# Among many states, some lower bound is positive by chance. So it must be positive in this share
# of the states, or in any state at the strict level.
WIDESPREAD = 0.2
STRICT_LEVEL = 0.998
SAMPLE = 2000  # states, enough to tell that share

USUAL = 0.5  # of the favourite's probability: a ratio that sampling error seldom brings about


def departs(clear_at: Callable[[float], BoolArray]) -> bool:
    """Whether to leave the baseline anywhere, given the (n, K) clear gains at each level."""
    is_widespread = clear_at(LEVEL).any(axis=1).mean() > WIDESPREAD
    return bool(is_widespread or clear_at(STRICT_LEVEL).any())


def decision(departs: bool) -> Decision:
    evidence = (
        f"It takes a gain that is clear at the level {LEVEL} in {WIDESPREAD:.0%} of the states, or "
        f"at {STRICT_LEVEL} in any."
    )
    return Decision("Does the policy ever leave its baseline?", yes_or_no(departs), evidence)


def clear_gains(q: FloatArray, lower_bounds: Callable[[IntArray], FloatArray]) -> BoolArray:
    """(N, n_actions) whether each action's gain over the baseline has a positive lower bound."""
    allowed = np.isfinite(q)
    clear = np.zeros(q.shape, bool)
    for action in np.flatnonzero(allowed.any(axis=0)):
        clear[:, action] = lower_bounds(np.full(len(q), action)) > 0
    return clear & allowed


def cautious_actions(q: FloatArray, clear: BoolArray, baselines: IntArray) -> IntArray:
    """The best of the clear gains, or else the state's baseline."""
    best_clear = np.where(clear, q, -np.inf).argmax(axis=1)
    return np.where(clear.any(axis=1), best_clear, baselines)


def best_usual_actions(q: FloatArray, frequencies: FloatArray) -> IntArray:
    """(n,) among the allowed actions, given the (n, actions) Q-values and frequencies."""
    frequencies = np.where(np.isfinite(q), frequencies, 0)
    is_usual = frequencies >= USUAL * frequencies.max(axis=1, keepdims=True)
    return np.where(is_usual, q, -np.inf).argmax(axis=1)


def cell_frequencies(cells: CellIntervals, states: FloatArray) -> FloatArray:
    """(n, actions) a table's counts. A state that was never seen gets those of all states."""
    positions = cells.q.positions(states)
    is_new = positions[:, None] == UNSEEN
    return np.where(is_new, cells.counts.sum(axis=0), cells.counts[positions])


@dataclass(frozen=True, eq=False)
class BehaviourPolicy:
    """The behaviour's propensities as a function of the state, which a policy file can hold."""

    model: PropensityModel

    @staticmethod
    def of(data: ClusteredDataset, arms: Arms) -> "BehaviourPolicy":
        return BehaviourPolicy(PropensityModel.of(data, arms, recorded=None))

    def frequencies(self, states: FloatArray, n_actions: int) -> FloatArray:
        frequencies = np.zeros((len(states), n_actions))
        frequencies[:, self.model.arms.actions] = self.model.estimated(states).T
        return frequencies

    def to_json(self) -> dict[str, Any]:
        return {"basis": self.model.basis.to_json(), "coefficients": self.model.coefficients}

    @staticmethod
    def from_json(content: dict[str, Any], arms: Arms) -> "BehaviourPolicy":
        basis = basis_from_json(content["basis"])
        shape = (len(arms.actions), len(basis.orders))
        coefficients = stored_array("coefficients", content["coefficients"], shape)
        return BehaviourPolicy(PropensityModel(basis, coefficients, arms, None))
