"""A fit in one basis: the solver's stages, from a pilot to the variance model and φ*."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agents.estimating.basis import Basis, Polynomials
from agents.estimating.correlation import WorkingCorrelation
from agents.estimating.design import Design
from agents.estimating.equation import ByUnit, Moments, bellman_terms
from agents.estimating.grown import Grown
from agents.estimating.stages import Staged, action_records
from agents.estimating.weights import StageWeights, Weights
from agents.linear import phi_star
from agents.linear.model import QFunction
from agents.linear.prior import Grid, Layout, Prior
from agents.linear.solver import Problem, Solution, myopic, settle, solve
from agents.linear.variance import standard_deviations
from agents.nuisance import censoring
from agents.nuisance.instruments import instrumented_weights, panels_of
from agents.nuisance.specification import Adjustment, Options, Specification
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.data.dataset import ClusteredDataset

# Tolerances on the change of Q in a round, in standard deviations of the reward.
FINAL_TOLERANCE = 1e-8
INTERVAL_TOLERANCE = 1e-6
PILOT_TOLERANCE = 1e-3  # for fits that only supply errors, a start or a comparison
FIRST_PASS_TOLERANCE = 1e-2
PHI_STAR_RIDGE = 1e-3  # steadies φ*'s linear part in a basis that only a prior can carry


@dataclass(frozen=True)
class Settings:
    gamma: float
    correlation: WorkingCorrelation
    model_variance: bool = False
    phi_star: Any = "linear"
    tolerance: float = FINAL_TOLERANCE
    options: Options = field(default_factory=Options)


@dataclass(frozen=True, eq=False)
class Fit:
    """A Q-function, and enough of how it was found to set up its equation again."""

    data: ClusteredDataset
    q: QFunction
    settings: Settings
    solution: Solution
    notes: tuple[str, ...] = ()
    specification: Specification = field(default_factory=Specification)

    def by_unit(self, units: IntArray) -> tuple[ByUnit, Design, FloatArray]:
        """Its equation's sums for each unit, with their design and the TD errors."""
        weights = self.solution.weights
        design = Design.of(self.data, self.q.basis, units, weights.panels, split_stages=True)
        errors, greedy_arms = design.td_errors(self.solution.beta, self.q.gamma)
        design = replace(design, rewards=design.rewards - weights.levels(errors))
        return ByUnit(design, bellman_terms(design, weights, greedy_arms), units), design, errors


def prior_for(design: Design, grid: Grid) -> Prior:
    basis = design.basis
    first = basis.first if isinstance(basis, Grown) else basis
    roughness = first.roughness if isinstance(first, Staged) else np.zeros_like(first.orders)
    n_grown = len(basis.orders) - len(first.orders)
    layout = Layout(tuple(first.orders), tuple(roughness), n_grown, _tailoring(design.data, first))
    return Prior(grid, layout, len(design.arms.actions), len(design.arms))


def _tailoring(data: ClusteredDataset, basis: Basis) -> tuple[int, ...]:
    """The features that are products of a variable with the record of an earlier action."""
    if not isinstance(basis, Staged) or not isinstance(basis.inner, Polynomials):
        return ()
    if basis.waves != (basis.count,) * 3:  # its stages do not each have their own coefficients
        return ()
    records = set(action_records(data))
    terms = [basis.inner.terms[j] for j in basis.inner_terms]
    return tuple(j for j, term in enumerate(terms) if len(term) == 2 and records & set(term))


def pose(data: ClusteredDataset, basis: Basis, settings: Settings, grid: Grid | None) -> Problem:
    """The equation to solve, under a prior if there is a `grid`."""
    design = Design.of(data, basis, split_stages=True)
    prior = prior_for(design, grid) if grid else None
    return Problem(design, Moments.of(design), settings.gamma, prior, settings.tolerance)


def fit_basis(
    data: ClusteredDataset, basis: Basis, settings: Settings, grid: Grid | None = None
) -> Fit:
    """The paper's estimator in this basis."""
    problem = pose(data, basis, settings, grid)
    weights = first_weights(data, settings)
    solution = solve(problem, myopic(problem, weights))
    if settings.model_variance and not data.n_stages:
        solution = with_variance_model(problem, solution)
    return finish(problem, solution, settings)


