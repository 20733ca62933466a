"""Doses: exponentially weighted means of a subject's earlier treatments.

The dose before a decision starts at 0, and moves on by D′ = r D + (1 − r) A, where the retention r
is the share of it that one step keeps. It therefore lies between 0 (never treated) and 1 (always).

With k treatments and several retentions, the doses have k columns for the first retention, then k
for the second, and so on.
"""

from collections.abc import Sequence

import numpy as np

from clustered_mdp.common.arrays import Array, FloatArray, IntArray

# Half-lives of about one step and four. A mixture of the two mimics the rates around them.
RETENTIONS = (0.5, 0.85)
# With more actions, each is too rare for a dose of its own to be estimated well.
MAX_ACTIONS_KEPT_APART = 4


def treatments(actions: IntArray, n_actions: int) -> FloatArray:
    """(N, k) indicators: one for each action but the baseline 0, or one for all of many."""
    column = np.asarray(actions)[:, None]
    if n_actions > MAX_ACTIONS_KEPT_APART:
        return (column > 0).astype(float)
    return (column == np.arange(1, n_actions)).astype(float)


def updated(
    doses: FloatArray, values: FloatArray, retentions: Sequence[float] = RETENTIONS
) -> FloatArray:
    """The (N, k · retentions) doses one step later, after the (N, k) or (N,) values."""
    values = _as_columns(values)
    kept = np.repeat(retentions, values.shape[1])
    return kept * doses + (1 - kept) * np.tile(values, len(retentions))


def fading_means(
    values: FloatArray, subjects: Array, times: IntArray, retentions: Sequence[float] = RETENTIONS
) -> FloatArray:
    """The (N, k · retentions) doses before each row's decision. The rows may come in any order.

    Args:
        values: (N, k) or (N,), such as `treatments`. A time that has no row counts as 0.
        subjects: (N,) labels that tell all subjects apart, those of different clusters too.
        times: (N,) whole numbers of steps. A subject has at most one row at each.
    """
    values = _as_columns(values)
    kept = np.repeat(retentions, values.shape[1])
    doses = np.zeros((len(values), len(kept)))

    order = np.lexsort((times, subjects))
    continues = subjects[order[1:]] == subjects[order[:-1]]
    has_successor = np.append(continues, False)
    # Positions in `order`: every subject's first row, then every subject's second, and so on.
    positions = np.flatnonzero(np.append(True, ~continues) & has_successor)
    while len(positions):
        rows = order[positions]
        next_rows = order[positions + 1]
        skipped_steps = times[next_rows] - times[rows] - 1
        fading = kept ** skipped_steps[:, None]
        doses[next_rows] = fading * updated(doses[rows], values[rows], retentions)
        positions = positions[has_successor[positions + 1]] + 1
    return doses


def _as_columns(values: FloatArray) -> FloatArray:
    return values[:, None] if values.ndim == 1 else values
