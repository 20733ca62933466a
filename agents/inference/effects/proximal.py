"""Proximal causal excursion effects, by weighted and centred least squares.

Estimand: the mean change in a reward from taking one action in place of another, once, among
    those who are available. Other decisions follow the study's own behaviour.
Equation: least squares of the reward on controls and on (A − p̃) times the moderators, with weights
    p̃(A) / p(A), where p is the randomisation probability and p̃ a constant.
Assumptions: actions are randomised with the recorded probabilities or, without those, are as good
    as random given the state. It needs no Markov state, and no right model of the controls.
Source: Boruvka, Almirall, Witkiewitz and Murphy (2018), with a working correlation within blocks.
"""

import numpy as np

from agents.estimating.design import Chunk
from agents.estimating.regression import Linearised, Regression, linear_design, solve
from agents.inference.effects.comparison import Comparison, centring
from agents.inference.effects.options import Options
from agents.inference.effects.ratio import log_ratios
from clustered_mdp.common.arrays import FloatArray


def excursion_effects(comparison: Comparison, options: Options) -> Regression:
    """Each action's intercept and slopes, for all actions but the first, and then the mates'."""
    if options.scale == "log-ratio":
        return log_ratios(comparison, options)
    centre, weights = centring(comparison.data)
    units = comparison.units(options.over, len(options.moderators))
    design = linear_design(comparison.data, units)

    def regressors(chunk: Chunk, shares: FloatArray) -> FloatArray:
        treatments = comparison.treatments(chunk, options.moderators, centre)
        return np.vstack([comparison.controls(chunk), treatments, shares])

    def equation(chunk: Chunk, beta: FloatArray) -> Linearised:
        x = regressors(chunk, comparison.shares(chunk))
        z = regressors(chunk, comparison.centred_shares(chunk)) if comparison.mates else x
        return Linearised(z * weights[chunk.rows], x, design.rewards[chunk.rows] - beta @ x)

    first = next(iter(design.chunks()))
    size = len(regressors(first, comparison.shares(first)))
    found = solve(design, equation, size, units, options.correlation)
    return found.last(size - len(comparison.controls(first)), design.reward_scale)
