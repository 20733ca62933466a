"""The prior of `degree="auto"`: smooth Q-functions are likelier, and the data say by how much.

Q splits into a level, the mean over actions, and contrasts between them. Coefficients of order k
are Gaussian with standard deviation scale · decay^(k−1), in units of the reward's, shared out
among the terms of that order. The two scales and the decay are averaged by marginal likelihood.
Where an order has several terms, its variance then moves to those that the data support.
In a study that ends, a fourth factor says how much of a coefficient varies with the stage.
"""

from copy import copy
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from clustered_mdp.common.arrays import Array


class Grid(NamedTuple):
    level_scales: tuple[float, ...]
    contrast_scales: tuple[float, ...]
    decays: tuple[float, ...]
    densities: tuple[float, ...]  # the share of an order's terms that matter
    used_decays: tuple[float, ...] = ()  # if given, each takes over the weight of one in `decays`
    variations: tuple[float, ...] = (0.01, 0.2, 1)  # how far a study's stages differ


ADAPTIVE = Grid(
    (0.03, 0.15, 0.7, 3), (0.01, 0.03, 0.1, 0.3, 1), (0.1, 0.25, 0.6), (1, 0.4, 0.15, 0.05)
)
# For intervals. It leaves low orders all but free, and is always rougher than the data suggest, so
# that shrinkage brings next to no bias.
WIDE = Grid((3,), (1,), (0.2, 0.45, 0.8), (1,), (0.3, 0.88, 0.92), (1,))
FLAT = 1e4  # the level's intercept is left free


def _spread(order: Array, rough: Array, variation: float) -> Array:
    """How a term's deviation is shared out over the stages' functions. At 1, all are alike."""
    weights = np.where(rough > 0, np.maximum(rough, 1.0) ** (0 if variation == 1 else -2), 0)
    totals = np.bincount(order, weights)[order] / np.bincount(order, rough == 0)[order]
    variation_of = np.where(totals > 0, totals / (totals + 1) if variation == 1 else variation, 0)
    shares = np.where(rough == 0, 1 - variation_of, variation_of * weights / np.maximum(totals, 1))
    return np.sqrt(np.where(rough < 0, max(variation, 0.1) / 2, shares))


@lru_cache(maxsize=16)
def _precisions(
    grid: Grid, orders: tuple[int, ...], roughness: tuple[int, ...], n_actions: int, n_arms: int
) -> tuple[Array, Array]:
    """The rotation from arms to level and contrasts, and (G, P) prior precisions after it."""
    order, rough = np.array(orders), np.array(roughness)
    shares = np.sqrt(np.bincount(order, rough == 0)[order])
    sds = []
    for level_scale, contrast_scale, decay, variation in product(
        grid.level_scales,
        grid.contrast_scales,
        grid.decays,
        grid.variations if rough.any() else [0],
    ):
        shape = np.maximum(decay ** np.maximum(order - 1, 0), 1e-7) / shares
        level = level_scale * shape * _spread(order, rough, max(variation, 0.2))
        level[order == 0] = np.where(rough[order == 0], FLAT**0.5, FLAT)
        shape *= _spread(order, rough, variation)
        contrasts = [np.sqrt(2) * contrast_scale * shape] * (n_actions - 1)
        unavailable = [level] * (n_arms - n_actions)  # its arm is a level of its own
        sds.append(np.concatenate([np.sqrt(n_actions) * level, *contrasts, *unavailable]))
    arms = linalg.block_diag(linalg.helmert(n_actions, full=True), np.eye(n_arms - n_actions))
    return np.kron(arms, np.eye(len(order))), np.array(sds) ** -2.0


def _log_evidence(gram: Array, pull: Array, precisions: Array) -> Array:
    """½ (uᵀ(G + Λ)⁻¹u − log|G + Λ| + log|Λ|). Bordering by u gets both from one factorisation."""
    size = len(pull)
    bordered = np.empty((len(precisions), size + 1, size + 1))
    bordered[:, :size, :size] = gram
    bordered[:, size, :size] = bordered[:, :size, size] = pull
    np.einsum("gii->gi", bordered)[:, :size] += precisions
    bordered[:, size, size] = 1e300
    factor = np.linalg.cholesky(bordered)
    roots = np.einsum("gii->gi", factor)[:, :size]
    return (factor[:, size, :size] ** 2 + np.log(precisions / roots**2)).sum(axis=1) / 2


