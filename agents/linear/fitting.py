"""A fit in one basis: the solver's stages, from a pilot to the variance model and φ*."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agents.linear import phi_star
from agents.linear.basis import Basis
from agents.linear.correlation import WorkingCorrelation
from agents.linear.design import Design
from agents.linear.equation import ByUnit, Moments, bellman_terms
from agents.linear.lasting import dropout
from agents.linear.lasting.plan import Plan, Plans
from agents.linear.lasting.protection import panels_of, protect
from agents.linear.model import QFunction
from agents.linear.prior import Grid, Prior
from agents.linear.solver import Problem, Solution, myopic, settle, solve
from agents.linear.stages import Staged
from agents.linear.variance import standard_deviations
from agents.linear.weights import StageWeights, Weights
from clustered_mdp.common.arrays import Array
from clustered_mdp.data.dataset import ClusteredDataset


@dataclass(frozen=True)
class Settings:
    gamma: float
    correlation: WorkingCorrelation
    model_variance: bool = False
    phi_star: Any = "linear"
    tolerance: float = 1e-8
    lasting: str = "none"


@dataclass(frozen=True, eq=False)
class Fit:
    """A Q-function, and enough of how it was found to set up its equation again."""

    data: ClusteredDataset
    q: QFunction
    settings: Settings
    solution: Solution
    notes: tuple[str, ...] = ()
    plans: Plans = field(default_factory=Plans)

    def by_unit(self, units: Array) -> tuple[ByUnit, Design, Array]:
        """Its equation's sums for each unit, with their design and the TD errors."""
        design = Design.of(self.data, self.q.basis, units, self.solution.weights.panels)
        errors, arms = design.td_errors(self.solution.beta, self.q.gamma)
        design = replace(design, rewards=design.rewards - self.solution.weights.levels(errors))
        terms = bellman_terms(design, self.solution.weights, arms)
        return ByUnit(design, terms, units), design, errors


def prior_for(design: Design, grid: Grid) -> Prior:
    basis, arms = design.basis, design.arms
    roughness = basis.roughness if isinstance(basis, Staged) else None
    return Prior(grid, basis.orders, len(arms.actions), len(arms), roughness)


def first_weights(
    data: ClusteredDataset, correlation: WorkingCorrelation, guarded: bool
) -> Weights:
    if not data.n_stages:
        return Weights(correlation)
    return StageWeights(correlation, row_weights=dropout.of_rows(data) if guarded else 1.0)


def pose(data: ClusteredDataset, basis: Basis, settings: Settings, grid: Grid | None) -> Problem:
    design = Design.of(data, basis)
    prior = prior_for(design, grid) if grid else None
    return Problem(design, Moments.of(design), settings.gamma, prior, settings.tolerance)


def with_variance_model(problem: Problem, pilot: Solution) -> Solution:
    """A pilot with constant σ supplies the TD errors for σ."""
    design, data = problem.design, problem.design.data
    errors, correlation = design.td_errors(pilot.beta, problem.gamma)[0], pilot.weights.correlation
    sigma = standard_deviations(errors, data.states, design.taken, correlation, data.blocks)
    if sigma is None:
        return pilot
    return solve(problem, replace(pilot, weights=replace(pilot.weights, sigma=sigma)))


def _with_phi_star(problem: Problem, pilot: Solution, regressor: Any) -> Solution:
    next_arms = problem.design.td_errors(pilot.beta, problem.gamma)[1]
    ridge = 1e-3 if problem.prior else 0.0
    instruments = phi_star.instruments(regressor, problem.design, next_arms, problem.gamma, ridge)
    start = replace(pilot, weights=replace(pilot.weights, instruments=instruments))
    found = settle(replace(problem, adapts=False), start)
    return replace(
        found if found.converged else pilot, converged=found.converged and pilot.converged
    )


def finish(problem: Problem, solution: Solution, settings: Settings) -> Fit:
    """A solution with Z = φ is the last, or supplies the policy for φ*."""
    design, gamma = problem.design, problem.gamma
    if settings.phi_star != "linear" and gamma > 0 and not solution.weights.panels:
        solution = _with_phi_star(problem, solution, settings.phi_star)
    coefficients = design.in_reward_units(solution.beta, gamma)
    aliased = np.ones(coefficients.shape, bool)
    aliased.flat[problem.free] = False
    q = QFunction(design.basis, design.arms, coefficients, aliased, gamma, design.data.n_actions)
    return Fit(
        design.data, q.levelled(design.data) if design.data.n_stages else q, settings, solution
    )


def fit_basis(
    data: ClusteredDataset, basis: Basis, settings: Settings, grid: Grid | None = None
) -> Fit:
    problem = pose(data, basis, settings, grid)
    weights = first_weights(data, settings.correlation, settings.lasting != "none")
    solution = solve(problem, myopic(problem, weights))
    if settings.model_variance and not data.n_stages:
        solution = with_variance_model(problem, solution)
    return finish(problem, solution, settings)


def protected(fit: Fit, plan: Plan, basis: Basis, grid: Grid | None) -> Fit:
    """A fit under a plan against what lasts, with `fit` for a pilot. Its variance is constant."""
    data, gamma = fit.data, fit.q.gamma
    problem = pose(data, basis, fit.settings, grid)
    problem = replace(problem, design=Design.of(data, basis, panels=panels_of(data)))
    errors = fit.q.td_errors(data) / problem.design.reward_scale
    solution = myopic(problem, fit.solution.weights)
    # A plain pilot's slopes absorb some of what lasts, so its errors understate that: go twice.
    for tolerance in (1e-2, problem.tolerance)[bool(fit.solution.weights.panels) :]:
        weights = protect(plan, problem.design, fit.settings.correlation, errors, gamma)
        solution = replace(solution, weights=weights, converged=False)
        solution = settle(replace(problem, tolerance=tolerance), solution)
        errors = problem.design.td_errors(solution.beta, gamma)[0]
    return replace(finish(problem, solution, fit.settings), notes=fit.notes, plans=fit.plans)


def refit(fit: Fit, grid: Grid) -> Fit:
    """The same fit under another prior, with the σ that it found."""
    problem = replace(
        pose(fit.data, fit.q.basis, fit.settings, grid), persists=False, tolerance=1e-6
    )
    start = replace(fit.solution, weights=replace(fit.solution.weights, instruments=None))
    return finish(problem, solve(problem, start), fit.settings)
