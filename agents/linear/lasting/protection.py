"""Weights W that what lasts cannot mislead. They go into the same equation as the paper's.

Q has a level and contrasts between actions, and each gets its own instruments Z and its own filter
T along a subject's errors: Σ Zᵀ C⁻¹ T δ = 0, so W = Zᵀ C⁻¹ T.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np
from scipy import sparse

from agents.linear.arms import arm_weights
from agents.linear.correlation import WorkingCorrelation
from agents.linear.design import Chunk, Design, Panels
from agents.linear.equation import positive_inverse, total
from agents.linear.lasting.memory import Memory, Steps
from agents.linear.lasting.plan import Plan
from agents.linear.lasting.survey import periods_of
from agents.linear.products import ByArm, Columns
from agents.linear.weights import Weights
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.blocks import Blocks
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import shuffled_ranks
from clustered_mdp.data.series import BETWEEN, LONGEST, Series, spells

MOST_SUBJECTS = 160  # in a panel. Larger blocks would cancel hardly any more shared noise.


def panels_of(data: ClusteredDataset) -> Panels:
    """Groups of rows that hold whole series and whole blocks, and yet fit in a chunk."""
    subjects = number_groups(data.cluster_index, data.subjects)
    cluster_of = np.empty(subjects.max() + 1, int)
    cluster_of[subjects] = data.cluster_index
    sizes, team = np.bincount(cluster_of), np.zeros(len(data), int)
    if sizes.max() > MOST_SUBJECTS:
        ranks = number_groups(data.cluster_index, shuffled_ranks(data, subjects))
        team = ranks % -(-sizes // MOST_SUBJECTS)[data.cluster_index]
    spell = spells(subjects, data.times)
    index = number_groups(data.cluster_index, team, spell)
    blocks = replace(data.blocks, index=number_groups(index, data.times))
    return Panels(index, blocks, Series(number_groups(subjects, spell), data.times))


@dataclass(frozen=True, eq=False, kw_only=True)
class Protected(Weights):
    """The weights are fixed once they are made, like σ and φ*."""

    plan: Plan
    panels: Panels
    memory: Memory
    shared: float  # the share of the fresh noise that a block shares
    steps: Steps | None
    periods: Array | None  # (N,)
    period_means: Array | None = None  # (Q, periods) of W, in units of `constant`
    mixing: Array | None = None  # (P, Q)

    def __call__(self, chunk: Chunk) -> Array:
        return self._unmixed(chunk) if self.mixing is None else self.mixing @ self._unmixed(chunk)

    def along(self, z: Array, chunk: Chunk, series: Series | None = None) -> Array:
        """Zᵀ C⁻¹ T, with the filter of the contrasts."""
        series = series or self.panels.series.take(chunk.rows)
        w = self.solve(z, chunk)
        if self.plan.contrast == "within":
            return w @ series.forward
        if self.steps:
            return w @ self.steps.filter(series, chunk.data.terminals[chunk.rows], self.memory)
        return w

    def filtered(self, chunk: Chunk) -> tuple[Array, Array]:
        """W before the periods are taken out, and the paper's W for the same instruments."""
        data, features, series = chunk.data, chunk.features, self.panels.series.take(chunk.rows)
        idle = chunk.arms >= len(self.plan.behaviour.arms.actions)
        level = ByArm(
            arm_weights(idle, 1 + bool(self.plan.behaviour.arms.when_unavailable)), features
        ).dense()
        contrasts = ByArm(self.plan.behaviour.centred(data, chunk.rows), features).dense()
        plain = self.solve(np.vstack([level, contrasts]), chunk)
        w = (
            plain[: len(level)]
            if self.plan.level == "plain"
            else self.solve(level @ series.backward.T, chunk)
        )
        w = w @ series.forward if self.plan.level == "within" else w
        return np.vstack([w, self.along(contrasts, chunk, series)]), plain

    def constant(self, chunk: Chunk) -> Array:
        """(1, n): C⁻¹1, the plain W of a level."""
        return self.solve(np.ones((1, len(chunk.arms))), chunk)

    def _unmixed(self, chunk: Chunk) -> Array:
        """A trace of the plain W settles what the filters remove, such as the intercept."""
        w, plain = self.filtered(chunk)
        if self.periods is not None and self.period_means is not None:
            w -= self.period_means[:, self.periods[chunk.rows]] * self.constant(chunk)
        return w + BETWEEN * plain

    def estimated(self, errors: Array, design: Design, n_params: float) -> Self:
        return self

    def is_near(self, other: Weights, blocks: Blocks) -> bool:
        return other is self

    def variance(self, errors: Array, n_params: float) -> float:
        return 1.0  # the mixing has it

    def score(self, errors: Array, design: Design) -> Array:
        return total(design, lambda chunk: (self(chunk), {"δ": errors[chunk.rows]}))["δ"]

    def levels(self, errors: Array) -> Array | float:
        if self.periods is None:
            return 0.0
        return (np.bincount(self.periods, errors - errors.mean()) / np.bincount(self.periods))[
            self.periods
        ]


