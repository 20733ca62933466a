"""The returns that a dataset's rewards can add up to."""

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.data.dataset import ClusteredDataset


def reachable(data: ClusteredDataset, gamma: float, rewards: Array | None = None) -> Array:
    """(stages or 1, 2): the lowest and the highest return from each stage on."""
    rewards = data.rewards if rewards is None else rewards
    if not data.n_stages:
        steps = 1 / (1 - gamma) if gamma < 1 else 2 * (np.ptp(data.times) + 1)
        returns = np.outer([rewards.min(), rewards.max()], [steps, 1 if data.ends_early else steps])
        return np.array([[returns.min(), returns.max()]])
    highest = np.full((data.n_stages + 1, 2), -np.inf)  # of the negated return, and of the return
    np.maximum.at(highest, data.stages, np.outer(rewards, [-1, 1]))
    highest[np.isinf(highest)] = 0
    for stage in reversed(range(data.n_stages)):
        later = gamma * highest[stage + 1]
        highest[stage] += np.maximum(later, 0) if data.ends_early else later
    return highest[:-1] * [-1, 1]


def beyond(values: Array, states: Array, reach: Array, slack: float) -> Array:
    """(N,) whether each value is out of reach, by more than a share of the range."""
    low, high = reach[states[:, -1].astype(int) - 1 if len(reach) > 1 else 0].T
    margin = slack * (high - low) + 1e-6 * (np.abs(high) + np.abs(low)) + 1e-9
    return np.abs(values - (low + high) / 2) > (high - low) / 2 + margin
