"""Estimating unobserved heterogeneity from a dataset's residuals, as constant traits.

Estimand: the covariance matrices Σ_cluster and Σ_subject of the time-constant effects in

    residual of subject i of cluster c at time t = u_c + v_i + noise,

where a residual has an entry for each state variable and one for the reward.

Equation: the method of moments, as for the variance components of a nested design. Residuals of
two subjects of a cluster at different times have covariance Σ_cluster. Those of one subject at
different times have covariance Σ_cluster + Σ_subject. Each principal component becomes a `Trait`.

Assumptions: the effects are additive and constant, and the noise is uncorrelated over time. The
noise may be shared within a block, which is why pairs of rows from one time are left out.
"""

from typing import TYPE_CHECKING

import numpy as np

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.groups import group_sums, number_groups
from clustered_mdp.data.sampling import sample_groups
from clustered_mdp.data.series import Series, are_autocorrelated
from clustered_mdp.scenarios.traits import Owner, Trait

if TYPE_CHECKING:
    from clustered_mdp.data.dataset import ClusteredDataset

# The test's level is strict, because a false alarm trades the fit for a less efficient one.
TEST_LEVEL = 0.001
# The test forms all pairs of a subject's rows. It runs on about this many rows, to bound its cost.
ROWS_TESTED = 50_000
# Comparisons within a subject need a history. There is no test unless more than this share of the
# rows have that many earlier rows.
MIN_SHARE_WITH_HISTORY = 0.2
MIN_EARLIER_ROWS = 2
# A component with less variance than this, on the scale of standardised residuals, is left out.
# A lower bar would keep fainter traits, and more that are only sampling error.
MIN_TRAIT_VARIANCE = 0.005
# A loading on the first state divides by the root of the component's variance. This floor keeps a
# faint component from blowing up sampling error, at the cost of shrinking its loading.
MIN_DIVIDING_VARIANCE = 0.05
# These keep a column of constant residuals from dividing by zero, in the test and in the estimate.
TINY_SD_IN_TEST = 1e-9
TINY_SD_IN_ESTIMATE = 1e-12


def has_heterogeneity(data: "ClusteredDataset", residuals: FloatArray) -> bool:
    """Whether any column of the (N, k) residuals is correlated with the subject's earlier ones."""
    all_series = Series.of(data.cluster_index, data.subjects, data.times)
    tested = sample_groups(data, all_series.index, ROWS_TESTED)
    series = all_series.take(tested)

    share_with_history = np.mean(series.n_earlier >= MIN_EARLIER_ROWS)
    if share_with_history <= MIN_SHARE_WITH_HISTORY:
        return False
    scale = residuals.std(axis=0) + TINY_SD_IN_TEST
    return are_autocorrelated(
        residuals[tested] / scale, series, data.blocks.index[tested], TEST_LEVEL
    )


def estimate_traits(data: "ClusteredDataset", residuals: FloatArray) -> list[Trait]:
    """The clusters' and then the subjects' traits, each from the largest to the smallest.

    Args:
        residuals: (N, d + 1) those of the next state, and then that of the reward.
    """
    subjects = number_groups(data.cluster_index, data.subjects)
    scale = residuals.std(axis=0) + TINY_SD_IN_ESTIMATE
    # The first state joins the residuals, because a trait may have moved it too.
    first_states = data.states[data.first_rows][subjects]
    columns = np.column_stack([residuals / scale, first_states])

    of_clusters, of_subjects = _effect_covariances(data, subjects, columns)
    cluster_traits = _principal_traits("cluster", of_clusters, scale)
    subject_traits = _principal_traits("subject", of_subjects, scale)
    return cluster_traits + subject_traits


def _effect_covariances(
    data: "ClusteredDataset", subjects: IntArray, columns: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Σ_cluster and Σ_subject of the (N, k) columns, each (k, k)."""
    n_rows = len(columns)
    # With a leading column of ones, entry [0, 0] of a sum of products counts its pairs.
    centred = np.column_stack([np.ones(n_rows), columns - columns.mean(axis=0)])

    def pair_products(groups: IntArray) -> FloatArray:
        """Σ xᵢxⱼᵀ over all pairs of rows in the same group, with i = j too."""
        sums = group_sums(groups, centred)
        return sums.T @ sums

    same_subject = pair_products(subjects) - pair_products(np.arange(n_rows))
    different_times = pair_products(data.cluster_index) - pair_products(data.blocks.index)
    cluster_mates = different_times - same_subject

    # Clusters of one subject have no pairs of mates.
    of_clusters = cluster_mates[1:, 1:] / max(cluster_mates[0, 0], 1)
    of_both = same_subject[1:, 1:] / same_subject[0, 0]
    return of_clusters, of_both - of_clusters


def _principal_traits(owner: Owner, covariance: FloatArray, scale: FloatArray) -> list[Trait]:
    """A trait for each principal component that is large enough.

    Args:
        covariance: of the d + 1 standardised residuals, followed by the d first states.
        scale: (d + 1,) the standard deviations by which the residuals were divided.
    """
    n_residuals = len(scale)
    among_residuals = covariance[:n_residuals, :n_residuals]
    with_first_states = covariance[n_residuals:, :n_residuals]
    variances, directions = np.linalg.eigh(among_residuals)  # from the smallest to the largest

    traits = []
    for variance, direction in zip(variances[::-1], directions.T[::-1], strict=True):
        if variance > MIN_TRAIT_VARIANCE:
            loading = np.sqrt(variance) * direction * scale
            initial = with_first_states @ direction / np.sqrt(max(variance, MIN_DIVIDING_VARIANCE))
            traits.append(Trait(of=owner, state=loading[:-1], reward=loading[-1], initial=initial))
    return traits
