"""Fitted Q-evaluation, for a process with no end whose state is Markov.

Estimand: a policy's expected discounted return from a subject's first state.
Equation: Σ φᵀ C⁻¹ (R + γ Q(S′, π(S′)) − Q(S, A)) = 0, which is GFQI's with the policy π in place of
    the maximum. It is linear, so one solve gives Q. The value is the mean of Q(S, π(S)) over the
    first states. The basis gains a border, the policy's own probability of each arm, which
    `bordered` explains. High orders are dropped until the equation is stable. There is no penalty,
    which would pull every value towards the behaviour's, unless an arm has too few rows for one.
Assumptions: the state is Markov and holds all confounders, the policy's actions have overlap, Q is
    near the span of the basis, and an error has mean zero given the mates' states and actions too.
Source: least-squares temporal differences (Lagoudakis and Parr, 2003), with a working correlation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from agents.estimating import jackknife
from agents.estimating.correlation import INDEPENDENCE, Exchangeable, WorkingCorrelation
from agents.estimating.design import Chunk, Design
from agents.estimating.equation import ByUnit, Moments, Products, Sums, total
from agents.estimating.linalg import estimable
from agents.estimating.products import Columns, Weighted
from agents.estimating.stages import ROWS_PER_TERM
from agents.estimating.weights import Weights
from agents.inference.values.bordered import BorderedSums
from agents.inference.values.choices import Choices, choices_of_regimes, fixed_regimes
from agents.inference.values.estimator import Estimate, Values
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.exceptions import FitWarning, warn
from clustered_mdp.data.sampling import sample_groups

FEW_UNITS = 10  # with no more, leaving one out can make the equation unstable
ENOUGH_FOR_RHO = 25_000  # rows
ROUNDS_FOR_RHO = 3  # of refitting. It has settled by then.
# An arm with few rows for a wide basis borrows its slopes from the other arms.
WIDE_BASIS = 10
MIN_ROWS_PER_FEATURE = 5
SHARING_STRENGTH = ROWS_PER_TERM  # the penalty weighs as much as the rows that a term should have


@dataclass(frozen=True, eq=False)
class Equation:
    """One policy's equation, as a part of the sums that all of them share."""

    pick: Callable[[Products], Sums]
    starts: FloatArray  # (n, P): each unit's sum of φ(S, π(S)) over its first states
    orders: IntArray  # (P,)
    free: IntArray  # the coefficients that are estimated. The others are zero.
    stable: bool = True

    def of(self, sums: Products) -> Sums:
        return self.pick(sums).only(self.free)


