"""Which of some terms the data support, by score tests in the estimating equation.

Each term is tested for the level, for the contrasts between arms, and for both. The tests are
given the first basis under its prior and the other terms that are in, so a box enters only for what
no smooth function explains, and of two terms that say the same only one does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from clustered_mdp.common.arrays import BoolArray, FloatArray

TESTS_PER_TERM = 3
# The precision of a vague prior on each coefficient, in units of the errors' variance. It keeps a
# term defined in an arm that has no rows for it.
VAGUE = 0.1


def critical_values(levels: FloatArray, n_arms: int) -> FloatArray:
    """(m, 3) for the level, the contrasts and both, for tests of m terms at these `levels`."""
    degrees_of_freedom = np.array([1, max(n_arms - 1, 1), n_arms])
    return special.chdtri(degrees_of_freedom, levels[:, None] / TESTS_PER_TERM)


def with_sum(statistics: FloatArray) -> FloatArray:
    """(m, 2) for the level and the contrasts -> (m, 3)."""
    return np.column_stack([statistics, statistics.sum(axis=1)])


@dataclass(frozen=True, eq=False)
class Tests:
    """The information and score of m terms, net of the first basis and for unit variance."""

    information: FloatArray  # (m·K, m·K), term by term
    score: FloatArray  # (m·K,)
    n_arms: int

    @staticmethod
    def net_of(
        first: FloatArray,
        between: FloatArray,
        own: FloatArray,
        scores: tuple[FloatArray, FloatArray],
        n_arms: int,
    ) -> "Tests":
        """From the blocks of a penalised information and of its score, which run arm by arm."""
        first_score, own_score = scores
        projection = linalg.lu_solve(linalg.lu_factor(first), between.T).T
        by_term = np.arange(len(own)).reshape(n_arms, -1).T.ravel()
        information = (own - projection @ between.T)[np.ix_(by_term, by_term)]
        return Tests(information, (own_score - projection @ first_score)[by_term], n_arms)

    def statistics(self, chosen: BoolArray) -> FloatArray:
        """(m, 2) χ² for each term's level and for its contrasts, given the other chosen terms."""
        n_terms = len(chosen)
        shape = (-1, self.n_arms)
        matrix = self.information + VAGUE * np.eye(len(self.score))
        held = np.repeat(chosen, self.n_arms)
        covariance = np.linalg.inv(matrix[np.ix_(held, held)])
        coefficients = covariance @ self.score[held]

        # Terms that are out: what the chosen ones leave of them.
        links = matrix[:, held].reshape(n_terms, self.n_arms, -1)
        informations = self._diagonal_blocks(matrix) - links @ covariance @ links.swapaxes(1, 2)
        scores = self.score.reshape(shape) - links @ coefficients
        # Terms that are in: the same, as if each alone were out.
        informations[chosen] = np.linalg.inv(self._diagonal_blocks(covariance))
        scores[chosen] = np.einsum("mab,mb->ma", informations[chosen], coefficients.reshape(shape))

        level = scores.sum(axis=1) ** 2 / informations.sum(axis=(1, 2))
        both = (scores * np.linalg.solve(informations, scores[..., None])[..., 0]).sum(axis=1)
        return np.column_stack([level, both - level])

    def margins(
        self, chosen: BoolArray, critical: FloatArray, design_effects: FloatArray
    ) -> FloatArray:
        """(m,) each term's largest ratio of a statistic to its critical value."""
        return (with_sum(self.statistics(chosen) / design_effects) / critical).max(axis=1)

    def _diagonal_blocks(self, matrix: FloatArray) -> FloatArray:
        n_terms = len(matrix) // self.n_arms
        return np.einsum("mamb->mab", matrix.reshape(n_terms, self.n_arms, n_terms, self.n_arms))

    def choose(
        self, start: BoolArray, critical: FloatArray, design_effects: FloatArray, most: int
    ) -> BoolArray:
        """Drop the weakest term that fails, or else add the strongest that passes, until neither.

        The (m, 2) `design_effects` divide the statistics. A dropped term does not come back.
        """
        chosen = start.copy()
        untried = ~start
        while True:
            surplus = (with_sum(self.statistics(chosen) / design_effects) - critical).max(axis=1)
            failing = np.flatnonzero(chosen & (surplus < 0))
            passing = np.flatnonzero(untried & (surplus > 0))
            if len(failing):
                chosen[failing[surplus[failing].argmin()]] = False
            elif len(passing) and chosen.sum() < most:
                best = passing[surplus[passing].argmax()]
                chosen[best] = True
                untried[best] = False
            else:
                return chosen
