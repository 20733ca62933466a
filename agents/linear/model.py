"""A fitted linear Q-function: a plain value, which predicts and is handed to inference."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from agents.linear.arms import Arms
from agents.linear.basis import Basis, Polynomials, in_pieces
from agents.linear.design import stage_means
from agents.linear.stages import Staged
from agents.linear.transformers import Transformed
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.columns import check_stages
from clustered_mdp.data.dataset import ClusteredDataset


@dataclass(frozen=True, eq=False)
class QFunction:
    """Q(s, arm) = coefficients[arm] · basis(s), in the reward's units."""

    basis: Basis
    arms: Arms
    coefficients: Array  # (K, p)
    aliased: Array  # (K, p): those that the data could not tell apart from others
    gamma: float
    n_actions: int
    levels: Array | None = None  # (stages,) what each stage of a study adds

    def q_values(self, states: Array, available: Array | None = None) -> Array:
        """(N, n_actions), with −∞ for an action that has no arm or is not allowed."""
        if self.levels is not None:
            check_stages(states, len(self.levels))
        values = np.hstack([self.coefficients @ self.basis(each) for each in in_pieces(states)])
        q = np.full((len(states), self.n_actions), -np.inf)
        if self.levels is not None:
            values += self.levels[states[:, -1].astype(int) - 1]
        allowed = self.arms.allowed(states)
        q[:, self.arms.actions] = np.where(allowed, values[: len(allowed)], -np.inf).T
        if available is not None:
            q[~available, 1:] = -np.inf
            q[~available, 0] = values[self.arms.when_unavailable, ~available]
        return q

    def predict(self, states: Array) -> Array:
        return self.q_values(states).argmax(axis=1)

    def td_errors(self, data: ClusteredDataset) -> Array:
        """(N,), and infinite where an action has no arm."""
        now = self.q_values(data.states, data.available)[np.arange(len(data)), data.actions]
        then = self.q_values(data.next_states, data.next_available).max(axis=1)
        return data.rewards + self.gamma * np.where(data.terminals, 0, then) - now

    def levelled(self, data: ClusteredDataset) -> "QFunction":
        """With the level for each stage at which its TD errors have mean zero."""
        errors, goes_on = (stage_means(data, x) for x in (self.td_errors(data), ~data.terminals))
        levels = np.zeros(data.n_stages + 1)
        for stage in reversed(range(data.n_stages)):
            levels[stage] = errors[stage] + self.gamma * goes_on[stage] * levels[stage + 1]
        return replace(self, levels=levels[:-1])

    def to_json(self) -> dict[str, Any]:
        return {
            "basis": self.basis.to_json(),
            "arms": asdict(self.arms),
            "coefficients": self.coefficients,
            "aliased": self.aliased,
            "levels": self.levels,
        }

    @staticmethod
    def from_json(content: dict[str, Any], gamma: float, n_actions: int) -> "QFunction":
        basis, arms = _basis(content["basis"]), content["arms"]
        actions = stored_array("actions", arms["actions"], (None,), int, below=n_actions)
        idle = int(
            stored_array(
                "when_unavailable", arms["when_unavailable"], (), int, below=len(actions) + 1
            )
        )
        possible = levels = None
        if isinstance(basis, Staged):
            possible = stored_array("possible", arms["possible"], (basis.count, len(actions)), bool)
            levels = stored_array("levels", content["levels"], (basis.count,))
        found = Arms(actions, idle, possible)
        shape = (len(found), len(basis.orders))
        coefficients = stored_array("coefficients", content["coefficients"], shape)
        aliased = stored_array("aliased", content["aliased"], shape, bool)
        return QFunction(basis, found, coefficients, aliased, gamma, n_actions, levels)


def _basis(content: dict[str, Any]) -> Basis:
    if "inner" not in content:
        return (Transformed if "transformer" in content else Polynomials).from_json(content)
    count, waves = whole_number("count", content["count"]), content["waves"]
    waves = waves and tuple(stored_array("waves", waves, (3,), int, below=count + 1).tolist())
    return Staged(_basis(content["inner"]), count, waves)
