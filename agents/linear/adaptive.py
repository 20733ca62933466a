"""The default's basis: it grows while the TD errors call for it, and shrinks if it is unsafe."""

from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from agents.estimating.arms import arm_weights
from agents.estimating.basis import HIGHEST_ORDER, Basis, Polynomials, graded_basis
from agents.estimating.design import Chunk
from agents.estimating.equation import total
from agents.estimating.products import Columns
from agents.estimating.stages import basis_of_size
from agents.estimating.weights import Weights
from agents.linear.fitting import PILOT_TOLERANCE, Fit, Settings, finish, pose, with_variance_model
from agents.linear.prior import ADAPTIVE
from agents.linear.solver import Linearised, Problem, Solution, myopic, solve, widened
from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.polynomials import Term
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.return_bounds import DIVERGED, ReturnBounds, sample_states

# The basis to begin with has at most these. The cost of a fit grows with their square.
FIRST_TERMS = 48
FIRST_COEFFICIENTS = 150
# It grows to at most these, but has room for some terms also where the linear ones are past them.
MOST_COEFFICIENTS = 512
ROWS_PER_COEFFICIENT = 20
LEAST_ROOM = 10
MOST_PAIRS = 1500  # products of two variables that are worth testing: those of 55 variables
LEVEL = 0.01  # the probability that the basis grows for nothing
FALLBACK_ORDERS = (2, 1)
INFLATED = 1.5  # times the squared TD errors that a low order leaves
TINY = 1e-12


class Pilot(NamedTuple):
    problem: Problem
    solution: Solution

    @property
    def errors(self) -> FloatArray:
        return self.problem.design.td_errors(self.solution.beta, self.problem.gamma)[0]

    @property
    def is_sound(self) -> bool:
        """Whether the root is stable, with nearly all its values within the return bounds."""
        if not self.solution.converged:
            return False
        design = self.problem.design
        states = sample_states(design.data)
        values = (design.by_arm(self.solution.beta) @ design.basis(states)).max(axis=0)
        bounds = ReturnBounds.of(design.data, self.problem.gamma, design.rewards)
        return bool(bounds.outside(values, states, DIVERGED).mean() <= DIVERGED.share)


def fit(data: ClusteredDataset, settings: Settings) -> Fit:
    notes = []
    first = _pilot(data, settings, HIGHEST_ORDER)
    pilot = None
    if first.is_sound and not _is_inflated(first, settings):
        pilot = _grown(first, settings)
    if pilot is None:
        pilot = _fallback(first, settings)
        if pilot is not first:
            notes.append(fell_back(pilot.problem.design.basis))

    problem, start = pilot
    if settings.model_variance and start.converged:
        weighted = with_variance_model(problem, start)
        if weighted is start or Pilot(problem, weighted).is_sound:
            start = weighted
        else:
            notes.append("With a variance model the solution was not sound, so the fit has none.")
    problem = replace(problem, tolerance=settings.tolerance, adapts=not start.converged)
    solution = solve(problem, start)
    solution = replace(solution, rounds=start.rounds + solution.rounds)
    return replace(finish(problem, solution, settings), notes=tuple(notes))


