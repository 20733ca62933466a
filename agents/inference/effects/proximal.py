"""Proximal causal excursion effects, by weighted and centred least squares.

Estimand: the mean change in a reward from taking one action in place of another, once, among
    those who are available. Other decisions follow the study's own behaviour.
Equation: least squares of the reward on controls and on (A − p̃) times the moderators, with weights
    p̃(A) / p(A), where p is the randomisation probability and p̃ a constant.
Assumptions: actions are randomised with the recorded probabilities or, without those, are as good
    as random given the state. It needs no Markov state, and no right model of the controls.
Source: Boruvka, Almirall, Witkiewitz and Murphy (2018), with a working correlation within blocks.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from agents.estimating import jackknife
from agents.estimating.arms import arm_weights
from agents.estimating.correlation import WorkingCorrelation
from agents.estimating.design import Chunk
from agents.estimating.regression import Regression, linear_design, regress
from agents.nuisance.periods import periods_of
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.dataset import ClusteredDataset

MOST_PERIODS = 60  # each is a regressor
LEVEL = 0.05  # of the test that the shares of the actions change with time


def excursion_effects(
    data: ClusteredDataset,
    moderators: Sequence[int],
    correlation: WorkingCorrelation,
    over: str,
    periods: IntArray,
) -> Regression:
    """The coefficients are each action's intercept and slopes, for all actions but the first."""
    centre, weights = centring(data)
    n_effects = (len(centre) - 1) * (1 + len(moderators))
    n_regressors = data.states.shape[1] + 1 + periods.max() + n_effects
    units = jackknife.units(data, over, n_regressors)
    design = linear_design(data, units)

    def regressors(chunk: Chunk) -> FloatArray:
        centred = (arm_weights(data.actions[chunk.rows], len(centre)) - centre[:, None])[1:]
        by = np.vstack([chunk.features[0], data.states[chunk.rows][:, moderators].T])
        levels = arm_weights(periods[chunk.rows], periods.max() + 1)[1:]
        return np.vstack([chunk.features, levels, (centred[:, None] * by).reshape(n_effects, -1)])

    found = regress(design, design.rewards, regressors, units, correlation, weights)
    scale = design.reward_scale
    return Regression(
        found.coefficients[-n_effects:] * scale,
        found.shifts[:, -n_effects:] * scale,
        found.sizes,
        found.residuals * scale,
    )


def centring(data: ClusteredDataset) -> tuple[FloatArray, FloatArray | None]:
    """The (K,) constant probabilities p̃, and each row's weight p̃(A) / p(A)."""
    counts = np.bincount(data.actions)
    if data.probabilities is None:
        return counts / len(data), None
    harmonic_means = counts / np.bincount(data.actions, 1 / data.probabilities)
    centre = harmonic_means / harmonic_means.sum()
    return centre, centre[data.actions] / data.probabilities


def confounding_periods(data: ClusteredDataset) -> IntArray:
    """(N,) periods if unknown propensities change with time, and otherwise zeros."""
    none = np.zeros(len(data), int)
    if data.probabilities is not None:
        return none
    periods = periods_of(data.times)
    periods = number_groups(periods * MOST_PERIODS // max(periods.max() + 1, MOST_PERIODS))
    counts = np.zeros((periods.max() + 1, data.actions.max() + 1))
    np.add.at(counts, (periods, data.actions), 1)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(data)
    chi_squared = ((counts - expected) ** 2 / expected).sum()
    return periods if special.chdtrc(counts[1:, 1:].size, chi_squared) < LEVEL else none