def period_means(design: Design, periods: Array, weigh: Any) -> Array:
    """(Q, periods): the means of some rows of weights."""
    sizes = np.bincount(periods)

    def members(chunk: Chunk) -> sparse.csr_array:
        own = periods[chunk.rows]
        return sparse.csr_array(
            (1 / sizes[own], own, np.arange(len(own) + 1)), (len(own), len(sizes))
        )

    return reduce(np.add, (weigh(chunk) @ members(chunk) for chunk in design.chunks()))


def _remembered(design: Design, series: Series, errors: Array) -> tuple[Memory, Array]:
    """The errors' memory, and their fresh part."""
    (sums, counts), fresh = np.zeros((2, LONGEST)), np.empty(len(errors))
    for chunk in design.chunks():
        own, each = series.take(chunk.rows), errors[chunk.rows]
        sums += np.bincount(own.lags, each[own.pairs[0]] * each[own.pairs[1]], LONGEST)
        counts += np.bincount(own.lags, minlength=LONGEST)
    sums[0], counts[0] = errors @ errors, len(errors)
    memory = Memory.of(sums, counts)
    for chunk in design.chunks():
        each = errors[chunk.rows]
        fresh[chunk.rows] = each - memory.forecast(series.take(chunk.rows)) @ each
    return memory, fresh


def _mixing(design: Design, weights: Protected) -> Array:
    """Σ φWᵀ Ω⁻¹, where Ω is the variance of Σ Wδ.

    It moves no root. It makes the sums an information and a score, which is what the prior needs.
    """

    def terms(chunk: Chunk) -> tuple[Array, dict[Any, Columns]]:
        w, memory, blocks = weights(chunk), weights.memory, chunk.blocks
        fresh = (1 - weights.shared) * w + weights.shared * blocks.spread(blocks.sums(w))
        lasting = w @ memory.covariance(weights.panels.series.take(chunk.rows))
        return w, {"φ": chunk.current, "Ω": memory.fresh * fresh + lasting}

    sums = total(design, terms)
    return sums["φ"].T @ positive_inverse(sums["Ω"])


def protect(
    plan: Plan, design: Design, correlation: WorkingCorrelation, errors: Array, gamma: float
) -> Protected:
    """The weights for a design in panels, given the (N,) TD errors of a pilot."""
    data, panels = design.data, design.panels
    assert panels is not None
    periods = periods_of(data.times) if plan.periods else np.zeros(len(data), int)
    errors = errors - (np.bincount(periods, errors) / np.bincount(periods))[periods]
    memory, fresh = _remembered(design, panels.series, errors)
    inner = Weights(correlation).estimated(fresh, design, 0)
    shared, own = data.blocks.variance_components(fresh)
    weights = Protected(
        correlation=inner.correlation,
        whole=inner.whole,
        plan=plan,
        panels=panels,
        memory=memory,
        shared=max(shared, 0) / (max(shared, 0) + own + 1e-12),
        steps=Steps.of(design, panels.series, plan.steps, gamma)
        if plan.contrast == "steps"
        else None,
        periods=periods if plan.periods else None,
    )
    if plan.periods:
        means = period_means(design, periods, lambda chunk: weights.filtered(chunk)[0])
        means /= period_means(design, periods, weights.constant)
        weights = replace(weights, period_means=means)
    return replace(weights, mixing=_mixing(design, weights))
