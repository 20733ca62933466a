"""Courses of treatment: the actions that each subject was given, in the order of time.

A table's reader and the analysis of effects both ask them whether a trial randomised once.
"""

from dataclasses import dataclass

import numpy as np

from clustered_mdp.common.arrays import BoolArray, IntArray
from clustered_mdp.common.groups import n_mixed, number_groups
from clustered_mdp.data.blocks import Blocks

# A trial's arms are still arms if this share leave theirs. It is taken of those outside the
# largest arm, so that a few adopters among many who never adopt do not pass for such a trial.
MAX_WHO_SWITCH = 0.1


def clusters_act_as_one(blocks: Blocks, actions: IntArray) -> bool:
    """Whether actions were given to whole clusters, and not to their subjects."""
    return blocks.pairs > 0 and n_mixed(blocks.index, actions) == 0


@dataclass(frozen=True, eq=False)
class Courses:
    """An entry for each holder and time, in that order.

    Attributes:
        holders: (n,) whoever was given the action.
        by_cluster: whether those are clusters that act as one. Otherwise they are subjects.
    """

    holders: IntArray
    times: IntArray
    actions: IntArray
    by_cluster: bool

    @staticmethod
    def of(clusters: IntArray, subjects: IntArray, times: IntArray, actions: IntArray) -> "Courses":
        by_cluster = clusters_act_as_one(Blocks(number_groups(clusters, times)), actions)
        holders = number_groups(clusters if by_cluster else subjects)
        cells = number_groups(holders, times)
        rows = np.empty(cells.max() + 1, int)
        rows[cells] = np.arange(len(cells))
        return Courses(holders[rows], times[rows], actions[rows], by_cluster)

    @property
    def continues(self) -> BoolArray:
        """(n − 1,) whether the next entry is the same holder's."""
        return self.holders[1:] == self.holders[:-1]

    @property
    def switches(self) -> BoolArray:
        """(n − 1,) whether it also has another action."""
        return self.continues & (self.actions[1:] != self.actions[:-1])

    @property
    def n_who_switch(self) -> int:
        return n_mixed(self.holders, self.actions)

    @property
    def arm_sizes(self) -> IntArray:
        """How many began with each action, of those who were seen again and so could switch."""
        is_first = np.append(True, ~self.continues)
        is_seen_again = np.append(self.continues, False)
        return np.bincount(self.actions[is_first & is_seen_again])

    @property
    def keep_to_arms(self) -> bool:
        """Whether holders are followed, and nearly all keep their first action."""
        sizes = self.arm_sizes
        if not sizes.any():
            return False
        return bool(self.n_who_switch <= MAX_WHO_SWITCH * (sizes.sum() - sizes.max()))
