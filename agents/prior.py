"""The prior of `degree="auto"`: smooth Q-functions are likelier, and the data say by how much.

Q splits into a level, the mean over actions, and contrasts between them. Coefficients of order k
are Gaussian with standard deviation scale · decay^(k−1), in units of the reward's, shared out
among the terms of that order. The two scales and the decay are averaged by marginal likelihood.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from clustered_mdp.checks import Array


class Grid(NamedTuple):
    level_scales: tuple[float, ...]
    contrast_scales: tuple[float, ...]
    decays: tuple[float, ...]


ADAPTIVE = Grid((0.03, 0.15, 0.7, 3.0), (0.01, 0.03, 0.1, 0.3, 1.0), (0.1, 0.25, 0.6))
# For intervals. It leaves low orders all but free, so that shrinkage brings next to no bias.
WIDE = Grid((3.0,), (1.0,), (0.2, 0.45, 0.8))
FLAT = 1e4  # the level's intercept is left free


@lru_cache(maxsize=16)
def _precisions(
    grid: Grid, orders: tuple[int, ...], n_actions: int, n_arms: int
) -> tuple[Array, Array]:
    """The rotation from arms to level and contrasts, and (G, P) prior precisions after it."""
    order = np.array(orders)
    shares = np.sqrt(np.bincount(order)[order])
    sds = []
    for level_scale, contrast_scale, decay in product(*grid):
        shape = decay ** np.maximum(order - 1, 0) / shares
        level = np.where(order == 0, FLAT, level_scale * shape)
        contrasts = [np.sqrt(2) * contrast_scale * shape] * (n_actions - 1)
        unavailable = [level] * (n_arms - n_actions)  # its arm is a level of its own
        sds.append(np.concatenate([np.sqrt(n_actions) * level, *contrasts, *unavailable]))
    arms = linalg.block_diag(linalg.helmert(n_actions, full=True), np.eye(n_arms - n_actions))
    return np.kron(arms, np.eye(len(order))), np.unique(np.array(sds) ** -2.0, axis=0)


class Prior:
    def __init__(self, grid: Grid, orders: Array, n_actions: int, n_arms: int) -> None:
        self._rotation, self._precisions = _precisions(grid, tuple(orders), n_actions, n_arms)

    def penalty(self, information: Array, score: Array, variance: float) -> Array:
        """Λ such that (information + Λ)⁻¹ score is the posterior mean, averaged over the grid.

        `information` is Σ φᵀC⁻¹φ and `score` is Σ φᵀC⁻¹y, for targets y of the given variance.
        """
        rotation, size = self._rotation, len(score)
        gram, pull = rotation @ information @ rotation.T / variance, rotation @ score / variance
        gram.flat[:: size + 1] *= 1 + 1e-11  # rounding must not make a singular matrix indefinite
        batches = np.array_split(self._precisions, min(len(self._precisions), 1 + size**2 // 10**5))
        evidence = np.concatenate([_log_evidence(gram, pull, batch) for batch in batches])
        weights = np.exp(evidence - evidence.max())
        covariance = sum(
            np.tensordot(w[w > 0], np.linalg.inv(_posterior_precision(gram, batch[w > 0])), 1)
            for batch, w in zip(
                batches, np.array_split(_pruned(weights), len(batches)), strict=True
            )
        )
        return variance * rotation.T @ (np.linalg.inv(covariance) - gram) @ rotation


def _pruned(weights: Array) -> Array:
    """Negligible weights go to zero, continuously, which saves inverting their matrices."""
    kept = np.maximum(weights - 1e-3, 0)
    return kept / kept.sum()


def _posterior_precision(gram: Array, precisions: Array) -> Array:
    return gram + precisions[:, :, None] * np.eye(len(gram))


def _log_evidence(gram: Array, pull: Array, precisions: Array) -> Array:
    """½ (uᵀ(G + Λ)⁻¹u − log|G + Λ| + log|Λ|). Bordering by u gets both from one factorisation."""
    size = len(pull)
    bordered = np.empty((len(precisions), size + 1, size + 1))
    bordered[:, :size, :size] = _posterior_precision(gram, precisions)
    bordered[:, size, :size] = bordered[:, :size, size] = pull
    bordered[:, size, size] = 1e300
    factor = np.linalg.cholesky(bordered)
    log_determinant = 2 * np.log(np.einsum("gii->gi", factor)[:, :size]).sum(axis=1)
    return (
        (factor[:, size, :size] ** 2).sum(axis=1) - log_determinant + np.log(precisions).sum(axis=1)
    ) / 2
