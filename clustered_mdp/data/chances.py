"""Recorded probabilities: that of the action taken, or that of treatment, told apart."""

import numpy as np

from clustered_mdp.common.arrays import Array

CLEAR = 4.0  # standard errors


def of_action_taken(actions: Array, given: Array, of: int | None) -> Array:
    """From the chances `of` one of two actions. With None they are those of the actions taken."""
    return given if of is None else np.where(actions == of, given, 1 - given)


def misfit(chances: Array) -> float:
    """With two actions: by how many standard errors the rarer one came too often or too seldom."""
    rarer = np.minimum(chances, 1 - chances)[chances != 0.5]
    excess = np.count_nonzero(chances < 0.5) - rarer.sum()
    return np.inf if (chances == 0).any() else abs(excess) / np.sqrt(rarer @ (1 - rarer) + 1)


def whose(actions: Array, given: Array, assumed: int | None) -> int | None:
    """The action whose chances these are: the one `assumed`, unless another fits clearly better."""
    misfits = {of: misfit(of_action_taken(actions, given, of)) for of in (assumed, None, 1, 0)}
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[assumed] > max(CLEAR, 3 * misfits[best]) else assumed
