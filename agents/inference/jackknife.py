"""The leave-one-cluster-out jackknife for a linear estimating equation, without refitting."""

import warnings
from functools import lru_cache

import numpy as np
from scipy import special

from agents.linear.equation import Sums
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import shuffled_ranks

FEWEST_UNITS, MOST_UNITS = 4, 500
OVER = ("clusters", "blocks")


def units(data: ClusteredDataset, over: str, size: int) -> Array:
    """(N,) what is left out at a time. Many are pooled: each costs a solve of this `size`."""
    if over not in OVER:
        raise unknown("jackknife unit", over, OVER)
    index = data.cluster_index if over == "clusters" else data.blocks.index
    most = int(np.clip(MOST_UNITS * (320 / size) ** 3, 20, MOST_UNITS))
    return index if index.max() < most else shuffled_ranks(data, index) % most


def shifts(whole: Sums, own: Sums, beta: Array, gamma: float) -> Array:
    """(n, P): how the root β of `whole` moves as each unit's `own` sums are taken out.

    The weights, the penalty and the policy are held fixed.
    """
    jacobian, slopes = whole.jacobian(gamma), own.jacobian(gamma)
    jacobian += np.diag(1e-9 * np.abs(jacobian.diagonal()))  # a unit may hold all of an arm's rows
    scores = own.reward - slopes @ beta
    return -np.linalg.solve(jacobian - slopes, scores[..., None])[..., 0]


def covariance_root(moves: Array) -> Array:
    """A matrix R of as few rows as possible, such that RᵀR is the jackknife's covariance."""
    root = (moves - moves.mean(axis=0)) * np.sqrt((len(moves) - 1) / len(moves))
    return root if len(root) <= root.shape[1] else np.linalg.qr(root)[1]


def too_few(count: int, over: str) -> str | None:
    if count >= FEWEST_UNITS:
        return None
    remedy = " If shared noise does not persist over time, use over='blocks' (--over blocks)."
    return (
        f"Too few {over} for an interval: there {'is' if count == 1 else 'are'} {count}, and it "
        f"takes {FEWEST_UNITS}.{remedy if over == 'clusters' else ''}"
    )


@lru_cache(maxsize=8)
def _simulated(sizes: tuple[int, ...], level: float) -> float:
    """The critical value for a mean of independent normal rows, in units of these sizes."""
    rows, draws = np.array(sizes), min(4_000_000 // len(sizes), 50_000)
    sums = np.random.default_rng(0).standard_normal((draws, len(rows))) * np.sqrt(rows)
    left_out = (sums.sum(axis=1, keepdims=True) - sums) / (rows.sum() - rows)
    se = np.sqrt((len(rows) - 1) * left_out.var(axis=1))
    return float(np.quantile(np.abs(sums.sum(axis=1) / rows.sum()) / se, level))


def critical_value(sizes: Array, over: str, level: float) -> float:
    """Student's t for n units of these sizes. NaN, with a warning, if n is too small.

    It has n − 1 degrees of freedom, and is raised where a few units hold most of the data.
    """
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    if problem := too_few(len(sizes), over):
        warnings.warn(problem, stacklevel=4)
        return np.nan
    usual = float(special.stdtrit(len(sizes) - 1, (1 + level) / 2))
    if sizes.sum() ** 2 / (sizes @ sizes) > 0.7 * len(sizes):
        return usual
    return max(usual, _simulated(tuple(sorted(sizes)), level))
