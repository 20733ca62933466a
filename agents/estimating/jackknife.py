"""The leave-one-cluster-out jackknife for a linear estimating equation, without refitting.

MacKinnon, Nielsen and Webb (2023) find it more reliable than the sandwich where clusters are few
or unequal in size. Clusters are assumed to be independent of each other.
"""

from functools import lru_cache
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from agents.estimating.decisions import Decision
from agents.estimating.equation import HELD, Sums
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import FewClustersWarning, InputError, warn
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import shuffled_ranks

Over: TypeAlias = Literal["clusters", "blocks"]

MIN_UNITS = 4  # with fewer, Student's t is so wide that an interval says nothing
# Each unit costs one solve, so many units are pooled into groups. Up to CHEAP_SIZE coefficients
# there are MAX_GROUPS, and past it fewer, so that the cost stays the same.
MAX_GROUPS = 500
MIN_GROUPS = 20
CHEAP_SIZE = 320
# With many rows, a second pass over them costs most. So there are only as many groups as can be
# held at once, if that leaves enough for Student's t to be near the normal.
MANY_ROWS = 200_000
ENOUGH_GROUPS = 50
RIDGE = 1e-9  # on the Jacobian's diagonal, because one unit may hold all of an arm's rows
# Student's t holds its level while the effective number of units is this share of their number.
BALANCED = 0.7
# The simulation for unbalanced units takes at most this many normal numbers, and this many draws.
MAX_NORMALS = 4_000_000
MAX_DRAWS = 50_000


def units(data: ClusteredDataset, over: str, n_coefficients: int) -> IntArray:
    """(N,) what is left out at a time."""
    if over not in get_args(Over):
        raise unknown("jackknife unit", over, get_args(Over))
    index = data.cluster_index if over == "clusters" else data.blocks.index
    affordable = MAX_GROUPS * (CHEAP_SIZE / n_coefficients) ** 3
    if len(data) >= MANY_ROWS:
        affordable = min(affordable, max(HELD / (3 * n_coefficients**2), ENOUGH_GROUPS))
    n_groups = int(np.clip(affordable, MIN_GROUPS, MAX_GROUPS))
    if index.max() < n_groups:
        return index
    return shuffled_ranks(data, index) % n_groups


def shifts(whole: Sums, own: Sums, beta: FloatArray, gamma: float) -> FloatArray:
    """(n, P): how the root β of `whole` moves as each unit's `own` sums are taken out.

    The weights, the penalty and the policy are held fixed.
    """
    jacobian = whole.jacobian(gamma)
    jacobian += np.diag(RIDGE * np.abs(jacobian.diagonal()))
    own_jacobians = own.jacobian(gamma)
    own_scores = own.reward - own_jacobians @ beta
    return -np.linalg.solve(jacobian - own_jacobians, own_scores[..., None])[..., 0]


def covariance_root(shifts: FloatArray) -> FloatArray:
    """A matrix R of as few rows as possible, such that RᵀR is the jackknife's covariance."""
    n_units, n_coefficients = shifts.shape
    root = (shifts - shifts.mean(axis=0)) * np.sqrt((n_units - 1) / n_units)
    if n_units <= n_coefficients:
        return root
    return np.linalg.qr(root)[1]


def standard_errors(shifts: FloatArray) -> FloatArray:
    """Of estimates that move by `shifts` as each unit, on the first axis, is left out."""
    return np.sqrt((len(shifts) - 1) * shifts.var(axis=0))


def interval(estimate: float, se: float, t: float) -> dict[str, float]:
    """A row of a table, for a critical value that is NaN where there can be no interval."""
    if np.isnan(t):
        se = np.nan
    return {"estimate": estimate, "se": se, "lower": estimate - t * se, "upper": estimate + t * se}


def too_few(n_units: int, over: str) -> str | None:
    """Why there can be no interval, if the units are too few."""
    if n_units >= MIN_UNITS:
        return None
    verb = "is" if n_units == 1 else "are"
    reason = f"Too few {over} for an interval: there {verb} {n_units}, and it takes {MIN_UNITS}."
    if over == "clusters":
        reason += " If shared noise does not persist over time, use over='blocks' (--over blocks)."
    return reason


def critical_value(sizes: IntArray, over: str, level: float) -> float:
    """Student's t for n units of these sizes. NaN, with a warning, if n is too small.

    It has n − 1 degrees of freedom, and is raised where a few units hold most of the data.
    """
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    if reason := too_few(len(sizes), over):
        warn(reason, FewClustersWarning)
        return np.nan
    student = float(special.stdtrit(len(sizes) - 1, (1 + level) / 2))
    if _effective_count(sizes) > BALANCED * len(sizes):
        return student
    return max(student, _simulated_critical_value(tuple(sorted(sizes)), level))


def decisions(data: ClusteredDataset, units: IntArray, over: str) -> list[Decision]:
    """On these (N,) units, and on their critical value."""
    sizes = np.bincount(units)
    count = data.n_clusters if over == "clusters" else len(data.blocks.sizes)
    choice = f"each of {count:,} {over}"
    evidence = "They are taken to be independent."
    if len(sizes) < count:
        choice = f"each of {len(sizes)} groups of {over}"
        evidence = f"One solve for each of the {count:,} would take too long."
    found = [Decision("What does the jackknife leave out?", choice, evidence, f'over="{over}"')]
    effective = _effective_count(sizes)
    if effective <= BALANCED * len(sizes):
        evidence = f"The units are so unequal in size that they count as {effective:.1f}."
        found.append(Decision("Which critical value?", "simulated, or t if larger", evidence))
    return found


def _effective_count(sizes: IntArray) -> float:
    return float(sizes.sum() ** 2 / (sizes @ sizes))


@lru_cache(maxsize=8)
def _simulated_critical_value(unit_sizes: tuple[int, ...], level: float) -> float:
    """For a mean of independent normal rows, in units of these sizes."""
    sizes = np.array(unit_sizes)
    n_draws = min(MAX_NORMALS // len(sizes), MAX_DRAWS)
    sums = np.random.default_rng(0).standard_normal((n_draws, len(sizes))) * np.sqrt(sizes)
    means = sums.sum(axis=1) / sizes.sum()
    left_out_means = (sums.sum(axis=1, keepdims=True) - sums) / (sizes.sum() - sizes)
    t_statistics = means / standard_errors(left_out_means.T)
    return float(np.quantile(np.abs(t_statistics), level))
