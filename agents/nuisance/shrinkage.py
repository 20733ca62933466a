"""Empirical Bayes shrinkage for a table of means, with a row for each state.

Estimand: the mean outcome Q(s, a) of each cell.
Equation: the posterior mean, in the model Q(s, a) = m(s) + α(a) + u(s, a). The level m is a
    linear regression on the state plus a random effect, and α and u are random effects.
    An outcome has variance σ²(s), and u has σ²(s) / k, so the prior counts as k rows in each cell.
Assumptions: outcomes are independent. The variances are estimated by the method of moments.
Source: Morris (1983), on parametric empirical Bayes, and Fay and Herriot (1979) for the levels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clustered_mdp.common.arrays import FloatArray

# The range of k: from a plain table, to one in which all states share the actions' effects.
LEAST_PRIOR_ROWS = 1e-6
MAX_PRIOR_ROWS = 1e6
UNINFORMED_PRIOR_ROWS = 1.0  # where no state shows both its noise and a contrast
# A state's variance is moderated towards the pooled one, which counts as this many rows.
POOLED_ROWS = 20
# No variance is taken to be below this share of that between cells, which keeps weights finite.
LEAST_VARIANCE = 1e-12
RANK_TOLERANCE = 1e-10
TINY = 1e-100


class Cells(NamedTuple):
    """Each is (S, K), and 0 in a cell with no rows."""

    counts: FloatArray
    means: FloatArray
    squares: FloatArray  # the sum of squared deviations from the mean


class Posterior(NamedTuple):
    q: FloatArray  # (S, K)
    coefficients: FloatArray  # of the levels' regression
    action_effects: FloatArray  # (K,) α


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The variances that the data set. With those fixed, the posterior is linear in the means.

    Attributes:
        prior_rows: k.
        cell_weights: (S, K) the weight of a cell's own mean against m + α.
        level_weights: (S,) the weight of a state's own level against the regression.
        level_variance: of the levels about the regression.
    """

    prior_rows: float
    cell_weights: FloatArray
    level_weights: FloatArray
    level_variance: float
    layout: "TwoWayLayout"
    effect_weights: FloatArray  # (K,) what is kept of each estimate of α
    features: FloatArray  # (S, p)
    regression: FloatArray  # (p, S) from levels to coefficients

    @staticmethod
    def of(cells: Cells, features: FloatArray) -> "Shrinkage":
        variances = noise_variances(cells)
        prior_rows = _prior_rows(cells, variances)
        layout = TwoWayLayout.of(cells.counts, variances, prior_rows)

        effects = layout.action_effects(cells.means)
        effect_noise = layout.covariance.diagonal()
        least = effect_noise.mean() / len(effects)  # above 0, so that the actions keep an order
        effect_variance = max(np.mean(effects**2 - effect_noise), least)
        effect_weights = effect_variance / (effect_variance + effect_noise + TINY)

        levels = layout.levels(cells.means, effects)
        level_noise = 1 / layout.precisions.sum(axis=1)
        level_variance = _variance_about_regression(levels, level_noise, features)
        return Shrinkage(
            prior_rows=prior_rows,
            cell_weights=cells.counts / (cells.counts + prior_rows),
            level_weights=level_variance / (level_variance + level_noise),
            level_variance=level_variance,
            layout=layout,
            effect_weights=effect_weights,
            features=features,
            regression=_regression(features, 1 / (level_variance + level_noise)),
        )

    def posterior(self, means: FloatArray) -> Posterior:
        effects = self.effect_weights * self.layout.action_effects(means)
        own_levels = self.layout.levels(means, effects)
        coefficients = self.regression @ own_levels
        predicted = self.features @ coefficients
        levels = predicted + self.level_weights * (own_levels - predicted)
        additive = levels[:, None] + effects
        return Posterior(additive + self.cell_weights * (means - additive), coefficients, effects)


