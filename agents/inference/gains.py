"""Values where something lasts: the behaviour's own return, plus each policy's gain over it.

The gain is the discounted sum, along the logged paths, of Q(S, π(S)) − Q(S, A). It takes only
contrasts, so the level of Q, which traits and trends distort, drops out. A doubly robust term,
(π(A)/p − 1) times the filtered errors, mends what the basis cannot follow.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from agents.inference import functionals as f
from agents.inference.choices import Choices, choices_by_stage, fixed_plans
from agents.inference.values import Valued, Values
from agents.linear.correlation import WorkingCorrelation
from agents.linear.design import Chunk, Design
from agents.linear.lasting.plan import Plan
from agents.linear.lasting.protection import period_means
from agents.linear.lasting.survey import periods_of
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.dataset import ClusteredDataset


def _ages(data: ClusteredDataset) -> Array:
    """(N,) the steps since each row's episode began."""
    subjects = number_groups(data.cluster_index, data.subjects)
    order = np.lexsort((data.times, subjects))
    begins = np.append(True, (np.diff(subjects[order]) > 0) | data.terminals[order[:-1]])
    ages, times = np.empty(len(data), int), data.times[order]
    ages[order] = times - times[begins][np.cumsum(begins) - 1]
    return number_groups(ages)


def occupancy(data: ClusteredDataset, gamma: float) -> tuple[Array, Array]:
    """Each row's weight in the discounted return from the first state, and its stratum of age.

    The oldest third of the rows stand for all that comes later, also past the study's end.
    """
    ages = _ages(data)
    ages = np.minimum(ages, int(np.quantile(ages, 2 / 3, method="higher")))
    counts = np.bincount(ages)
    goes_on = gamma * (1 - np.bincount(ages, data.terminals) / counts)
    mass = np.cumprod(np.append(1, goes_on[:-1]))
    mass[-1] /= 1 - goes_on[-1]
    return (mass / counts)[ages], ages


def _behaviour(data: ClusteredDataset, weights: Array, ages: Array, units: Array) -> Valued:
    means = np.bincount(ages, data.rewards) / np.bincount(ages)
    own = np.bincount(units, weights * (data.rewards - means[ages]))
    return Valued(
        float(weights @ data.rewards), f.jackknifed(own[:, None], weights, units).influence
    )


def values(
    plan: Plan,
    design: Design,
    choices: Sequence[Choices],
    gamma: float,
    correlation: WorkingCorrelation,
    units: Array,
) -> Values:
    data, shares = design.data, np.bincount(design.taken) / len(design.taken)
    mix = np.broadcast_to(shares[:, None], (len(shares), len(data)))
    weights, errors = f.weights_for(design, plan, correlation, gamma, mix)
    (paths, ages), fixed = occupancy(data, gamma), fixed_plans(data, design.arms)
    every = [*choices, *(choices_by_stage(each, data, design.arms) for each in fixed.values())]
    rewards, periods = design.rewards - weights.levels(errors), periods_of(data.times)
    corrections = partial(f.corrections, plan.behaviour, weights, every, scale=paths.mean())
    means = period_means(design, periods, corrections) if plan.periods else None

    def parts(chunk: Chunk) -> dict[Any, f.Affine]:
        taken, found = chunk.current.weights, {}
        rows = corrections(chunk) - (0 if means is None else means[:, periods[chunk.rows]])
        for j, (each, c) in enumerate(zip(every, rows, strict=True)):
            found["path", j] = f.Affine(paths[chunk.rows] * (f.at_states(each, chunk) - taken))
            found["errors", j] = f.td_errors(c, taken, each, rewards, gamma, chunk)
        return found

    sums, behaviour = f.by_unit(design, parts, units), _behaviour(data, paths, ages, units)
    valued = []
    for j, betas in enumerate(f.roots(design, weights, rewards, every, gamma, units)):
        gain = f.jackknifed(sums["path", j], paths, units, betas)
        gain += f.jackknifed(sums["errors", j], np.ones(len(data)), units, betas)
        valued.append(behaviour + gain * design.reward_scale)
    return Values(
        valued[: len(choices)], behaviour, dict(zip(fixed, valued[len(choices) :], strict=True))
    )
