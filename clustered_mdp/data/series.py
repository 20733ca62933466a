"""Series: the rows of one subject in one cluster, and linear filters along them.

A filter is a sparse (n, n) matrix T. Row t of T @ x mixes the values of t's own series.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import number_groups

LONGEST = 64  # times. Longer series are cut, which bounds the cost of a filter at little loss.
BETWEEN = 1e-3  # the weight of comparisons between subjects, beside those within them


def spells(subjects: Array, times: Array) -> Array:
    """(N,) which part of the calendar each row is in. All are in one, unless series are long."""
    first = np.full(subjects.max() + 1, times.max())
    np.minimum.at(first, subjects, times)
    if (times - first[subjects]).max() < LONGEST:
        return np.zeros(len(times), int)
    span = int(np.ptp(times)) + 1
    return (times - times.min()) // -(-span // -(-span // LONGEST))  # parts of equal length


@dataclass(frozen=True, eq=False)
class Series:
    index: Array  # (n,) each row's series, of at most LONGEST times
    times: Array

    @staticmethod
    def of(clusters: Array, subjects: Array, times: Array) -> "Series":
        index = number_groups(clusters, subjects)
        return Series(number_groups(index, spells(index, times)), times)

    def take(self, rows: Array | slice) -> "Series":
        return Series(number_groups(self.index[rows]), self.times[rows])

    @cached_property
    def n_earlier(self) -> Array:
        """(n,) how many rows of its series come before each row."""
        sizes = np.bincount(self.index)
        return number_groups(self.index, self.times) - (np.cumsum(sizes) - sizes)[self.index]

    @cached_property
    def n_later(self) -> Array:
        return np.bincount(self.index)[self.index] - 1 - self.n_earlier

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The earlier and the later row of every pair within a series, by the later one."""
        ranks, counts = number_groups(self.index, self.times), self.n_earlier
        order, later = np.argsort(ranks), np.repeat(np.arange(len(ranks)), counts)
        back = np.arange(len(later)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
        return order[ranks[later] - back], later

    @cached_property
    def lags(self) -> Array:
        return self.times[self.pairs[1]] - self.times[self.pairs[0]]

    def past(self, weights: Array | None = None) -> sparse.csr_array:
        """The sum of earlier rows, with a weight for each pair. Its transpose sums later rows."""
        weights = np.ones(len(self.lags)) if weights is None else weights
        starts = np.append(0, np.cumsum(self.n_earlier))
        return sparse.csr_array((weights, self.pairs[0], starts), (len(self.index),) * 2)

    @cached_property
    def backward(self) -> sparse.csr_array:
        """Each row less the mean of the earlier ones, and 0 for the first. It needs no future."""
        own = sparse.diags_array((self.n_earlier > 0).astype(float))
        return own - self.past(1 / self.n_earlier[self.pairs[1]])

    @cached_property
    def forward(self) -> sparse.csr_array:
        """Arellano and Bover's orthogonal deviations: each row less the mean of the later ones.

        They remove what is constant, and stay uncorrelated with whatever is known at the time.
        """
        scale, earlier = np.sqrt(self.n_later / (self.n_later + 1)), self.pairs[0]
        return sparse.diags_array(scale) - self.past(scale[earlier] / self.n_later[earlier]).T

    def regress(self, x: Array, y: Array, instruments: Array | None = None) -> Array:
        """The (p, k) coefficients of (n, k) y on (n, p) x, by comparisons within series.

        What never varies within a series, such as the intercept, is compared between them.
        """
        z = self.backward @ x if instruments is None else instruments
        z = self.forward.T @ z + BETWEEN * x
        scale = np.sqrt((z**2).sum(axis=0)) + 1e-300
        return np.linalg.lstsq((z / scale).T @ x, (z / scale).T @ y, rcond=1e-10)[0]
