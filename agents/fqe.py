"""Fitted Q-evaluation: the estimating equation of GFQI, with a given policy in place of the max."""

from dataclasses import dataclass

import numpy as np

from agents import jackknife
from agents.basis import Basis, graded_basis
from agents.correlation import WorkingCorrelation
from agents.design import Arms, Design, by_arm, independent_rows, one_hot
from clustered_mdp.checks import Array
from clustered_mdp.dataset import ClusteredDataset
from clustered_mdp.policies import Policy, action_probabilities

ROWS_PER_TERM = 30


def modest_basis(data: ClusteredDataset, arms: Arms) -> Basis:
    """As many terms as the rarest action's rows can carry without a penalty."""
    rarest = int(np.bincount(data.actions)[arms.actions].min())
    budget = min(rarest // ROWS_PER_TERM, 256 // len(arms))
    return graded_basis(data.states, budget, highest=4 if rarest < 3000 else 6)


@dataclass(frozen=True, eq=False)
class Valued:
    """A value, and for each unit (n − 1) times what leaving it out would take away."""

    value: float
    influence: Array


class Evaluator:
    """Values policies on one dataset, all with one basis and one correlation.

    Noise then largely cancels in their differences. The basis grows with the data and is not
    penalised, since shrinking would pull every policy's value towards the behaviour's.
    """

    def __init__(
        self, data: ClusteredDataset, gamma: float, correlation: WorkingCorrelation, units: Array
    ) -> None:
        self.data, self.gamma, self.units = data, gamma, units
        self.arms = Arms.of(data)
        basis = modest_basis(data, self.arms)
        self.design = design = Design.of(data, basis, self.arms)
        self.starts = basis(data.states[data.first_rows])
        # The correlation comes from the TD errors of the behaviour's mix of actions.
        shares = np.bincount(self.arms.taken(data)) / len(data)
        current = design.current[design.estimable]
        slopes = current - gamma * by_arm(design.following, shares[:, None])[design.estimable]
        self.weighted = current
        for _ in range(3):
            beta = np.linalg.solve(self.weighted @ slopes.T, self.weighted @ design.rewards)
            correlation = correlation.estimate(
                design.rewards - beta @ slopes, data.blocks, len(beta)
            )
            self.weighted = correlation.solve(current, data.blocks)
        self.correlation = correlation

    def value(self, policy: Policy) -> Valued:
        data, design, first = self.data, self.design, self.data.first_rows
        following = self._arm_weights(
            policy, data.next_states, data.next_available, ~data.terminals
        )
        available = None if data.available is None else data.available[first]
        initial = self._arm_weights(policy, data.states[first], available, True)
        slopes = design.current - self.gamma * by_arm(design.following, following)
        free = design.estimable
        return self._solve(self.weighted, slopes[free], by_arm(self.starts, initial)[free])

    def behaviour_value(self) -> Valued:
        """The data are on-policy for it, so V(s) needs neither actions nor their probabilities."""
        data, design = self.data, self.design
        features = design.current.reshape(len(self.arms), -1, len(data)).sum(axis=0)
        now = then = np.ones((1, len(data)), bool)
        if self.arms.when_unavailable and data.available is not None:
            now, then = (one_hot(flags, 2) for flags in (data.available, data.next_available))
        current = by_arm(features, now)
        free = independent_rows(current @ current.T, len(features))
        slopes = current - self.gamma * by_arm(design.following, then)
        starts = by_arm(self.starts, now[:, data.first_rows])
        return self._solve(
            self.correlation.solve(current[free], data.blocks), slopes[free], starts[free]
        )

    def _arm_weights(
        self, policy: Policy, states: Array, available: Array | None, matters: Array | bool
    ) -> Array:
        """(K, n): the policy's chance of each arm, with the baseline's where it has no choice."""
        chances = action_probabilities(policy, states, self.data.n_actions).T
        choosing = np.ones(len(states), bool) if available is None else available
        for action in np.setdiff1d(
            np.flatnonzero((chances * choosing * matters).any(axis=1)), self.arms.actions
        ):
            raise ValueError(
                f"The policy chooses action {self.data.action_labels[action]!r}, which was never "
                "taken in these data, so they cannot value it. Use data in which it was."
            )
        weights = np.zeros((len(self.arms), len(states)))
        weights[: len(self.arms.actions)] = chances[self.arms.actions] * choosing
        weights[self.arms.when_unavailable] += ~choosing
        return weights

    def _solve(self, weighted: Array, slopes: Array, starts: Array) -> Valued:
        """The mean Q at the first states. Leaving a unit out moves both β and those states."""
        design, count = self.design, self.units.max() + 1
        jacobian = weighted @ slopes.T
        beta = np.linalg.solve(jacobian, weighted @ design.rewards)
        value, influence = starts.mean(axis=1) @ beta, np.zeros(count)
        if count > 1:
            errors = design.rewards - beta @ slopes
            moves = jackknife.shifts(jacobian, weighted, slopes, errors, self.units)
            owners = self.units[self.data.first_rows]
            own = np.array([np.bincount(owners, row - row.mean(), count) for row in starts]).T
            others = np.maximum(len(owners) - np.bincount(owners, minlength=count), 1)
            left_out = ((starts.mean(axis=1) - own / others[:, None]) * (beta + moves)).sum(axis=1)
            influence = (count - 1) * (left_out.mean() - left_out)
        offset = design.reward_center / (1 - self.gamma)
        return Valued(float(value * design.reward_scale + offset), influence * design.reward_scale)