def _spike_and_slab(prior: Array, posterior: Array, means: Array, densities: Array) -> Array:
    """Factors for the prior variances of n terms, of which only some share may matter.

    `prior` and `posterior` are (n,) variances, and `means` is (contrasts, n). The factors make a
    Gaussian shrink each term as much as the mixture of a spike and a slab does. Each of the
    `densities` has prior weight in proportion to itself.
    """
    information = np.maximum(1 / posterior - 1 / prior, 0)  # from the data alone
    share, slab = densities[:, None], prior / densities[:, None]
    kept = slab / (1 + information * slab)
    log_ratio = (
        kept * ((means / posterior) ** 2).sum(axis=0) + len(means) * np.log(kept / slab)
    ) / 2
    evidence = np.logaddexp(np.log(share) + log_ratio, np.log(1 - share + 1e-300))
    inclusion = np.exp(np.log(share) + log_ratio - evidence)
    kept = special.softmax(evidence.sum(axis=1) + np.log(densities)) @ (inclusion * kept)
    return np.maximum(kept / np.maximum(1 - information * kept, 1e-12) / prior, 0.01)


class Prior:
    def __init__(
        self, grid: Grid, orders: Array, n_actions: int, n_arms: int, roughness: Array | None = None
    ) -> None:
        rough = 0 * orders if roughness is None else roughness
        shape = tuple(orders), tuple(rough), n_actions, n_arms
        self._rotation, self._precisions = _precisions(grid, *shape)
        used = grid._replace(decays=grid.used_decays or grid.decays)
        self._used = _precisions(used, *shape)[1]
        self._densities = np.array(grid.densities)
        places = np.arange(n_arms * len(orders)).reshape(n_arms, -1)
        self._groups = [  # the positions of one order's terms, in the level or in the contrasts
            part[:, (orders == order) & (rough == 0)]
            for part in (places[:1], places[1:n_actions])
            for order in np.flatnonzero(np.bincount(orders, rough == 0) > 1)
            if len(part) and len(grid.densities) > 1
        ]

    def _weigh(self, information: Array, score: Array, variance: float) -> tuple[Array, ...]:
        """The Gram matrix and the score in level and contrasts, and the grid's log evidence."""
        rotation, size = self._rotation, len(score)
        gram, pull = rotation @ information @ rotation.T / variance, rotation @ score / variance
        gram.flat[:: size + 1] *= 1 + 1e-11  # rounding must not make a singular matrix indefinite
        batches = np.array_split(self._precisions, min(len(self._precisions), 1 + size**2 // 10**4))
        return gram, pull, np.concatenate([_log_evidence(gram, pull, batch) for batch in batches])

    def narrowed(self, information: Array, score: Array, variance: float) -> "Prior":
        """For much the same data: without the grid's points that these all but rule out."""
        evidence, narrow = self._weigh(information, score, variance)[2], copy(self)
        kept = evidence > evidence.max() - 20
        narrow._precisions, narrow._used = self._precisions[kept], self._used[kept]
        return narrow

    def penalty(self, information: Array, score: Array, variance: float) -> Array:
        """Λ such that (information + Λ)⁻¹ score is the posterior mean, averaged over the grid.

        `information` is Σ φᵀC⁻¹φ and `score` is Σ φᵀC⁻¹y, for targets y of the given variance.
        """
        rotation, (gram, pull, evidence) = self._rotation, self._weigh(information, score, variance)
        # Negligible weights go to zero, continuously, which saves inverting their matrices.
        weights = np.maximum(np.exp(evidence - evidence.max()) - 1e-3, 0)
        weights, precisions = weights[weights > 0] / weights.sum(), self._used[weights > 0]
        if self._groups:
            precisions = precisions / self._relevance(gram, pull, weights @ (1 / precisions))
        if len(weights) == 1:
            return variance * (rotation.T * precisions[0]) @ rotation
        covariance = sum(
            w * np.linalg.inv(gram + np.diag(p)) for w, p in zip(weights, precisions, strict=True)
        )
        return variance * rotation.T @ (np.linalg.inv(covariance) - gram) @ rotation

    def _relevance(self, gram: Array, pull: Array, prior: Array) -> Array:
        covariance, factors = np.linalg.inv(gram + np.diag(1 / prior)), np.ones(len(pull))
        means, posterior = covariance @ pull, covariance.diagonal()
        for group in self._groups:
            densities = self._densities[self._densities * group.shape[1] > 0.75]
            factors[group] = _spike_and_slab(
                prior[group[0]], posterior[group].mean(axis=0), means[group], densities
            )
        return factors