def first_weights(data: ClusteredDataset, settings: Settings) -> Weights:
    if not data.n_stages:
        return Weights(settings.correlation)
    if settings.options.lasting == "none":  # the paper's estimator has no censoring weights
        return StageWeights(settings.correlation)
    return StageWeights(settings.correlation, row_weights=censoring.row_weights(data))


def with_variance_model(problem: Problem, pilot: Solution) -> Solution:
    """A pilot with constant σ supplies the TD errors for σ."""
    design = problem.design
    errors, _ = design.td_errors(pilot.beta, problem.gamma)
    sigma = standard_deviations(
        errors, design.data.states, design.taken, pilot.weights.correlation, design.data.blocks
    )
    if sigma is None:
        return pilot
    return solve(problem, replace(pilot, weights=replace(pilot.weights, sigma=sigma)))


def finish(problem: Problem, solution: Solution, settings: Settings) -> Fit:
    """A solution with Z = φ is the last, or supplies the policy for φ*."""
    design = problem.design
    data = design.data
    gamma = problem.gamma
    if settings.phi_star != "linear" and gamma > 0 and not solution.weights.panels:
        solution = _with_phi_star(problem, solution, settings.phi_star)
    coefficients = design.in_reward_units(solution.beta, gamma)
    aliased = np.ones(coefficients.shape, bool)
    aliased.flat[problem.free] = False
    q = QFunction(design.basis, design.arms, coefficients, aliased, gamma, data.n_actions)
    if data.n_stages:
        q = q.levelled(data)
    return Fit(data, q, settings, solution)


def _with_phi_star(problem: Problem, pilot: Solution, regressor: Any) -> Solution:
    _, next_arms = problem.design.td_errors(pilot.beta, problem.gamma)
    ridge = PHI_STAR_RIDGE if problem.prior else 0.0
    instruments = phi_star.instruments(regressor, problem.design, next_arms, problem.gamma, ridge)
    start = replace(pilot, weights=replace(pilot.weights, instruments=instruments))
    solution = settle(replace(problem, adapts=False), start)
    if not solution.converged:
        return replace(pilot, converged=False)
    return replace(solution, converged=pilot.converged)


def adjusted(pilot: Fit, adjustment: Adjustment, basis: Basis, grid: Grid | None) -> Fit:
    """A fit that allows for unobserved heterogeneity. Its variance is constant."""
    data = pilot.data
    gamma = pilot.q.gamma
    problem = pose(data, basis, pilot.settings, grid)
    problem = replace(problem, design=Design.of(data, basis, panels=panels_of(data)))
    errors = pilot.q.td_errors(data) / problem.design.reward_scale
    solution = myopic(problem, pilot.solution.weights)
    tolerances = [problem.tolerance]
    if not pilot.solution.weights.panels:
        # A plain pilot's slopes absorb some of the subject effects, so its errors understate them.
        tolerances.insert(0, FIRST_PASS_TOLERANCE)
    for tolerance in tolerances:
        weights = instrumented_weights(
            adjustment, problem.design, pilot.settings.correlation, errors, gamma
        )
        start = replace(solution, weights=weights, converged=False)
        solution = settle(replace(problem, tolerance=tolerance), start)
        errors, _ = problem.design.td_errors(solution.beta, gamma)
    fit = finish(problem, solution, pilot.settings)
    return replace(fit, notes=pilot.notes, specification=pilot.specification)


def refit(fit: Fit, grid: Grid) -> Fit:
    """The same fit under another prior, with the σ that it found."""
    problem = pose(fit.data, fit.q.basis, fit.settings, grid)
    problem = replace(problem, persists=False, tolerance=INTERVAL_TOLERANCE)
    start = replace(fit.solution, weights=replace(fit.solution.weights, instruments=None))
    return finish(problem, solve(problem, start), fit.settings)
