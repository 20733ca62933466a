"""Uncertainty of a fitted Q-function's coefficients, and of their linear combinations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from agents import jackknife
from agents.design import Design
from agents.fitting import Fit
from clustered_mdp.checks import Array
from clustered_mdp.dataset import ClusteredDataset


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Two (P, P) covariances in the reward's units, and the number of units behind the first.

    `sampling` is the jackknife's. `shrinkage` is the expected square of the bias that the prior
    brings, which no resampling can see. It is None for an unpenalised fit.
    """

    sampling: Array
    shrinkage: Array | None
    count: int
    over: str

    def table(self, weights: Array, coefficients: Array, level: float) -> pd.DataFrame:
        """Estimates and intervals of the combinations in the (P, n) `weights`."""

        def variance(matrix: Array | None) -> Array | float:
            return (
                0.0 if matrix is None else np.maximum((matrix @ weights * weights).sum(axis=0), 0)
            )

        t = jackknife.critical_value(self.count, self.over, level)
        sampling, shrinkage = variance(self.sampling) + 0 * t, variance(self.shrinkage)
        # Only the sampling part was estimated from a few clusters, so only it needs Student's t.
        half = np.sqrt(t**2 * sampling + special.ndtri((1 + level) / 2) ** 2 * shrinkage)
        estimate, se = coefficients.reshape(-1) @ weights, np.sqrt(sampling + shrinkage)
        return pd.DataFrame(
            {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
        )


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A fit's equation near its root, on the coefficients that are `free`."""

    free: Array
    jacobian: Array
    weighted: Array
    slopes: Array
    errors: Array
    reward_scale: float
    size: int

    @staticmethod
    def of(fit: Fit, data: ClusteredDataset, gamma: float) -> "Linearisation":
        solution, design = fit.solution, Design.of(data, fit.q.basis, fit.q.arms)
        design = design if fit.sigma is None else design.divided_by(fit.sigma)
        errors, arms = design.td_errors(solution.beta, gamma)
        free = np.flatnonzero(~fit.aliased)
        instruments = design.current if fit.instruments is None else fit.instruments
        weighted = solution.correlation.solve(instruments[free], design.blocks)
        slopes = (design.current - gamma * design.next_features(arms))[free]
        jacobian = weighted @ slopes.T + (0 if solution.penalty is None else solution.penalty)
        size = fit.aliased.size
        return Linearisation(free, jacobian, weighted, slopes, errors, design.reward_scale, size)

    def shifts(self, index: Array) -> Array:
        """(n, P) changes of the coefficients, in the reward's units, with each unit left out."""
        moves = np.zeros((index.max() + 1, self.size))
        if len(moves) > 1:
            parts = self.jacobian, self.weighted, self.slopes, self.errors
            moves[:, self.free] = jackknife.shifts(*parts, index)
        return moves * self.reward_scale


def uncertainty(fit: Fit, data: ClusteredDataset, gamma: float, over: str) -> Uncertainty:
    index = jackknife.units(data, over)
    linear, shrinkage = Linearisation.of(fit, data, gamma), None
    if (penalty := fit.solution.penalty) is not None:
        # The bias is −J⁻¹Λβ, and under the prior β has covariance σ²Λ⁻¹.
        variance = linear.errors @ linear.errors / max(len(data) - fit.solution.n_params, 1)
        inverse = np.linalg.inv(linear.jacobian) * linear.reward_scale
        shrinkage = variance * inverse @ penalty @ inverse.T
    moves = linear.shifts(index)
    return Uncertainty(jackknife.covariance(moves), shrinkage, len(moves), over)
