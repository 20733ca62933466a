"""A regression on clustered rows: the one equation with no future, so that γ = 0.

It is a generalised estimating equation (Liang and Zeger, 1986), with a working correlation within
blocks. The standard errors are Mancl and DeRouen's (2001), which leave one unit out at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents.estimating import jackknife
from agents.estimating.basis import graded_basis
from agents.estimating.correlation import INDEPENDENCE, WorkingCorrelation
from agents.estimating.design import Chunk, Design
from agents.estimating.equation import ByUnit, Products, Sums, total
from agents.estimating.linalg import independent_features
from agents.estimating.products import Columns
from agents.estimating.weights import Weights
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.data.dataset import ClusteredDataset


@dataclass(frozen=True, eq=False)
class Regression:
    """A regressor that earlier ones span has NaN for its coefficient."""

    coefficients: FloatArray  # (k,)
    shifts: FloatArray  # (units, k): how they move with each unit left out
    sizes: IntArray  # the rows of each unit
    residuals: FloatArray  # (N,)

    @property
    def standard_errors(self) -> FloatArray:
        return np.linalg.norm(self.shifts, axis=0)


def linear_design(data: ClusteredDataset, units: IntArray) -> Design:
    """A design whose features are a constant and the standardised states."""
    return Design.of(data, graded_basis(data.states, 0, 1), units)


def regress(
    design: Design,
    outcome: FloatArray,
    regressors: Callable[[Chunk], FloatArray],
    units: IntArray,
    correlation: WorkingCorrelation = INDEPENDENCE,
    row_weights: FloatArray | None = None,
) -> Regression:
    """`regressors` gives a chunk's (k, n). ρ comes from the residuals of a first fit without it."""

    def terms(weights: Weights, chunk: Chunk) -> tuple[FloatArray, dict[str, Columns]]:
        x = regressors(chunk)
        z = x if row_weights is None else x * row_weights[chunk.rows]
        return weights.solve(z, chunk), {"x": x, "y": outcome[chunk.rows]}

    def equation(sums: Products) -> Sums:
        return Sums(sums["x"], sums["x"], sums["y"]).only(free)

    def residuals_of(beta: FloatArray) -> FloatArray:
        residuals = outcome.astype(float)
        for chunk in design.chunks():
            residuals[chunk.rows] -= beta @ regressors(chunk)[free]
        return residuals

    unweighted = total(design, lambda chunk: terms(Weights(INDEPENDENCE), chunk))
    free = independent_features(unweighted["x"])
    residuals = residuals_of(equation(unweighted).root(0))
    weights = Weights(correlation).estimated(residuals, design, len(free))

    sums = ByUnit(design, lambda chunk: terms(weights, chunk), units)
    whole = equation(sums.total)
    root = whole.root(0)
    coefficients = np.full(len(unweighted["y"]), np.nan)
    coefficients[free] = root
    shifts = np.full((sums.count, len(coefficients)), np.nan)
    if sums.count > 1:
        shifts[:, free] = np.vstack(
            [jackknife.shifts(whole, equation(own), root, 0) for own in sums]
        )
    return Regression(coefficients, shifts, np.bincount(units), residuals)