def first_basis(data: ClusteredDataset, highest: int) -> Basis:
    return basis_of_size(data, min(FIRST_TERMS, FIRST_COEFFICIENTS // data.n_actions), highest)


def fell_back(basis: Basis) -> str:
    return (
        "The default basis had no stable solution with plausible values, so the fit fell back to "
        f"terms of order {basis.orders.max()} or less."
    )


def _posed(data: ClusteredDataset, basis: Basis, settings: Settings) -> Problem:
    problem = pose(data, basis, settings, ADAPTIVE)
    system = Linearised(problem.design)
    return replace(problem, tolerance=PILOT_TOLERANCE, persists=False, system=system)


def _pilot(data: ClusteredDataset, settings: Settings, highest: int) -> Pilot:
    problem = _posed(data, first_basis(data, highest), settings)
    return Pilot(problem, solve(problem, myopic(problem, Weights(settings.correlation))))


def _fallback(first: Pilot, settings: Settings) -> Pilot:
    """The first of order 2 and order 1 that has a stable root.

    Low orders need not keep within the return bounds: they are expected to overshoot in the tails.
    """
    design = first.problem.design
    for order in FALLBACK_ORDERS:
        if order < design.basis.orders.max():
            smaller = _pilot(design.data, settings, order)
            if smaller.solution.converged:
                return smaller
        elif first.solution.converged:
            break
    return first


def _is_inflated(first: Pilot, settings: Settings) -> bool:
    """Whether a root that Newton's method missed fits far worse than a low order does.

    Bellman updates can raise a rare state's value on the strength of that same value, until they
    come to rest at a root that is stable, within bounds and wrong.
    """
    if first.solution.by_newton:
        return False
    low_order = _fallback(first, settings)
    return bool(np.mean(first.errors**2) > INFLATED * np.mean(low_order.errors**2))


def _grown(first: Pilot, settings: Settings) -> Pilot | None:
    """None for a fragile root: its errors call for more terms, with which no sound root is left."""
    data = first.problem.design.data
    n_arms = len(first.problem.design.arms)
    basis = first.problem.design.basis
    assert isinstance(basis, Polynomials)
    most_terms = max(MOST_COEFFICIENTS // n_arms, len(basis.terms) + LEAST_ROOM)
    most_terms = min(most_terms, len(data) // (ROWS_PER_COEFFICIENT * n_arms))
    if most_terms <= len(basis.terms):
        return first
    wider = graded_basis(data.states, most_terms)
    pilot = first
    while len(basis.terms) < most_terms:
        new_terms = _called_for(_candidates(basis, wider), pilot)
        if not new_terms:
            break
        basis = replace(basis, terms=(basis.terms + new_terms)[:most_terms])
        problem = _posed(data, basis, settings)
        larger = Pilot(problem, solve(problem, widened(pilot.solution, problem.design)))
        if not larger.is_sound:
            return None if pilot is first else pilot
        pilot = larger
    return pilot


def _candidates(basis: Polynomials, wider: Polynomials) -> Polynomials:
    """The terms that the basis lacks: those of a wider one, and products of two variables."""
    variables = [term[0] for term in basis.terms if len(term) == 1]
    pairs: list[Term] = list(combinations(variables, 2))
    if len(pairs) > MOST_PAIRS:
        pairs = []
    held = set(basis.terms)
    terms = [term for term in dict.fromkeys(wider.terms + pairs) if term not in held]
    return replace(basis, terms=terms)


def _called_for(candidates: Polynomials, pilot: Pilot) -> list[Term]:
    """The terms whose score test passes, in all arms together or arm by arm. Strongest first."""
    if not candidates.terms:
        return []
    design = pilot.problem.design
    n_arms = len(design.arms)
    errors = pilot.errors

    def terms(chunk: Chunk) -> tuple[FloatArray, dict[Any, Columns]]:
        weighted = pilot.solution.weights.solve(errors[None, chunk.rows], chunk)
        by_arm = weighted * arm_weights(chunk.arms, n_arms)
        features = candidates(design.data.states[chunk.rows])
        return np.vstack([by_arm, by_arm**2]), {"features": features, "squares": features**2}

    sums = total(design, terms)
    scores = sums["features"][:n_arms]
    variances = sums["squares"][n_arms:] + TINY
    p_together = special.chdtrc(1, scores.sum(axis=0) ** 2 / variances.sum(axis=0))
    p_by_arm = special.chdtrc(n_arms, (scores**2 / variances).sum(axis=0))
    p_values = np.minimum(p_together, p_by_arm)
    threshold = LEVEL / (2 * len(p_values))  # by Bonferroni, for two tests of each term
    order = np.argsort(p_values, kind="stable")
    return [candidates.terms[j] for j in order if p_values[j] < threshold]
