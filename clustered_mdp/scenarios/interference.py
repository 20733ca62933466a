"""What an action does beyond the recorded state: carry-over in time, and spill-over to others.

A subject is *treated* when they take any action but the first, which is the baseline.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import as_floats, fraction
from clustered_mdp.common.exceptions import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Carryover:
    """An unrecorded treatment history D. Each loading is what a history of 1 adds.

    D starts at 0. After each step it becomes retention · D + (1 − retention) · treated.

    Args:
        retention: the share of D that a step keeps. At 0, D is the previous treatment.
        reward: to the reward, whatever the action.
        effect: to the reward of each action but the first. A number, or one per such action.
        state: to the next state. A number, or one per state variable.
    """

    retention: float = 0.7
    reward: float = 0.0
    effect: ArrayLike = 0.0
    state: ArrayLike = 0.0

    def __post_init__(self) -> None:
        fraction("The carry-over's retention", self.retention)
        _check_number("The carry-over's reward", self.reward)


@dataclass(frozen=True, eq=False, kw_only=True)
class Spillover:
    """What a subject's reward gains when all their cluster mates are treated.

    The gain is in proportion to the share of mates treated. A subject with no mates gains nothing.

    Args:
        now: from the mates' actions in the same step.
        later: from their actions one step before.
    """

    now: float = 0.0
    later: float = 0.0

    def __post_init__(self) -> None:
        _check_number("The spill-over's now", self.now)
        _check_number("The spill-over's later", self.later)


def share_of_mates_treated(treated: BoolArray, active: BoolArray, sizes: IntArray) -> FloatArray:
    """(N,) among the other active subjects of each one's cluster. It is 0 if there are none."""
    n_mates = _count_among_mates(active, sizes)
    n_treated = _count_among_mates(treated & active, sizes)
    return n_treated / np.maximum(n_mates, 1)


def _count_among_mates(flags: BoolArray, sizes: IntArray) -> IntArray:
    first_subjects = np.cumsum(sizes) - sizes
    in_cluster = np.add.reduceat(flags, first_subjects, dtype=np.int64)
    return in_cluster.repeat(sizes) - flags


def _check_number(name: str, value: ArrayLike) -> None:
    if as_floats(name, value).ndim > 0:
        raise InputError(f"{name} must be one number, not {value!r}.")
