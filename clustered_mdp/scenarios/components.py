"""The lasting parts of a dataset's residuals, as constant traits of subjects and clusters."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import group_sums, number_groups
from clustered_mdp.data.carryover import carries_over
from clustered_mdp.data.series import Series
from clustered_mdp.scenarios.lasting import Trait

if TYPE_CHECKING:
    from clustered_mdp.data.dataset import ClusteredDataset

LEVEL, SAMPLE = 0.001, 50_000


def something_lasts(data: "ClusteredDataset", errors: Array) -> bool:
    """By the (N, k) errors of a sample of the subjects, if they have rows enough to compare."""
    series = Series.of(data.cluster_index, data.subjects, data.times)
    rows = series.index % (1 + len(data) // SAMPLE) == 0
    series, scale = series.take(rows), errors.std(axis=0) + 1e-9
    return bool(np.mean(series.n_earlier >= 2) > 0.2) and carries_over(
        errors[rows] / scale, series, data.blocks.index[rows], LEVEL
    )


def _covariances(data: "ClusteredDataset", x: Array) -> tuple[Array, Array]:
    """Of the (N, k) x at different times: what a cluster shares, and what a subject adds."""

    def products(index: Array) -> Array:
        """Σ xᵢxⱼᵀ over the pairs of rows in a group, with their number at [0, 0]."""
        sums = group_sums(index, np.column_stack([np.ones(len(x)), x - x.mean(axis=0)]))
        return sums.T @ sums

    same = products(number_groups(data.cluster_index, data.subjects)) - products(np.arange(len(x)))
    others = products(data.cluster_index) - products(data.blocks.index) - same
    cluster = others[1:, 1:] / max(others[0, 0], 1)
    return cluster, same[1:, 1:] / same[0, 0] - cluster


def traits_of(data: "ClusteredDataset", errors: Array) -> Iterator[Trait]:
    """From the (N, d + 1) errors of the next state and the reward: a trait for each component."""
    subjects, width = number_groups(data.cluster_index, data.subjects), errors.shape[1]
    scale, first = errors.std(axis=0) + 1e-12, data.states[data.first_rows][subjects]
    both = _covariances(data, np.column_stack([errors / scale, first]))
    for owner, covariance in zip(("cluster", "subject"), both, strict=True):
        values, vectors = np.linalg.eigh(covariance[:width, :width])
        for value, vector in zip(values[::-1], vectors.T[::-1], strict=True):
            if value > 0.005:
                loading = np.sqrt(value) * vector * scale
                initial = covariance[width:, :width] @ vector / np.sqrt(max(value, 0.05))
                yield Trait(of=owner, state=loading[:-1], reward=loading[-1], initial=initial)
