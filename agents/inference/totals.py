"""Values over a study that ends: the mean Q at the first stage, plus weighted TD errors.

The model's value weighs the errors as the behaviour reaches them, so the behaviour's own adds up
to its observed mean. The doubly robust value weighs them as the policy would reach them, by the
product of π(A)/p so far. It is right if either Q or the chances are.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from agents.inference import functionals as f
from agents.inference.choices import Choices, choices_by_stage, choices_of, fixed_plans
from agents.inference.values import Valued, Values
from agents.linear.arms import arm_weights
from agents.linear.basis import in_pieces
from agents.linear.correlation import WorkingCorrelation
from agents.linear.design import Chunk, Design, stage_means
from agents.linear.lasting import dropout
from agents.linear.lasting.behaviour import Behaviour, choosing, recorded_chances
from agents.linear.lasting.plan import Plan
from clustered_mdp.common.arrays import Array

LONGEST = 30  # stages. Past it, products of estimated chances say nothing.


def _estimated_chances(design: Design, previous: Array) -> Array:
    """Of the actions taken, given the state and the last action."""
    data, arms = design.data, design.arms
    earlier = np.append(data.actions, -1)[previous]
    model = Behaviour.of(data, arms, None, earlier)
    pieces = zip(in_pieces(data.states), in_pieces(earlier), strict=True)
    chances = np.hstack([model.estimated(*piece) for piece in pieces])
    chances = chances[np.searchsorted(arms.actions, data.actions), np.arange(len(data))]
    return np.where(choosing(data), chances, 1)


def _ratios(design: Design, choices: Sequence[Choices], recorded: Array | None) -> Array:
    """(J, N): the product of π(A)/p along each episode."""
    data, previous = design.data, dropout.previous_rows(design.data)
    if recorded is None and data.n_stages > LONGEST:
        return np.zeros((len(choices), len(data)))
    chances = _estimated_chances(design, previous) if recorded is None else recorded
    taken = arm_weights(design.taken, len(design.arms))
    agree = np.array([(arm_weights(c.now, len(taken)) * taken).sum(axis=0) for c in choices])
    return dropout.cumulative(np.where(choosing(data), agree / chances, 1), previous)


def _as_policy(behaviour: Behaviour, n_actions: int, states: Array) -> Array:
    chances = np.zeros((len(states), n_actions))
    chances[:, behaviour.arms.actions] = behaviour.estimated(states).T
    return chances


def values(
    plan: Plan | None,
    design: Design,
    choices: Sequence[Choices],
    gamma: float,
    correlation: WorkingCorrelation,
    units: Array,
) -> Values:
    data, arms, recorded = design.data, design.arms, recorded_chances(design.data)[0]
    behaviour = plan.behaviour if plan else Behaviour.of(data, arms, recorded)
    usual = choices_of(partial(_as_policy, behaviour, data.n_actions), data, arms)
    weights, errors = f.weights_for(design, plan, correlation, gamma, usual.then)
    fixed, reached = fixed_plans(data, arms), dropout.occupancy(data, gamma)
    every = [*choices, *(choices_by_stage(each, data, arms) for each in fixed.values()), usual]
    first, importance = reached * (data.stages == 0), reached * _ratios(design, choices, recorded)
    # Each stage's mean error is set aside, so that no unit seems to matter by its share of a stage.
    rewards = design.rewards - stage_means(data, errors, reached)[data.stages]
    aside = Valued(
        reached @ (data.rewards - rewards * design.reward_scale), np.zeros(units.max() + 1)
    )

    def parts(chunk: Chunk) -> dict[Any, f.Affine]:
        rows, taken, found = chunk.rows, chunk.current.weights, {}
        extra = f.corrections(behaviour, weights, every, chunk, reached[rows])
        for j, each in enumerate(every):
            now = f.at_states(each, chunk)
            c, at = (reached[rows], now) if each is usual else (reached[rows] + extra[j], taken)
            found["first", j] = f.Affine(first[rows] * now)
            found["model", j] = f.td_errors(c, at, each, rewards, gamma, chunk)
            if j < len(choices):
                found["robust", j] = f.td_errors(
                    importance[j, rows], taken, each, rewards, gamma, chunk
                )
        return found

    sums = f.by_unit(design, parts, units)
    betas = f.roots(design, weights, design.rewards - weights.levels(errors), every, gamma, units)

    def valued(kind: str, j: int) -> Valued:
        start = f.jackknifed(sums["first", j], first, units, betas[j])
        return (
            aside
            + (start + f.jackknifed(sums[kind, j], reached, units, betas[j])) * design.reward_scale
        )

    *policies, observed = (valued("model", j) for j in range(len(every)))
    others = dict(zip(fixed, policies[len(choices) :], strict=True))
    robust = [valued("robust", j) for j in range(len(choices))]
    return Values(policies[: len(choices)], observed, others, robust, importance)
