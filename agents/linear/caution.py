"""A policy that leaves the baseline only for a gain beyond chance."""

from collections.abc import Callable

import numpy as np

from clustered_mdp.common.arrays import Array

STRICT, WIDESPREAD = 0.998, 0.2


def departs(clear: Callable[[float], Array]) -> bool:
    """Among many states, some bound is positive by chance. So many must be, or one by far."""
    return bool(clear(0.95).any(axis=1).mean() > WIDESPREAD or clear(STRICT).any())


def clear_gains(q: Array, lower: Callable[[Array], Array]) -> Array:
    """(N, n_actions) whether each action's `lower` bound over the baseline is positive."""
    clear = np.zeros(q.shape, bool)
    for action in np.flatnonzero(np.isfinite(q).any(axis=0)):
        clear[:, action] = lower(np.full(len(q), action)) > 0
    return clear & np.isfinite(q)


def cautious_actions(q: Array, clear: Array) -> Array:
    """The best of the clear gains, or else the first action that is possible."""
    best = np.where(clear, q, -np.inf).argmax(axis=1)
    return np.where(clear.any(axis=1), best, np.isfinite(q).argmax(axis=1))
