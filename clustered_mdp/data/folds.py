"""Folds that keep dependent rows together, and do not depend on labels, row order or units."""

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.dataset import ClusteredDataset


def shuffled_ranks(data: ClusteredDataset, groups: Array) -> Array:
    """(N,) the rank of each row's group in an order that is as good as random.

    The order comes from the late digits of the groups' standardised contents.
    """
    values = np.column_stack([data.states, data.rewards])
    center, scale, _ = standardisation(values)
    z = (values - center) / scale
    contents = np.bincount(groups, np.sqrt(2) * z[:, -1] + (z**2).sum(axis=1)) / np.bincount(groups)
    keys = np.round((997 * contents + 0.318) % 1, 7)
    return np.argsort(np.argsort(keys, kind="stable"))[groups]


def folds(data: ClusteredDataset, count: int, fewest_clusters: int) -> Array:
    """(N,) each row's fold, of at most `count`: by cluster or, with too few, by block or row."""
    if data.n_clusters >= fewest_clusters:
        groups = data.cluster_index
    else:
        groups = data.blocks.index if len(data.blocks.sizes) >= count else np.arange(len(data))
    return shuffled_ranks(data, groups) % count
