"""Effects within subjects and within periods, for crossovers and observational panels.

Estimand: the mean change in a reward from one action in place of the baseline, at that time.
Equation: least squares with a level for each subject and each period (two-way fixed effects).
    Clusters take the subjects' place where actions were given to whole clusters.
Assumptions: what the state misses of a subject is constant, and periods move all subjects alike.
    The effect does not depend on how long the action has lasted.
Source: where a score test finds that actions or states respond to earlier rewards, those levels
    would bias a difference (Nickell, 1981). The equation then takes forward orthogonal deviations,
    with the past for instruments (Arellano and Bover, 1995).
"""

import numpy as np

from agents.estimating.design import Chunk
from agents.estimating.regression import Linearised, Regression, solve
from agents.inference.effects.comparison import Comparison
from agents.inference.effects.fixed_effects import FixedEffects, without_rounding
from agents.inference.effects.options import EffectOptions
from agents.specification.heterogeneity import LEVEL
from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.groups import group_sums, number_groups
from clustered_mdp.data.series import TINY, significant


def within_effects(comparison: Comparison, options: EffectOptions) -> Regression:
    """Each action's intercept and slopes, for all actions but the first, and then the mates'."""
    model = FixedEffects.of(comparison, options, np.ones(len(comparison.data), bool))
    found = model.fit()
    if options.scale != "difference":
        return found
    responds = _responds_to_rewards(model, found.residuals)
    return _by_forward_deviations(model, responds) if responds.any() else found


class _Cells:
    """A chunk's rows by holder and time, in that order. Arrays hold the rows on their last axis."""

    def __init__(self, chunk: Chunk, times: IntArray) -> None:
        self._index = number_groups(chunk.blocks.index, times[chunk.rows])
        self._sizes = np.bincount(self._index)
        holders = np.empty(len(self._sizes), int)
        holders[self._index] = chunk.blocks.index
        self._own = np.arange(len(holders))
        self._start = np.searchsorted(holders, holders)
        self._stop = np.searchsorted(holders, holders, side="right")
        self.has_later = (self._own + 1 < self._stop)[self._index]

    def _less_mean_of(self, x: FloatArray, start: IntArray, stop: IntArray) -> FloatArray:
        """x less its mean over those cells, and 0 where there are none."""
        totals = np.pad(group_sums(self._index, x.T).T.cumsum(axis=1), ((0, 0), (1, 0)))
        sizes = np.append(0, self._sizes.cumsum())
        counts = sizes[stop] - sizes[start]
        means = (totals[:, stop] - totals[:, start]) / np.maximum(counts, 1)
        return without_rounding(x - means[:, self._index], x) * (counts > 0)[self._index]

    def less_next(self, x: FloatArray) -> FloatArray:
        return self._less_mean_of(x, self._own + 1, np.minimum(self._own + 2, self._stop))

    def backward(self, x: FloatArray) -> FloatArray:
        return self._less_mean_of(x, self._start, self._own)

    def forward(self, x: FloatArray) -> FloatArray:
        n_later = self._stop - self._own - 1
        scale = np.sqrt(n_later / (n_later + 1))
        return self._less_mean_of(x, self._own + 1, self._stop) * scale[self._index]


def _responds_to_rewards(model: FixedEffects, residuals: FloatArray) -> BoolArray:
    """(k,) the regressors whose next change goes with the present residual."""
    levels, treatments, size = model.layout()
    totals = np.zeros(size)
    squares = np.zeros(size)
    for chunk in model.design.chunks():
        changes = _Cells(chunk, model.comparison.data.times).less_next(model.regressors(chunk))
        by_holder = chunk.blocks.sums(changes * residuals[chunk.rows])
        totals += by_holder.sum(axis=1)
        squares += (by_holder**2).sum(axis=1)
    scores = np.abs(totals) / np.sqrt(squares + TINY)
    responds = np.zeros(size, bool)
    tested = np.delete(np.arange(size), levels)
    responds[tested] = significant(scores[tested], LEVEL / 2)

    # The covariates are later actions. If one kind of action responds, so do all.
    first_covariate = levels.start - len(model.comparison.covariates)
    of_actions = np.r_[first_covariate : levels.start, treatments.start : size]
    responds[of_actions] = responds[of_actions].any()
    return responds


def _by_forward_deviations(model: FixedEffects, responds: BoolArray) -> Regression:
    _, treatments, size = model.layout()
    design = model.design

    def equation(chunk: Chunk, beta: FloatArray) -> Linearised:
        cells = _Cells(chunk, model.comparison.data.times)
        x = model.regressors(chunk)
        deviations = cells.forward(x)
        instruments = deviations.copy()
        instruments[responds] = cells.backward(x[responds]) * cells.has_later
        (outcomes,) = cells.forward(design.rewards[None, chunk.rows])
        return Linearised(instruments, deviations, outcomes - beta @ deviations)

    found = solve(design, equation, size, model.units)
    return found.last(size - treatments.start, design.reward_scale)
