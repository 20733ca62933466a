"""Shared noise: the part of each residual that the rest of its block has too.

Estimand: the block's random effect b, in a model y = f(s, a) + b + own noise.
Equation: its best linear unbiased predictor. Under an exchangeable correlation ρ, that is
    Mρ / (1 + (M − 1)ρ) times the mean residual of the block's M rows. Fitting f to y − b and
    predicting b, in turns, gives generalised least squares with any regression for f.
Assumptions: b has mean zero, whatever the states and the actions.
Source: Hajjem, Bellavance and Larocque (2014), on mixed-effects random forests.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from agents.estimating.correlation import Exchangeable, Nested, working_correlation
from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.blocks import Blocks

RandomEffects: TypeAlias = Exchangeable | Nested


class SharedNoise(NamedTuple):
    of_rows: FloatArray  # (N,)
    rho: float


def random_effects(correlation: Any) -> RandomEffects:
    """The working correlation of this name, if it is one that random effects give."""
    working = working_correlation(correlation, "anova")
    if not isinstance(working, Exchangeable | Nested):
        raise InputError(
            "Only GFQI takes a working correlation of your own. Pass 'exchangeable', 'nested' or "
            "'independence'."
        )
    return working


def shared_noise(residuals: FloatArray, blocks: Blocks, correlation: RandomEffects) -> SharedNoise:
    """The predicted random effects. No random effect gives a negative ρ, so then they are 0."""
    centred = residuals - residuals.mean()
    fitted = correlation.estimate(centred, blocks, 0)
    shared_part = fitted.rho_within if isinstance(fitted, Nested) else fitted.rho
    if shared_part <= 0:
        return SharedNoise(np.zeros(len(residuals)), fitted.rho)
    own_noise = (1 - shared_part) * fitted.solve(centred[None], blocks)[0]
    return SharedNoise(centred - own_noise, fitted.rho)


def shared_noise_from_others(
    residuals: FloatArray, blocks: Blocks, correlation: RandomEffects
) -> SharedNoise:
    """Each row's is predicted from the block's other rows, so it holds none of its own noise."""
    centred = residuals - residuals.mean()
    rho = correlation.estimate(centred, blocks, 0).rho
    if rho <= 0:
        return SharedNoise(np.zeros(len(residuals)), rho)
    weights = blocks.spread(Exchangeable(rho).shrinkage(blocks.sizes - 1))
    sums_of_others = blocks.spread(blocks.sums(centred)) - centred
    return SharedNoise(weights * sums_of_others, rho)
