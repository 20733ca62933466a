"""Series: the rows of one subject in one cluster, and linear filters along them.

A filter is a sparse (n, n) matrix T. Row t of T @ x mixes the values of t's own series.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from clustered_mdp.common.arrays import Array, BoolArray, FloatArray, IntArray
from clustered_mdp.common.groups import Rows, first_times, group_sums, number_groups

LONGEST = 64  # times. Longer series are cut, which bounds the cost of a filter at little loss.
# The weight of comparisons between subjects, beside those within them. It is just enough to
# identify what never varies within a subject.
BETWEEN_WEIGHT = 1e-3
RANK_TOLERANCE = 1e-10
RECENT = 0.5  # the decay that makes a sum over a subject's past one over the last few steps

SMALLEST_CORRELATION = 0.02  # below it serial correlation does no harm, however significant it is
# The errors are compared with all of their past, for subject effects, and with the recent past.
DECAYS = (1.0, RECENT)
TINY = 1e-12  # keeps 0 / 0 at 0


def spells(subjects: IntArray, times: IntArray) -> IntArray:
    """(N,) which part of the calendar each row is in. All are in one, unless series are long."""
    if (times - first_times(subjects, times)).max() < LONGEST:
        return np.zeros(len(times), int)
    span = int(np.ptp(times)) + 1
    n_spells = math.ceil(span / LONGEST)
    spell_length = math.ceil(span / n_spells)
    return (times - times.min()) // spell_length


@dataclass(frozen=True, eq=False)
class Series:
    """`index` gives each row's series, which spans at most LONGEST times."""

    index: IntArray
    times: IntArray

    @staticmethod
    def of(clusters: Array, subjects: Array, times: IntArray) -> "Series":
        index = number_groups(clusters, subjects)
        return Series(number_groups(index, spells(index, times)), times)

    def take(self, rows: Rows) -> "Series":
        return Series(number_groups(self.index[rows]), self.times[rows])

    @cached_property
    def _ranks(self) -> IntArray:
        """(n,) each row's place when all are sorted by series and time."""
        return number_groups(self.index, self.times)

    @cached_property
    def n_earlier(self) -> IntArray:
        """(n,) how many rows of its series come before each row."""
        sizes = np.bincount(self.index)
        first_ranks = np.cumsum(sizes) - sizes
        return self._ranks - first_ranks[self.index]

    @cached_property
    def n_later(self) -> IntArray:
        sizes = np.bincount(self.index)
        return sizes[self.index] - 1 - self.n_earlier

    @cached_property
    def later(self) -> IntArray:
        """The later row of every pair of rows within a series, in order."""
        return np.repeat(np.arange(len(self.index)), self.n_earlier)

    @cached_property
    def earlier(self) -> IntArray:
        """The earlier row of each of those pairs, from the nearest back."""
        first_pairs = np.cumsum(self.n_earlier) - self.n_earlier
        rows_back = np.arange(len(self.later)) - first_pairs[self.later] + 1
        row_of_rank = np.argsort(self._ranks)
        return row_of_rank[self._ranks[self.later] - rows_back]

    @cached_property
    def lags(self) -> IntArray:
        """The time between the rows of each pair."""
        return self.times[self.later] - self.times[self.earlier]

    def fading(self, decay: float) -> FloatArray:
        """The weight decay ** lag of each pair. There are few lags, so each is raised once."""
        every_lag = np.arange(self.lags.max(initial=0) + 1)
        return (decay**every_lag).take(self.lags)

    def past(self, weights: Array | None = None) -> sparse.csr_array:
        """The sum of earlier rows, with a weight for each pair. Its transpose sums later rows."""
        if weights is None:
            weights = np.ones(len(self.lags))
        n_rows = len(self.index)
        first_pairs = np.append(0, np.cumsum(self.n_earlier))
        return sparse.csr_array((weights, self.earlier, first_pairs), (n_rows, n_rows))

    @cached_property
    def backward(self) -> sparse.csr_array:
        """Each row less the mean of the earlier ones, and 0 for the first. It needs no future."""
        own = sparse.diags_array((self.n_earlier > 0).astype(float))
        earlier_mean = self.past(1 / self.n_earlier[self.later])
        return own - earlier_mean

    @cached_property
    def forward(self) -> sparse.csr_array:
        """Forward orthogonal deviations (Arellano and Bover, 1995): a row less the later mean.

        They remove subject effects, and stay uncorrelated with whatever is known at the time.
        """
        scale = np.sqrt(self.n_later / (self.n_later + 1))
        later_mean = self.past(scale[self.earlier] / self.n_later[self.earlier]).T
        return sparse.diags_array(scale) - later_mean

    def regress(
        self, x: FloatArray, y: FloatArray, instruments: FloatArray | None = None
    ) -> FloatArray:
        """The (p, k) coefficients of (n, k) y on (n, p) x, by comparisons within series.

        What never varies within a series, such as the intercept, is compared between them.
        """
        if instruments is None:
            instruments = self.backward @ x
        z = self.forward.T @ instruments + BETWEEN_WEIGHT * x
        z = z / (np.linalg.norm(z, axis=0) + np.finfo(float).tiny)
        return np.linalg.lstsq(z.T @ x, z.T @ y, rcond=RANK_TOLERANCE)[0]


# Score tests for serial correlation, with variances that allow for shared random effects.


def z_scores(products: FloatArray, groups: IntArray) -> FloatArray:
    """(k,) column sums over their standard errors, for terms uncorrelated between groups."""
    sums = group_sums(groups, products)
    variances = (sums**2).sum(axis=0)
    return sums.sum(axis=0) / np.sqrt(variances + TINY)


def significant(scores: FloatArray, level: float) -> BoolArray:
    """One-sided tests at this family-wise level, by Bonferroni's correction."""
    n_tests = max(scores.size, 1)
    return scores > special.ndtri(1 - level / n_tests)


def are_autocorrelated(errors: FloatArray, series: Series, blocks: IntArray, level: float) -> bool:
    """Whether any column of the (n, k) errors is correlated with its own past."""
    variances = np.mean(errors**2, axis=0)
    scores = []
    correlations = []
    for decay in DECAYS:
        weights = series.fading(decay)
        products = errors * (series.past(weights) @ errors)
        scores.append(z_scores(products, blocks))
        correlations.append(products.sum(axis=0) / (weights.sum() * variances + TINY))
    large = np.array(correlations) > SMALLEST_CORRELATION
    return bool((significant(np.array(scores), level) & large).any())
