"""Doses, against their definition as a weighted sum of earlier treatments."""

import numpy as np

from clustered_mdp.data.doses import RETENTIONS, fading_means, treatments, updated


def test_few_actions_have_a_column_each_and_many_share_one():
    actions = np.array([0, 1, 3])
    assert treatments(actions, 4).tolist() == [[0, 0, 0], [1, 0, 0], [0, 0, 1]]
    assert treatments(actions, 5).tolist() == [[0], [1], [1]]


def test_fading_means_are_weighted_sums_whatever_the_order_and_the_gaps():
    rng = np.random.default_rng(0)
    cells = rng.permutation(12 * 15)[:100]
    subjects, times = np.divmod(cells, 15)
    values = rng.normal(size=(100, 2))

    lags = times[:, None] - times
    is_earlier = (subjects[:, None] == subjects) & (lags > 0)
    expected = [(is_earlier * (1 - r) * r ** (lags - 1.0)) @ values for r in RETENTIONS]
    np.testing.assert_allclose(fading_means(values, subjects, times), np.hstack(expected))


def test_updating_step_by_step_gives_the_same_doses():
    values = treatments(np.array([1, 0, 2, 2, 1]), 3)
    doses = fading_means(values, np.zeros(5, int), np.arange(5))
    assert not doses[0].any()
    np.testing.assert_array_equal(updated(doses[:-1], values[:-1]), doses[1:])


def test_a_single_row_or_none_has_no_dose():
    for n_rows in (0, 1):
        doses = fading_means(np.ones(n_rows), np.zeros(n_rows, int), np.arange(n_rows))
        np.testing.assert_array_equal(doses, np.zeros((n_rows, 2)))
