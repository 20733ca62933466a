"""How the actions were assigned. Nothing else asks whether they were randomised.

No table can prove a randomisation. Without recorded probabilities, the actions count as randomised
if neither the state nor the subject's past predicts them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from agents.estimating.arms import arm_weights
from agents.estimating.decisions import Decision
from agents.nuisance.periods import MAX_LEVELS, pooled
from agents.nuisance.propensity import (
    FLOOR,
    MAX_ROWS,
    PropensityModel,
    Recorded,
    fit_logistic,
    masked_softmax,
    open_together,
    recorded_propensities,
)
from agents.specification.heterogeneity import LEVEL, HeterogeneityTests
from agents.specification.residuals import Residuals
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.groups import group_sums, less_means, number_groups
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import sample_rows
from clustered_mdp.data.series import significant, z_scores


@dataclass(frozen=True, eq=False)
class Assignment:
    """Each question is answered when it is first asked.

    Attributes:
        series: the rows in which to look for a past that predicts the action, if not `data`'s own.
    """

    data: ClusteredDataset
    series: Callable[[], ClusteredDataset] | None = None

    @cached_property
    def tests(self) -> HeterogeneityTests:
        return HeterogeneityTests(Residuals.of(self.series() if self.series else self.data))

    @cached_property
    def recorded(self) -> Recorded:
        return recorded_propensities(self.data)

    @property
    def is_recorded(self) -> bool:
        """Whether there are probabilities, and they fit the actions."""
        return self.recorded.probabilities is not None

    @cached_property
    def follows_state(self) -> bool:
        """Within periods, in any set of rows that had the same actions open."""
        for rows in open_together(self.data):
            part = self.data if rows.all() else self.data.subset(rows)
            if actions_follow_state(part, pooled(number_groups(part.times), MAX_LEVELS)):
                return True
        return False

    @property
    def kind(self) -> Literal["recorded", "randomised", "observational"]:
        if self.is_recorded:
            return "recorded"
        if self.follows_state or self.tests.actions_follow_history:
            return "observational"
        return "randomised"

    @property
    def has_random_part(self) -> bool:
        """Whether an action less its propensity is unrelated to the past, and so an instrument.

        That holds of observational data too, if the state is all that the actions follow.
        """
        return self.is_recorded or not self.tests.actions_follow_history

    @cached_property
    def propensity(self) -> PropensityModel:
        return self.tests.residuals.propensity.with_recorded(self.recorded.probabilities)

    @cached_property
    def mates_share_actions(self) -> bool:
        """Whether a block's actions go together, beyond their propensities and the period."""
        residuals = self.tests.residuals
        unexplained = residuals.of_actions
        if self.is_recorded:
            unexplained = self.propensity.centred_in_pieces(self.data).T[residuals.rows]
        return go_together(self.tests.net_of_periods(unexplained), self.tests.data.blocks.index)

    def decision(self) -> Decision:
        if self.is_recorded:
            evidence = "The recorded probabilities fit the actions."
        else:
            answers = {
                "state": self.follows_state,
                "subject's past": self.tests.actions_follow_history,
            }
            found = " and the ".join(name for name, follows in answers.items() if follows)
            follow = f"follow the {found}" if found else "follow neither the state nor the past"
            evidence = f"There are no usable probabilities, and the actions {follow}."
        evidence = f"{self.recorded.note} {evidence}".strip()
        return Decision("How were the actions assigned?", self.kind, evidence, "probability=")


def go_together(deviations: FloatArray, blocks: IntArray, level: float = LEVEL) -> bool:
    """Whether the (N, k) actions, less what is expected of them, go with those of their mates."""
    of_mates = group_sums(blocks, deviations)[blocks] - deviations
    return bool(significant(z_scores(deviations * of_mates, blocks), level).any())


def _deviations(states: FloatArray, cells: IntArray) -> Iterator[FloatArray]:
    """Each standardised variable less its cell's mean, as (N, 1). One at a time copies little."""
    for variable in np.hsplit(states, states.shape[1]):
        center, scale, _ = standardisation(variable)
        yield less_means(cells, (variable - center) / scale)


def actions_follow_state(data: ClusteredDataset, cells: IntArray) -> bool:
    """Whether the state predicts the action within the (N,) cells, by a score test."""
    if not data.states.size:
        return False
    taken = less_means(cells, arm_weights(data.actions, data.actions.max() + 1)[1:].T)
    scores = [z_scores(x * taken, data.blocks.index) for x in _deviations(data.states, cells)]
    return bool(significant(np.abs(scores), LEVEL / 2).any())


def propensities(data: ClusteredDataset, cells: IntArray) -> FloatArray:
    """(N,) as recorded, or else the action's share in its cell, or as the state predicts it."""
    if data.probabilities is not None:
        return data.probabilities
    cells = number_groups(cells)
    taken = arm_weights(data.actions, data.actions.max() + 1)
    shares = (group_sums(cells, taken.T) / np.bincount(cells)[:, None])[cells].T
    if actions_follow_state(data, cells):
        deviations = [x.T for x in _deviations(data.states, cells)]
        features = np.vstack([arm_weights(cells, cells.max() + 1), *deviations])
        allowed = shares > 0
        rows = sample_rows(len(data), MAX_ROWS)
        coefficients = fit_logistic(features[:, rows], data.actions[rows], allowed[:, rows])
        shares = np.maximum(masked_softmax(coefficients @ features, allowed), FLOOR / len(taken))
    return shares[data.actions, np.arange(len(data))]
