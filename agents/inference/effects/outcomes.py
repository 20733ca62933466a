"""The outcomes that an effect can be on: the reward now, some steps later, or at the end."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.dataset import NO_SUBJECTS, ClusteredDataset


def people(data: ClusteredDataset) -> IntArray:
    """(N,) a table's subjects are the same people in whatever cluster. A simulation's are not."""
    return number_groups(data.subjects) if data.schema else data.subject_index


def later_rewards(data: ClusteredDataset, delay: int) -> Iterator[FloatArray]:
    """(N,) for each delay from 0: NaN if it is unknown, and 0 if the episode has ended early.

    It stops at the longest series, past which every reward is unknown.
    """
    yield data.rewards
    if delay and not data.follows_subjects and np.ptp(data.times):
        raise InputError(NO_SUBJECTS)
    subjects = people(data)
    longest = int(pd.Series(data.times).groupby(subjects).agg(np.ptp).max()) if delay else 0
    delay = min(delay, longest)
    keys = pd.Index(subjects * (np.ptp(data.times) + delay + 1) + data.times)
    ends_early = data.terminals
    if data.n_stages:
        ends_early = ends_early & (data.stages < data.n_stages - 1)
    has_ended = ends_early
    for steps in range(1, delay + 1):
        rows = keys.get_indexer(keys + steps)  # −1, where there is none, picks what is appended
        rewards = np.where(has_ended, 0, np.append(data.rewards, np.nan)[rows])
        if data.n_stages:
            rewards[data.stages + steps >= data.n_stages] = np.nan
        yield rewards
        has_ended = has_ended | np.append(ends_early, False)[rows]


def with_final_outcomes(data: ClusteredDataset) -> ClusteredDataset:
    """The decisions of subjects who reached the end, each with the last reward for its own."""
    finals = np.full(data.subject_index.max() + 1, np.nan)
    finals[data.subject_index[data.terminals]] = data.rewards[data.terminals]
    rewards = finals[data.subject_index]
    return replace(data, rewards=rewards, dropouts=None).subset(~np.isnan(rewards))
