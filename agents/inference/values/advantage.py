"""Values under subject, cluster or period effects: the behaviour's return, plus a gain over it.

Estimand: a policy's expected discounted return from a subject's first state.
Equation: the gain is the discounted sum, along the logged paths, of the advantages
    Q(S, π(S)) − Q(S, A), where Q is the policy's own. It takes only contrasts, so the level of Q,
    which unobserved heterogeneity distorts, drops out. A doubly robust term, π(A)/p − 1 times the
    filtered TD errors, mends what the basis cannot follow.
Assumptions: those of the adjustment that the specification tests chose, and contrasts that are the
    same function of the state at every time.
Source: the performance difference lemma (Kakade and Langford, 2002).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from agents.estimating.correlation import WorkingCorrelation
from agents.estimating.design import Chunk, Design
from agents.inference.values import functionals
from agents.inference.values.choices import Choices, choices_of_regimes
from agents.inference.values.estimator import Estimate, Values
from agents.inference.values.functionals import Affine, jackknifed
from agents.nuisance.instruments import period_means
from agents.nuisance.periods import periods_of
from agents.nuisance.specification import Adjustment
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.dataset import ClusteredDataset

# Rows past this quantile of age are pooled. They stand for all that comes later, also past the
# end of the data, which is too much weight for the rows of one age alone.
POOLED_FROM = 2 / 3


@dataclass(frozen=True, eq=False)
class AdvantageEvaluation:
    design: Design
    gamma: float
    correlation: WorkingCorrelation
    units: IntArray
    adjustment: Adjustment

    def values(self, policies: Sequence[Choices]) -> Values:
        data = self.design.data
        fixed = choices_of_regimes(data, self.design.arms)
        row_weights, ages = occupancy(data, self.gamma)
        behaviour = observed_return(data, row_weights, ages, self.units)
        gains = self._gains([*policies, *fixed.values()], row_weights)
        estimates = [behaviour + gain for gain in gains]
        return Values(
            policies=estimates[: len(policies)],
            behaviour=behaviour,
            fixed=dict(zip(fixed, estimates[len(policies) :], strict=True)),
        )

    def _gains(self, policies: list[Choices], row_weights: FloatArray) -> list[Estimate]:
        design = self.design
        n_rows = len(design.data)
        shares = np.bincount(design.taken) / n_rows
        behaviour = np.broadcast_to(shares[:, None], (len(shares), n_rows))
        weights, errors = functionals.behaviours_weights(
            design, self.adjustment, self.correlation, self.gamma, behaviour
        )
        rewards = design.rewards - weights.levels(errors)

        corrections = partial(
            functionals.corrections,
            self.adjustment.propensity,
            weights,
            policies,
            scale=row_weights.mean(),
        )
        periods = periods_of(design.data.times)
        by_period = np.zeros((len(policies), periods.max() + 1))
        if self.adjustment.periods:  # corrections that sum to zero in a period miss its level
            by_period = period_means(design, periods, corrections)

        def parts(chunk: Chunk) -> dict[Any, Affine]:
            rows = chunk.rows
            taken = chunk.current.weights
            error_weights = corrections(chunk) - by_period[:, periods[rows]]
            found = {}
            for j, policy in enumerate(policies):
                found["advantage", j] = Affine(
                    row_weights[rows] * (policy.at_states(chunk) - taken)
                )
                found["correction", j] = functionals.weighted_td_errors(
                    error_weights[j], taken, policy.at_next_states(chunk), rewards[rows], self.gamma
                )
            return found

        sums = functionals.by_unit(design, parts, self.units)
        betas = functionals.coefficients(design, weights, rewards, policies, self.gamma, self.units)
        gains = []
        for j, beta in enumerate(betas):
            advantage = jackknifed(sums["advantage", j], row_weights, self.units, beta)
            correction = jackknifed(sums["correction", j], np.ones(n_rows), self.units, beta)
            gains.append((advantage + correction) * design.reward_scale)
        return gains


def occupancy(data: ClusteredDataset, gamma: float) -> tuple[FloatArray, IntArray]:
    """Each row's weight in the discounted return from the first state, and its stratum of age."""
    ages = _ages(data)
    ages = np.minimum(ages, int(np.quantile(ages, POOLED_FROM, method="higher")))
    counts = np.bincount(ages)
    survival = gamma * (1 - np.bincount(ages, data.terminals) / counts)
    mass = np.cumprod(np.append(1, survival[:-1]))
    mass[-1] /= 1 - survival[-1]  # a geometric series
    return (mass / counts)[ages], ages


def observed_return(
    data: ClusteredDataset, row_weights: FloatArray, ages: IntArray, units: IntArray
) -> Estimate:
    """The behaviour's value. Rewards are centred by age, so that no unit matters by its ages."""
    means = np.bincount(ages, data.rewards) / np.bincount(ages)
    own = np.bincount(units, row_weights * (data.rewards - means[ages]))
    centred = jackknifed(own[:, None], row_weights, units)
    return replace(centred, value=float(row_weights @ data.rewards))


def _ages(data: ClusteredDataset) -> IntArray:
    """(N,) the rank of the time since each row's episode began."""
    order = np.lexsort((data.times, data.subject_index))
    times = data.times[order]
    new_subject = np.diff(data.subject_index[order]) > 0
    begins = np.append(True, new_subject | data.terminals[order[:-1]])
    episodes = np.cumsum(begins) - 1
    ages = np.empty(len(data), int)
    ages[order] = times - times[begins][episodes]
    return number_groups(ages)