@dataclass(frozen=True, eq=False)
class FittedQEvaluation:
    design: Design
    gamma: float
    correlation: WorkingCorrelation
    units: IntArray

    def values(self, policies: Sequence[Choices]) -> Values:
        data = self.design.data
        arms = self.design.arms
        # Where the state restricts the actions, no arm is taken always, and a regime is a policy.
        regimes = list(choices_of_regimes(data, arms).values()) if arms.allowed.varies else []
        bordered = BorderedSums(self.design, [*policies, *regimes])
        sums = ByUnit(self.design, partial(bordered.terms, self._weights()), self.units)
        few_units = list(sums) if 1 < sums.count <= FEW_UNITS else []
        equations = self._equations(bordered)
        n_policies = len(policies)
        if arms.allowed.varies:
            *of_policies, of_behaviour = equations[: -len(arms.actions)]
            equations = [*of_policies[:n_policies], of_behaviour, *of_policies[n_policies:]]
        equations = [
            self._with_stable_orders(equation, sums.total, few_units) for equation in equations
        ]
        estimates = self._solve(equations, sums)

        is_stable = [equation.stable for equation in equations]
        unstable = not all(is_stable[: n_policies + 1])
        if not unstable and not all(is_stable):
            warn("A fixed action leads beyond the data, so its value is unstable.", FitWarning)
        names = fixed_regimes(data, arms)
        return Values(
            policies=estimates[:n_policies],
            behaviour=estimates[n_policies],
            fixed=dict(zip(names, estimates[n_policies + 1 :], strict=True)),
            unstable=unstable,
        )

    def _weights(self) -> Weights:
        """The correlation comes from the TD errors of the behaviour's mix of actions."""
        design = self.design
        data = design.data
        if len(data) >= 2 * ENOUGH_FOR_RHO and type(self.correlation) is Exchangeable:
            sample = data.subset(sample_groups(data, data.blocks.index, ENOUGH_FOR_RHO))
            design = Design.of(sample, design.basis)
        shares = np.bincount(design.taken) / len(design.taken)
        free = estimable(Moments.of(design).grams)
        pooled_arms = np.ones((1, len(design.taken)))

        def terms(weights: Weights, chunk: Chunk) -> tuple[Weighted, dict[Any, Columns]]:
            return weights(chunk), {
                "current": chunk.current,
                "next features": chunk.following(pooled_arms),
                "reward": design.rewards[chunk.rows],
            }

        beta = np.zeros(design.size)
        weights = Weights(self.correlation)
        for round_ in range(ROUNDS_FOR_RHO):
            sums = total(design, partial(terms, weights if round_ else Weights(INDEPENDENCE)))
            following = np.kron(shares, sums["next features"])
            beta[free] = (
                Sums(sums["current"], following, sums["reward"]).only(free).root(self.gamma)
            )
            errors = design.errors_under(pooled_arms * shares[:, None], beta, self.gamma)
            weights = weights.estimated(errors, design, len(free))
        return weights

    def _equations(self, bordered: BorderedSums) -> list[Equation]:
        """Those of the policies, of the behaviour, and of each fixed action."""
        design = self.design
        starts = self._sums_over_first_states(bordered)
        orders = np.tile(design.basis.orders, len(design.arms))
        width = len(design.basis.orders)
        grams = bordered.grams()
        plain_grams = grams[:, :width, :width]
        free = estimable(plain_grams)

        equations = []
        for j, borders in enumerate(bordered.useful_borders(grams)):
            own_borders = j * len(borders) + np.flatnonzero(borders)
            equation = Equation(
                pick=self._with_shared_slopes(partial(bordered.of_policy, j, borders)),
                starts=np.hstack([starts[j], starts["borders"][:, own_borders]]),
                orders=np.append(orders, np.ones(len(own_borders), int)),
                free=np.append(free, design.size + np.arange(len(own_borders))),
            )
            equations.append(equation)

        # The behaviour has one Q for all arms. Pooling them makes the choice of arm 0 immaterial.
        pooled_starts = bordered.pooled(bordered.on_fixed_arm(0, starts["features"]))
        pooled_orders = orders[: pooled_starts.shape[1]]
        pooled_free = estimable(bordered.pooled(plain_grams, axis=0))
        equations.append(Equation(bordered.of_behaviour, pooled_starts, pooled_orders, pooled_free))

        for arm in range(len(design.arms.actions)):
            pick = self._with_shared_slopes(partial(bordered.of_fixed_arm, arm))
            fixed_starts = bordered.on_fixed_arm(arm, starts["features"])
            equations.append(Equation(pick, fixed_starts, orders, free))
        return equations

    def _sums_over_first_states(self, bordered: BorderedSums) -> Products:
        """By name, with a row for each unit."""
        is_first = np.zeros(len(self.units))
        is_first[self.design.data.first_rows] = 1
        stacks = list(ByUnit(self.design, partial(bordered.start_terms, is_first), self.units))
        return {name: np.vstack([stack[name][:, 0] for stack in stacks]) for name in stacks[0]}

    def _with_shared_slopes(self, pick: Callable[[Products], Sums]) -> Callable[[Products], Sums]:
        """Where an action has too few rows for many linear terms, it borrows the others' slopes."""
        design = self.design
        width = len(design.basis.orders)
        if width < WIDE_BASIS or np.bincount(design.taken).min() >= MIN_ROWS_PER_FEATURE * width:
            return pick
        from_mean_arm = np.eye(len(design.arms)) - 1 / len(design.arms)
        ridge = SHARING_STRENGTH * np.kron(from_mean_arm, np.diag(design.basis.orders > 0))

        def penalised(sums: Products) -> Sums:
            equation = pick(sums)
            is_by_unit = equation.reward.ndim > 1
            if is_by_unit:  # the penalty belongs to the whole, and no unit takes it away
                return equation
            n_borders = len(equation.reward) - len(ridge)
            return equation.penalised(np.pad(ridge, (0, n_borders)))

        return penalised

    def _with_stable_orders(
        self, equation: Equation, whole: Products, few: list[Products]
    ) -> Equation:
        """Drop high orders until the equation is stable, also with any of `few` units left out."""
        sums = equation.pick(whole)
        cases = [sums]
        for stack in few:
            left_out = sums - equation.pick(stack)
            cases += [left_out[unit] for unit in range(len(left_out.reward))]
        ridge = np.diag(jackknife.RIDGE * sums.current.diagonal())

        def contraction(case: Sums, free: IntArray) -> float:
            return case.penalised(ridge).only(free).contraction(self.gamma)

        # A sound equation contracts by about γ, so halfway from there to 1 is a warning sign.
        safe = (1 + self.gamma) / 2
        free = equation.free
        for highest in range(max(int(equation.orders.max()), 1), 0, -1):
            free = free[equation.orders[free] <= highest]
            if all(contraction(case, free) < safe for case in cases):
                return replace(equation, free=free)
        return replace(equation, free=free, stable=contraction(sums, free) < 1)

    def _solve(self, equations: list[Equation], sums: ByUnit) -> list[Estimate]:
        wholes = [equation.of(sums.total) for equation in equations]
        betas = [whole.root(self.gamma) for whole in wholes]
        shifts: list[list[FloatArray]] = [[] for _ in equations]
        for stack in sums:  # the outer loop, because a stack may cost a pass over the data
            for j, equation in enumerate(equations):
                own = equation.of(stack)
                shifts[j].append(jackknife.shifts(wholes[j], own, betas[j], self.gamma))
        return [
            self._mean_at_first_states(equation, beta, np.vstack(own_shifts))
            for equation, beta, own_shifts in zip(equations, betas, shifts, strict=True)
        ]

    def _mean_at_first_states(
        self, equation: Equation, beta: FloatArray, shifts: FloatArray
    ) -> Estimate:
        """Leaving a unit out moves both β and the first states."""
        starts = equation.starts[:, equation.free]
        n_subjects = np.bincount(self.units[self.design.data.first_rows], minlength=len(starts))
        mean = starts.sum(axis=0) / n_subjects.sum()
        n_others = np.maximum(n_subjects.sum() - n_subjects, 1)
        left_out_means = mean - (starts - np.outer(n_subjects, mean)) / n_others[:, None]
        left_out = (left_out_means * (beta + shifts)).sum(axis=1)
        estimate = Estimate.from_left_out(float(mean @ beta), left_out) * self.design.reward_scale
        return replace(estimate, value=estimate.value + self.design.offset(self.gamma))
