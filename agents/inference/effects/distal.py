"""Distal causal excursion effects: what one of many decisions does to a final outcome.

Estimand: the mean change in the final outcome from one action in place of the baseline, at one
    decision point, averaged over all of them. Where the subject is unavailable the change is 0.
Equation: with μ the regression of the outcome Y on the controls under action a, the score
    μ + 1(A = a) (Y − μ) / p is regressed on the moderators. The effect is a difference of two.
    Y holds the effects of all of a subject's decisions, so the sum of their scores is skewed
    like a square, and the interval allows for that.
Assumptions: as for a proximal effect. A missing final outcome is missing completely at random.
Source: Qian (2025), without cross-fitting.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from agents.estimating.design import Chunk, Design
from agents.estimating.regression import Linearised, Regression, linear_design, regress, solve
from agents.inference.effects.comparison import Comparison, among, available
from agents.inference.effects.estimates import Estimates
from agents.inference.effects.options import EffectOptions
from agents.inference.effects.outcomes import remaining_rewards
from agents.inference.effects.proximal import excursion_effects
from agents.inference.effects.ratio import of_unit_mean
from agents.nuisance.propensity import open_together
from agents.specification.assignment import propensities
from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.data.dataset import ClusteredDataset


def distal_effects(data: ClusteredDataset, options: EffectOptions) -> Estimates:
    outcomes = remaining_rewards(data)
    final = replace(data, rewards=outcomes)
    found = Estimates(is_skewed=True)
    when = ", on the final outcome"
    for chosen in open_together(data):
        chosen = chosen & ~np.isnan(outcomes)
        if not chosen.any() or not np.ptp(data.actions[chosen]):
            continue
        rows = chosen
        if (data.actions[chosen] == 0).any():  # the action of the unavailable
            rows = chosen | (~available(data) & ~np.isnan(outcomes))
        comparison = Comparison.of(final, rows, options.strata).with_confounding_periods()
        estimator = partial(_by_scores, free=chosen[rows])
        found.add(comparison, estimator, options, when, among(comparison))
        found.rows += int(chosen.sum())

        with_mates = comparison.subset(chosen[rows]).with_mates(options)
        if with_mates.mates:
            of_mates = Estimates()
            of_mates.add(with_mates, excursion_effects, replace(options, moderators=()), when)
            found.indirect |= of_mates.indirect
            found.confounded |= of_mates.confounded
    return found


def _by_scores(comparison: Comparison, options: EffectOptions, free: BoolArray) -> Regression:
    data = comparison.data
    units = comparison.units(options.over, len(options.moderators))
    design = linear_design(data, units)
    outcomes = data.rewards if options.scale == "difference" else of_unit_mean(data.rewards)
    inverse = np.zeros(len(data))
    cells = comparison.periods + (comparison.periods.max() + 1) * comparison.strata
    inverse[free] = 1 / propensities(data.subset(free), cells[free])

    means = []
    as_one = np.zeros(len(data), int)
    for action in range(len(comparison.labels)):
        taken = free & (data.actions == action)
        fit = regress(design, outcomes, comparison.controls, as_one, row_weights=taken * 1.0)
        scores = outcomes + (taken * inverse - free) * fit.residuals
        means.append(_on_moderators(comparison, options, design, scores, units))
    baseline, *others = means
    return replace(
        baseline,
        coefficients=np.hstack([each.coefficients - baseline.coefficients for each in others]),
        shifts=np.hstack([each.shifts - baseline.shifts for each in others]),
    )


def _on_moderators(
    comparison: Comparison,
    options: EffectOptions,
    design: Design,
    scores: FloatArray,
    units: IntArray,
) -> Regression:
    moderation = partial(comparison.moderation, moderators=options.moderators)
    if options.scale == "difference":
        return regress(design, scores, moderation, units)

    def equation(chunk: Chunk, beta: FloatArray) -> Linearised:
        x = moderation(chunk)
        means = np.exp(beta @ x)
        return Linearised(x, x * means, scores[chunk.rows] - means)

    return solve(design, equation, 1 + len(options.moderators), units, is_linear=False)
