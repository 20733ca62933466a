"""A policy that leaves a baseline only for a gain beyond chance.

The baseline of a cautious policy is the first action that is allowed. `habits` gives a safe one's.
"""

from collections.abc import Callable

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray

LEVEL = 0.95
# Among many states, some lower bound is positive by chance. So it must be positive in this share
# of the states, or in any state at the strict level.
WIDESPREAD = 0.2
STRICT_LEVEL = 0.998
SAMPLE = 2000  # states, enough to tell that share


def departs(clear_at: Callable[[float], BoolArray]) -> bool:
    """Whether to leave the baseline anywhere, given the (n, K) clear gains at each level."""
    is_widespread = clear_at(LEVEL).any(axis=1).mean() > WIDESPREAD
    return bool(is_widespread or clear_at(STRICT_LEVEL).any())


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
