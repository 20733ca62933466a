"""The default's basis: it grows while the TD errors call for it, and shrinks if it is unsafe."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from agents.linear.arms import arm_weights
from agents.linear.basis import HIGHEST_ORDER, Basis, Polynomials, graded_basis
from agents.linear.design import Chunk
from agents.linear.equation import total
from agents.linear.fitting import Fit, Settings, finish, pose, with_variance_model
from agents.linear.prior import ADAPTIVE
from agents.linear.products import Columns
from agents.linear.solver import Linearised, Problem, Solution, myopic, solve, widened
from agents.linear.stages import of_size
from agents.linear.weights import Weights
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.polynomials import Term
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.reach import reachable
from clustered_mdp.data.sampling import sample_rows

FIRST_TERMS, FIRST_COEFFICIENTS = 48, 150  # the basis to begin with has at most these
MOST_COEFFICIENTS, ROWS_PER_COEFFICIENT = 512, 20  # and it grows to at most these
MOST_PAIRS = 1500
LEVEL = 0.01  # the chance that the basis grows for nothing
ROUGH = 1e-3  # the tolerance while the basis is in doubt
INFLATED = 1.5  # times the squared TD errors that a low order leaves


def _is_sound(problem: Problem, solution: Solution) -> bool:
    """Whether a root is stable, with nearly all its values among those that rewards can reach."""
    if not solution.converged:
        return False
    design, data = problem.design, problem.design.data
    low, high = reachable(data, problem.gamma, design.rewards)[0]
    table = solution.beta.reshape(len(design.arms), -1)
    values = (table @ design.basis(data.states[sample_rows(len(data), 5000)])).max(axis=0)
    return np.mean(np.abs(values - (low + high) / 2) > 0.6 * (high - low) + 1e-6) <= 0.05


def _candidates(basis: Polynomials, wider: Polynomials) -> Polynomials:
    """The terms that the basis lacks: those of a wider one, and products of two variables."""
    linear = [term[0] for term in basis.terms if len(term) == 1]
    pairs: list[Term] = [(i, j) for i in linear for j in linear if i < j]
    terms = dict.fromkeys(wider.terms + (pairs if len(pairs) <= MOST_PAIRS else []))
    held = set(basis.terms)
    return replace(basis, terms=[term for term in terms if term not in held])


def _called_for(candidates: Polynomials, problem: Problem, solution: Solution) -> list[Any]:
    """The terms whose score test passes, in all arms together or arm by arm. Strongest first."""
    design, errors = problem.design, problem.design.td_errors(solution.beta, problem.gamma)[0]
    arms = len(design.arms)

    def terms(chunk: Chunk) -> tuple[Array, dict[Any, Columns]]:
        weighted = solution.weights.solve(errors[None, chunk.rows], chunk) * arm_weights(
            chunk.arms, arms
        )
        features = candidates(design.data.states[chunk.rows])
        return np.vstack([weighted, weighted**2]), {1: features, 2: features**2}

    sums = total(design, terms)
    scores, variances = sums[1][:arms], sums[2][arms:] + 1e-12
    together = special.chdtrc(1, scores.sum(axis=0) ** 2 / variances.sum(axis=0))
    chance = np.minimum(together, special.chdtrc(arms, (scores**2 / variances).sum(axis=0)))
    order = np.argsort(chance, kind="stable")
    return [candidates.terms[j] for j in order if chance[j] < LEVEL / 2 / len(chance)]


def _grown(
    problem: Problem, pilot: Solution, settings: Settings
) -> tuple[Problem, Solution] | None:
    """None for a fragile root: its errors call for more terms, with which no sound root is left."""
    data, arms = problem.design.data, len(problem.design.arms)
    basis, grown = problem.design.basis, False
    assert isinstance(basis, Polynomials)
    # Room for some terms also where the linear ones alone are past the limit.
    most = max(MOST_COEFFICIENTS // arms, len(basis.terms) + 10)
    most = min(most, len(data) // (ROWS_PER_COEFFICIENT * arms))
    if most <= len(basis.terms):
        return problem, pilot
    wider = graded_basis(data.states, most)
    while (room := most - len(basis.terms)) > 0 and (rest := _candidates(basis, wider)).terms:
        if not (terms := _called_for(rest, problem, pilot)[:room]):
            break
        basis = replace(basis, terms=basis.terms + terms)
        larger = _posed(data, basis, settings)
        if not _is_sound(larger, found := solve(larger, widened(pilot, larger.design))):
            return (problem, pilot) if grown else None
        problem, pilot, grown = larger, found, True
    return problem, pilot


def _posed(data: ClusteredDataset, basis: Basis, settings: Settings) -> Problem:
    problem = pose(data, basis, settings, ADAPTIVE)
    return replace(problem, tolerance=ROUGH, persists=False, system=Linearised(problem.design))


def first_basis(data: ClusteredDataset, highest: int) -> Basis:
    return of_size(data, min(FIRST_TERMS, FIRST_COEFFICIENTS // data.n_actions), highest)


def fell_back(basis: Basis) -> str:
    return (
        "The default basis had no stable solution with plausible values, so the fit fell back to "
        f"terms of order {basis.orders.max()} or less."
    )


def _pilot(data: ClusteredDataset, settings: Settings, highest: int) -> tuple[Problem, Solution]:
    problem = _posed(data, first_basis(data, highest), settings)
    return problem, solve(problem, myopic(problem, Weights(settings.correlation)))


def _fallback(first: tuple[Problem, Solution], settings: Settings) -> tuple[Problem, Solution]:
    """The first of order 2 and order 1 that has a stable root.

    Low orders need not keep within reach: that they overshoot in the tails is to be expected.
    """
    design = first[0].design
    for highest in (2, 1):
        if highest < design.basis.orders.max():
            smaller = _pilot(design.data, settings, highest)
            if smaller[1].converged:
                return smaller
        elif first[1].converged:
            break
    return first


def _squared_errors(problem: Problem, solution: Solution) -> float:
    return np.mean(problem.design.td_errors(solution.beta, problem.gamma)[0] ** 2)


def _is_inflated(first: tuple[Problem, Solution], settings: Settings) -> bool:
    """Whether a root that Newton's method missed fits far worse than a low order does.

    Bellman updates can raise a rare state's value on the strength of that same value, until they
    come to rest at a root that is stable, within reach and wrong.
    """
    if first[1].by_newton:
        return False
    return _squared_errors(*first) > INFLATED * _squared_errors(*_fallback(first, settings))


def fit(data: ClusteredDataset, settings: Settings) -> Fit:
    first, notes = _pilot(data, settings, HIGHEST_ORDER), []
    trusted = _is_sound(*first) and not _is_inflated(first, settings)
    grown = _grown(*first, settings) if trusted else None
    problem, pilot = grown or _fallback(first, settings)
    if not grown and problem is not first[0]:
        notes.append(fell_back(problem.design.basis))
    if settings.model_variance and pilot.converged:
        weighted = with_variance_model(problem, pilot)
        if weighted is pilot or _is_sound(problem, weighted):
            pilot = weighted
        else:
            notes.append("With a variance model the solution was not sound, so the fit has none.")
    problem = replace(problem, tolerance=settings.tolerance, adapts=not pilot.converged)
    solution = solve(problem, pilot)
    solution = replace(solution, rounds=pilot.rounds + solution.rounds)
    return replace(finish(problem, solution, settings), notes=tuple(notes))
