"""Policies' Q-functions, and weighted sums of them over the rows, each with its jackknife."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.inference import jackknife
from agents.inference.choices import Choices
from agents.inference.values import Valued
from agents.linear.arms import arm_weights
from agents.linear.correlation import WorkingCorrelation
from agents.linear.design import Chunk, Design
from agents.linear.equation import ByUnit, Moments, Products, Sums, bellman_terms, estimable, total
from agents.linear.fitting import first_weights
from agents.linear.lasting.behaviour import Behaviour
from agents.linear.lasting.plan import Plan
from agents.linear.lasting.protection import protect
from agents.linear.products import ByArm, Columns, Weighted
from agents.linear.weights import Weights
from clustered_mdp.common.arrays import Array


def _steadied(sums: Sums, design: Design, free: Array) -> Sums:
    """A faint prior for a study, whose last stages may have too few rows to settle anything."""
    if not design.data.n_stages:
        return sums.only(free)
    arms = np.eye(len(design.arms))
    return sums.penalised(
        np.kron(0.05 * (arms - arms.mean(axis=0)) + 1e-4 * arms, np.eye(len(design.basis.orders)))
    ).only(free)


def weights_for(
    design: Design, plan: Plan | None, correlation: WorkingCorrelation, gamma: float, mix: Array
) -> tuple[Weights, Array]:
    """Weights from the TD errors of the behaviour's (K, N) mix of actions, and those errors."""
    errors, beta = design.rewards, np.zeros(design.size)
    free, weights = (
        estimable(Moments.of(design).grams),
        first_weights(design.data, correlation, True),
    )
    for _ in range(2):
        if plan:
            weights = protect(plan, design, correlation, errors, gamma)
        else:
            weights = weights.estimated(errors, design, 0)
        sums = Sums(**total(design, bellman_terms(design, weights, mix)))
        beta[free] = _steadied(sums, design, free).root(gamma)
        errors = design.errors_under(mix, beta, gamma)
    return weights, errors


def roots(
    design: Design,
    weights: Weights,
    rewards: Array,
    choices: Sequence[Choices],
    gamma: float,
    units: Array,
) -> list[Array]:
    """For each policy, (1 + n, P): β from all the data, then without each unit."""

    def terms(chunk: Chunk) -> tuple[Weighted, dict[Any, Columns]]:
        columns: dict[Any, Columns] = {"φ": chunk.current, "R": rewards[chunk.rows]}
        return weights(chunk), columns | {j: chunk.following(c.then) for j, c in enumerate(choices)}

    def equation(sums: Products, j: int) -> Sums:
        return Sums(sums["φ"], sums[j], sums["R"])

    free, sums = estimable(Moments.of(design).grams), ByUnit(design, terms, units)
    wholes = [_steadied(equation(sums.total, j), design, free) for j in range(len(choices))]
    found, start = [np.zeros((1 + sums.count, design.size)) for _ in choices], 1
    for whole, betas in zip(wholes, found, strict=True):
        betas[:, free] = whole.root(gamma)
    for stack in sums:
        places = slice(start, start := start + len(stack["R"]))
        for j, (whole, betas) in enumerate(zip(wholes, found, strict=True)):
            betas[places, free] += jackknife.shifts(
                whole, equation(stack, j).only(free), betas[0, free], gamma
            )
    return found


class Affine(NamedTuple):
    """Σ (now · Q(S, ·) + then · Q(S′, ·) + constant) over a chunk. The weights are (K, n)."""

    now: Array
    then: Array | None = None
    constant: Array | None = None


def at_states(choices: Choices, chunk: Chunk) -> Array:
    return arm_weights(choices.now[..., chunk.rows], chunk.n_arms)


def td_errors(
    c: Array, now: Array, choices: Choices, rewards: Array, gamma: float, chunk: Chunk
) -> Affine:
    """Σ c (R + γ Q(S′, π) − Q(S, now))."""
    then = arm_weights(choices.then[..., chunk.rows], chunk.n_arms)
    return Affine(-c * now, gamma * c * then, c * rewards[chunk.rows])


def corrections(
    behaviour: Behaviour,
    weights: Weights,
    choices: Sequence[Choices],
    chunk: Chunk,
    scale: Any = 1.0,
) -> Array:
    """(J, n): π(A)/p − 1, as weights of the errors. They mend what the basis cannot follow."""
    now = np.array([at_states(each, chunk) for each in choices])
    excess = scale * behaviour.excess_weight(chunk.data, chunk.rows, now)
    # C⁻¹ lets a block's other errors cancel shared noise. The factor keeps a row's own whole.
    rho, sizes = weights.rhos(chunk), chunk.blocks.spread(chunk.blocks.sizes)
    return weights.along(excess * (1 - rho) / (1 - rho / (1 + (sizes - 1) * rho)), chunk)


def by_unit(
    design: Design, parts: Callable[[Chunk], dict[Any, Affine]], units: Array
) -> dict[Any, Array]:
    """Each part's (n, P + 1) coefficients in each unit: of β, and then its constant."""

    def terms(chunk: Chunk) -> tuple[Array, dict[Any, Columns]]:
        columns: dict[Any, Columns] = {}
        for name, (now, then, constant) in parts(chunk).items():
            columns[name, 0] = ByArm(now, chunk.features)
            if then is not None and constant is not None:
                columns |= {(name, 1): ByArm(then, chunk.next_features), (name, 2): constant}
        return np.ones((1, len(chunk.arms))), columns

    stacks = list(ByUnit(design, terms, units))
    found: dict[Any, Array] = {}
    for name, kind in stacks[0]:
        own = found.setdefault(name, np.zeros((units.max() + 1, design.size + 1)))
        own[:, -1 if kind == 2 else slice(-1)] += np.concatenate(
            [s[name, kind][:, 0] for s in stacks]
        )
    return found


def jackknifed(own: Array, weights: Array, units: Array, betas: Array | None = None) -> Valued:
    """A sum of the units' `own` parts. Without one, the rest is scaled back to the whole weight."""
    points = np.ones((1 + len(own), 1)) if betas is None else np.c_[betas, np.ones(len(betas))]
    rest = np.maximum(1 - np.bincount(units, weights) / weights.sum(), 1e-9)
    left_out = ((own.sum(axis=0) - own) * points[1:]).sum(axis=1) / rest
    return Valued(float(own.sum(axis=0) @ points[0]), (len(own) - 1) * (left_out.mean() - left_out))
