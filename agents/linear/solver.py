"""The one solver behind FQI, AGTD and GFQI: Σ W δ(β) = Λβ, with Λ = 0 unless there is a prior.

With the greedy policy held fixed the equation is linear in β. Solving it and updating the policy
is Newton's method, and takes a few rounds. Where that cycles, or lands on a root that Bellman
updates would flee, the solver starts again with the paper's slower iteration.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice

import numpy as np
from scipy import linalg

from agents.estimating.design import Design
from agents.estimating.equation import Moments, Sums, bellman_terms, total
from agents.estimating.linalg import estimable
from agents.estimating.weights import Weights
from agents.linear.prior import Prior
from clustered_mdp.common.arrays import Array

NEWTON_ROUNDS = 30  # it takes about five, so by now it is cycling
# Changes of Q are in standard deviations of the reward.
SETTLED = 1e-3  # once Q moves by less, the prior's weights stay as they are
ALL_BUT_STILL = 3 * SETTLED  # a cycle this small changes no action that matters
DIVERGING = 1e8
GIVE_UP = 1e3  # times the smallest change so far
FEWEST_ADAPTIVE_ROUNDS = 3
MOST_ADAPTIVE_ROUNDS = 12  # after this many Newton rounds the prior's weights stay in any case
BELLMAN_ROUNDS_PER_NEWTON_ROUND = 5
LARGE = 600  # coefficients, from which each point of the prior's grid is costly
COSTLY = 2**18  # rows × coefficients, from which the Jacobian is worth reusing
FEW_CHANGES = 0.02  # if fewer rows change their greedy action, the Jacobian is much the same
ROWS_PER_UNIT_RIDGE = 1000  # the first step is barely shrunk: enough to be defined

# Bellman updates get twice the rounds that a γ-contraction needs, and some to spare.
SPARE_ROUNDS = 50
CONTRACTION_RANGE = (0.5, 0.999)
MOST_ROUNDS = 5000
# A pilot gets fewer: the work of so many costly rounds, within this range.
PILOT_WORK = 100 * COSTLY
PILOT_ROUNDS = (10, 400)


@dataclass(frozen=True, eq=False)
class Solution:
    beta: Array
    weights: Weights
    penalty: Array | None
    n_params: float  # under a prior, the effective number
    change: float = math.inf  # the root mean square change of Q in the last round
    rounds: int = 0
    converged: bool = False
    by_newton: bool = True


@dataclass(frozen=True, eq=False)
class Problem:
    design: Design
    moments: Moments
    gamma: float
    prior: Prior | None
    tolerance: float
    adapts: bool = True  # whether the prior may weigh the data anew, or the penalty stays
    persists: bool = True  # whether Bellman updates go on for as long as they may need
    system: "Linearised | None" = None  # to keep its matrices from one solve to the next

    @cached_property
    def free(self) -> Array:
        """The unknown coefficients. Without a prior, those that are aliased stay zero."""
        return np.arange(self.design.size) if self.prior else estimable(self.moments.grams)


def solve(problem: Problem, start: Solution) -> Solution:
    """A stable root, or else a stand-in that is marked as unconverged."""
    if problem.design.data.n_stages:  # no error can come back to its own stage, and grow
        return settle(problem, start)
    with suppress(np.linalg.LinAlgError):  # some policy on the way has no value in this basis
        for solution, sums in islice(_rounds(problem, start, by_newton=True), NEWTON_ROUNDS):
            if solution.converged and sums.contraction(problem.gamma) < 1:
                return solution
    return replace(_by_bellman_updates(problem, start), by_newton=False)


def settle(problem: Problem, start: Solution) -> Solution:
    """A root by Newton's method alone, for instruments under which Bellman updates can overshoot.

    If it cycles, the iterate that moved least. That has converged only if it all but stood still.
    """
    best = replace(start, change=math.inf, converged=False)
    with suppress(np.linalg.LinAlgError):
        for solution, _ in islice(_rounds(problem, start, by_newton=True), NEWTON_ROUNDS):
            if solution.converged or solution.change < best.change:
                best = solution
    return replace(best, converged=best.converged or best.change < ALL_BUT_STILL)


def myopic(problem: Problem, weights: Weights) -> Solution:
    """Least squares on the rewards alone: the first step from Q = 0, which favours no action."""
    gram = linalg.block_diag(*problem.moments.grams)
    ridge = None
    n_params = len(problem.free)
    if problem.prior:
        ridge = np.eye(len(gram)) * (1 + len(problem.design.rewards) / ROWS_PER_UNIT_RIDGE)
        n_params = 0
    sums = Sums(gram, np.zeros_like(gram), problem.moments.scores.ravel()).penalised(ridge)
    beta = np.zeros(problem.design.size)
    beta[problem.free] = sums.only(problem.free).root(0)
    return Solution(beta, weights, ridge, n_params)


class Linearised:
    """The sums at each iterate.

    Once the policy and the weights have all but settled, so have the two matrices. They are then
    kept, and only the score is renewed. That leads to the same root for a fraction of the work.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._last_change = math.inf
        self._built: tuple[Sums, Weights, Array] | None = None

    @property
    def information(self) -> tuple[Array, Weights]:
        """Σ W φᵀ as it was last built, and the weights that it was built with."""
        assert self._built is not None
        sums, weights, _ = self._built
        return sums.current, weights

    def at(self, last: Solution, errors: Array, greedy_arms: Array, gamma: float) -> Sums:
        design = self._design
        is_converging = last.change < self._last_change
        self._last_change = last.change
        if self._built and is_converging and design.size * len(errors) > COSTLY:
            sums, weights, arms_then = self._built
            same_policy = np.mean(greedy_arms != arms_then) < FEW_CHANGES
            if same_policy and last.weights.is_near(weights, design.data.blocks):
                score = last.weights.score(errors, design)
                return replace(sums, reward=score + sums.jacobian(gamma) @ last.beta)
        sums = Sums(**total(design, bellman_terms(design, last.weights, greedy_arms)))
        self._built = (sums, last.weights, greedy_arms)
        return sums


