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

from agents.linear.design import Design
from agents.linear.equation import Moments, Sums, bellman_terms, estimable, total
from agents.linear.prior import Prior
from agents.linear.weights import Weights
from clustered_mdp.common.arrays import Array

NEWTON_ROUNDS = 30
SETTLED = 1e-3  # once Q moves by less, the prior's weights stay as they are
ADAPTIVE_ROUNDS = 12  # and they stay after this many Newton rounds in any case
LARGE = 600  # coefficients
COSTLY = 2**18  # rows × coefficients, from which the Jacobian is worth reusing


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


def myopic(problem: Problem, weights: Weights) -> Solution:
    """Least squares on the rewards alone: the first step from Q = 0, which favours no action."""
    design, gram = problem.design, linalg.block_diag(*problem.moments.grams)
    ridge = np.eye(len(gram)) * (1 + len(design.rewards) / 1000) if problem.prior else None
    sums = Sums(gram, 0 * gram, problem.moments.pulls.ravel()).penalised(ridge)
    beta = np.zeros(design.size)
    beta[problem.free] = sums.only(problem.free).root(0)
    return Solution(beta, weights, ridge, 0 if problem.prior else len(problem.free))


def widened(solution: Solution, design: Design) -> Solution:
    """A start in a basis with more terms at its end."""
    table = solution.beta.reshape(len(design.arms), -1)
    beta = np.pad(table, ((0, 0), (0, len(design.basis.orders) - table.shape[1])))
    return replace(solution, beta=beta.ravel(), penalty=None)


class Linearised:
    """The sums at each iterate.

    Once the policy and the weights have all but settled, so have the two matrices. They are then
    kept, and only the score is renewed. That leads to the same root for a fraction of the work.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._change = design, math.inf
        self._built: tuple[Sums, Weights, Array] | None = None

    def at(self, last: Solution, errors: Array, arms: Array, gamma: float) -> Sums:
        design, shrinking, self._change = self._design, last.change < self._change, last.change
        if self._built and shrinking and design.size * len(arms) > COSTLY:
            sums, weights, then = self._built
            if np.mean(arms != then) < 0.02 and last.weights.is_near(weights, design.data.blocks):
                score = last.weights.score(errors, design)
                return replace(sums, reward=score + sums.jacobian(gamma) @ last.beta)
        sums = Sums(**total(design, bellman_terms(design, last.weights, arms)))
        self._built = sums, last.weights, arms
        return sums


def _adapted(
    prior: Prior, sums: Sums, last: Solution, errors: Array, gamma: float
) -> tuple[Solution, Prior]:
    """`last` with the prior's penalty for its Bellman targets, and the prior to go on with."""
    data = (
        sums.current,
        sums.targets(last.beta, gamma),
        last.weights.variance(errors, last.n_params),
    )
    if len(last.beta) > LARGE and last.rounds:  # each point of its grid is costly
        prior = prior.narrowed(*data)
    penalty = prior.penalty(*data)
    n_params = np.trace(np.linalg.solve(sums.current + penalty, sums.current))
    return replace(last, penalty=penalty, n_params=n_params), prior


def _rounds(problem: Problem, last: Solution, by_newton: bool) -> Iterator[tuple[Solution, Sums]]:
    """Each iterate, and the penalised equation in the free coefficients that gave it."""
    design, gamma, free = problem.design, problem.gamma, problem.free
    system, prior = problem.system or Linearised(design), problem.prior
    adapting, patience = problem.adapts, ADAPTIVE_ROUNDS * (1 if by_newton else 5)
    for number in count(1):
        errors, arms = design.td_errors(last.beta, gamma if last.rounds else 0.0)
        last = replace(last, weights=last.weights.estimated(errors, design, last.n_params))
        sums = system.at(last, errors, arms, gamma)
        if prior and adapting:
            last, prior = _adapted(prior, sums, last, errors, gamma)
        sums, beta = sums.penalised(last.penalty).only(free), np.zeros(design.size)
        if by_newton:
            beta[free] = sums.root(gamma)
        else:
            beta[free] = np.linalg.solve(sums.current, sums.targets(last.beta[free], gamma))
        change = math.sqrt(problem.moments.squares(beta - last.beta) / len(errors))
        # In the first round the correlation came from other errors, so it cannot be the last.
        done = change < problem.tolerance and number > 1
        last = Solution(beta, last.weights, last.penalty, last.n_params, change, number, done)
        yield last, sums
        if done or not change < 1e8:
            return
        if (number >= 3 and change <= SETTLED) or number >= patience:
            adapting = False


def newton(problem: Problem, start: Solution) -> tuple[Solution, Sums] | None:
    with suppress(np.linalg.LinAlgError):  # some policy on the way has no value in this basis
        for solution, sums in islice(_rounds(problem, start, by_newton=True), NEWTON_ROUNDS):
            if solution.converged:
                return solution, sums
    return None


def _bellman(problem: Problem, start: Solution) -> Solution:
    """The paper's iteration. If it does not converge, the iterate that moved least."""
    rounds = math.log(problem.tolerance) / math.log(min(max(problem.gamma, 0.5), 0.999))
    affordable = max(100 * COSTLY // (problem.design.size * len(problem.design.rewards)), 10)
    most = min(50 + int(2 * rounds), 5000 if problem.persists else min(affordable, 400))
    iterates = islice(_rounds(problem, start, by_newton=False), most)
    best = replace(next(iterates)[0], change=math.inf)
    for solution, _ in iterates:
        if solution.change < best.change:
            best = solution
        elif solution.change > 1e3 * best.change:
            break
    return best


def solve(problem: Problem, start: Solution) -> Solution:
    """A stable root, or else a stand-in that is marked as unconverged."""
    if problem.design.data.n_stages:  # no error can come back to its own stage, and grow
        return settle(problem, start)
    if (found := newton(problem, start)) and found[1].contraction(problem.gamma) < 1:
        return found[0]
    return replace(_bellman(problem, start), by_newton=False)


def settle(problem: Problem, start: Solution) -> Solution:
    """A root by Newton's method alone, for instruments under which Bellman updates can overshoot.

    If it cycles, the iterate that moved least. That has converged only if it all but stood still.
    """
    best = replace(start, change=math.inf, converged=False)
    with suppress(np.linalg.LinAlgError):
        for solution, _ in islice(_rounds(problem, start, by_newton=True), NEWTON_ROUNDS):
            best = solution if solution.converged or solution.change < best.change else best
    return replace(best, converged=best.converged or best.change < 3 * SETTLED)