@dataclass(frozen=True, eq=False)
class TwoWayLayout:
    """Weighted least squares for m(s) + α(a), with the levels solved out."""

    precisions: FloatArray  # (S, K) of the cells' means about m + α
    shares: FloatArray  # the same, scaled to add up to 1 in each state
    covariance: FloatArray  # (K, K) of the estimate of α, which is centred

    @staticmethod
    def of(counts: FloatArray, variances: FloatArray, prior_rows: float) -> "TwoWayLayout":
        precisions = counts * prior_rows / (counts + prior_rows) / variances[:, None]
        shares = precisions / precisions.sum(axis=1, keepdims=True)
        information = np.diag(precisions.sum(axis=0)) - precisions.T @ shares
        eigenvalues, vectors = np.linalg.eigh(information)
        kept = eigenvalues > RANK_TOLERANCE * precisions.sum()
        covariance = vectors[:, kept] / eigenvalues[kept] @ vectors[:, kept].T
        return TwoWayLayout(precisions, shares, covariance)

    def action_effects(self, means: FloatArray) -> FloatArray:
        within_states = means - (self.shares * means).sum(axis=1, keepdims=True)
        return self.covariance @ (self.precisions * within_states).sum(axis=0)

    def levels(self, means: FloatArray, effects: FloatArray) -> FloatArray:
        return (self.shares * (means - effects)).sum(axis=1)


def noise_variances(cells: Cells) -> FloatArray:
    """(S,) σ²(s). Where no cell has two rows, all that varies is taken to be noise."""
    between_cells = cells.means[cells.counts > 0].var()
    freedom = _within_freedom(cells)
    squares = cells.squares.sum(axis=1)
    pooled = squares.sum() / freedom.sum() if freedom.sum() >= 1 else between_cells
    pooled = max(pooled, LEAST_VARIANCE * between_cells, TINY)
    return (squares + POOLED_ROWS * pooled) / (freedom + POOLED_ROWS)


def _prior_rows(cells: Cells, variances: FloatArray) -> float:
    """k, by an analysis of variance within each state, less one standard error.

    The estimate itself is often infinite by chance, and would give every state the same action.
    Shrinking somewhat too little costs far less, since it hardly changes the actions' order.
    """
    layout = TwoWayLayout.of(cells.counts, variances, MAX_PRIOR_ROWS)
    effects = layout.action_effects(cells.means)
    interactions = cells.means - layout.levels(cells.means, effects)[:, None] - effects
    between_squares = (cells.counts * interactions**2).sum(axis=1)

    n_rows = cells.counts.sum(axis=1)
    between_freedom = (cells.counts > 0).sum(axis=1) - 1.0
    within_freedom = _within_freedom(cells)
    noise = cells.squares.sum(axis=1) / np.maximum(within_freedom, TINY)
    # A state counts for less the less it says of its own noise.
    weights = within_freedom / np.maximum(within_freedom + between_freedom, 1)
    if weights @ between_freedom == 0:
        return UNINFORMED_PRIOR_ROWS
    excess = weights @ (between_squares - between_freedom * noise)
    standard_error = np.sqrt(2 * (weights * between_freedom) @ noise**2)
    rows_in_contrasts = n_rows - (cells.counts**2).sum(axis=1) / n_rows
    if excess <= 0 and standard_error == 0:
        return LEAST_PRIOR_ROWS
    prior_rows = (weights * rows_in_contrasts) @ noise / (max(excess, 0) + standard_error)
    return float(np.clip(prior_rows, LEAST_PRIOR_ROWS, MAX_PRIOR_ROWS))


def _within_freedom(cells: Cells) -> FloatArray:
    """(S,) the degrees of freedom within each state's cells."""
    return np.maximum(cells.counts - 1, 0).sum(axis=1)


def _regression(features: FloatArray, weights: FloatArray) -> FloatArray:
    """(p, S) the matrix that gives the coefficients of weighted least squares."""
    weighted = features.T * (weights / weights.max())
    return np.linalg.pinv(weighted @ features, RANK_TOLERANCE, hermitian=True) @ weighted


def _variance_about_regression(
    levels: FloatArray, noise: FloatArray, features: FloatArray
) -> float:
    """By the method of moments. A state counts for less the noisier its level is."""
    weights = 1 / (levels.var() + noise)
    residuals = levels - features @ (_regression(features, weights) @ levels)
    inflation = len(levels) / max(len(levels) - features.shape[1], 1)
    excess = np.average(inflation * residuals**2 - noise, weights=weights)
    return max(float(excess), 0.0)