def _rounds(problem: Problem, last: Solution, by_newton: bool) -> Iterator[tuple[Solution, Sums]]:
    """Each iterate, and the penalised equation in the free coefficients that gave it."""
    design = problem.design
    gamma = problem.gamma
    free = problem.free
    system = problem.system or Linearised(design)
    prior = problem.prior if problem.adapts else None
    patience = MOST_ADAPTIVE_ROUNDS * (1 if by_newton else BELLMAN_ROUNDS_PER_NEWTON_ROUND)
    for number in count(1):
        # The myopic start is a model of the rewards, so its errors have no future in them.
        errors, greedy_arms = design.td_errors(last.beta, gamma if last.rounds else 0.0)
        last = replace(last, weights=last.weights.estimated(errors, design, last.n_params))
        sums = system.at(last, errors, greedy_arms, gamma)
        if prior:
            last, prior = _adapted(prior, sums, last, errors, gamma)
        sums = sums.penalised(last.penalty).only(free)

        beta = np.zeros(design.size)
        if by_newton:
            beta[free] = sums.root(gamma)
        else:
            beta[free] = np.linalg.solve(sums.current, sums.targets(last.beta[free], gamma))
        change = math.sqrt(problem.moments.squares(beta - last.beta) / len(errors))
        # In the first round the correlation came from other errors, so it cannot be the last.
        converged = change < problem.tolerance and number > 1
        last = Solution(beta, last.weights, last.penalty, last.n_params, change, number, converged)
        yield last, sums

        if converged or not change < DIVERGING:
            return
        has_settled = number >= FEWEST_ADAPTIVE_ROUNDS and change <= SETTLED
        if has_settled or number >= patience:
            prior = None


def _adapted(
    prior: Prior, sums: Sums, last: Solution, errors: Array, gamma: float
) -> tuple[Solution, Prior]:
    """`last` with the prior's penalty for its Bellman targets, and the prior to go on with."""
    score = sums.targets(last.beta, gamma)
    variance = last.weights.variance(errors, last.n_params)
    if len(last.beta) > LARGE and last.rounds:
        prior = prior.narrowed(sums.current, score, variance)
    penalty = prior.penalty(sums.current, score, variance)
    n_params = np.trace(np.linalg.solve(sums.current + penalty, sums.current))
    return replace(last, penalty=penalty, n_params=n_params), prior


def _by_bellman_updates(problem: Problem, start: Solution) -> Solution:
    """The paper's iteration. If it does not converge, the iterate that moved least."""
    iterates = islice(_rounds(problem, start, by_newton=False), _most_bellman_rounds(problem))
    first, _ = next(iterates)
    best = replace(first, change=math.inf)
    for solution, _ in iterates:
        if solution.change < best.change:
            best = solution
        elif solution.change > GIVE_UP * best.change:
            break
    return best


def _most_bellman_rounds(problem: Problem) -> int:
    contraction = float(np.clip(problem.gamma, *CONTRACTION_RANGE))
    wanted = SPARE_ROUNDS + int(2 * math.log(problem.tolerance) / math.log(contraction))
    if problem.persists:
        return min(wanted, MOST_ROUNDS)
    work_per_round = problem.design.size * len(problem.design.rewards)
    return min(wanted, int(np.clip(PILOT_WORK // work_per_round, *PILOT_ROUNDS)))
