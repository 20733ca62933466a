"""Working correlations: how the TD errors of one block are taken to move together."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.blocks import Blocks

HIGHEST = 1 - 1e-7  # keeps C invertible where subjects have no noise of their own


@runtime_checkable
class WorkingCorrelation(Protocol):
    """Implement these two methods to give GFQI a correlation of your own.

    `blocks.index` gives each row's block and `blocks.subjects` its subject. `blocks.sums(x)` adds
    up each block, and `blocks.spread(v)` hands a block's value to its rows. If the estimate has an
    attribute `rho`, the agent shows it as `rho_`.
    """

    def estimate(self, errors: Array, blocks: Blocks, n_params: float) -> Self:
        """A copy fitted to the (N,) standardised TD errors of a model with `n_params`."""

    def solve(self, x: Array, blocks: Blocks) -> Array:
        """C⁻¹ applied to each row of x, which is (k, N) and must not be changed."""


def _share(shared: float, own: float) -> float:
    return shared / (shared + own) if shared + own > 1e-24 else 0.0


def _by_moments(errors: Array, blocks: Blocks, n_params: float) -> float:
    """The mean product within blocks over the mean square, as in Liang and Zeger's GEE."""
    squares, sums = errors @ errors, blocks.sums(errors)
    if squares < 1e-24 * len(errors) or min(blocks.pairs, len(errors)) <= n_params:
        return 0.0
    covariance = (sums @ sums - squares) / 2 / (blocks.pairs - n_params)
    rho = covariance / (squares / (len(errors) - n_params))
    if rho > 0.9:  # with unequal blocks it can pass 1, though subjects plainly differ
        rho = min(rho, 1 - (1 - max(_share(*blocks.variance_components(errors)), 0)) / 10)
    return float(rho)


@dataclass(frozen=True)
class Exchangeable:
    """One correlation ρ between any two subjects of a block.

    Args:
        rho: with `method="fixed"`, the value to use.
        method: "moments" is GEE's estimator. "anova" compares the variance within and between
            blocks, which is steadier where ρ is high and blocks are unequal.
    """

    rho: float = 0.0
    method: str = "moments"

    def __post_init__(self) -> None:
        if self.method not in (methods := ("moments", "anova", "fixed")):
            raise unknown("method", self.method, methods)

    def estimate(self, errors: Array, blocks: Blocks, n_params: float) -> Self:
        lowest = -1 / max(blocks.largest - 1, 1)  # C is positive definite between this and 1
        if self.method == "fixed":
            if not lowest < self.rho < 1:
                raise InputError(f"For these blocks rho must be above {lowest:.3g} and below 1.")
            return self
        if self.method == "moments":
            rho = _by_moments(errors, blocks, n_params)
        else:
            rho = _share(*blocks.variance_components(errors, n_params))
        # Near the lower end the largest blocks would take all the weight from the others.
        margin = 0.99 if blocks.largest * len(blocks.sizes) == len(errors) else 0.8
        return type(self)(min(max(rho, margin * lowest), HIGHEST), self.method)

    def shrinkage(self, sizes: Array) -> Array:
        """w in C⁻¹x = (x − w Σx) / (1 − ρ), for each block."""
        return self.rho / (1 + (sizes - 1) * self.rho)

    def solve(self, x: Array, blocks: Blocks) -> Array:
        if self.rho == 0:
            return x
        solved = blocks.spread(-self.shrinkage(blocks.sizes) * blocks.sums(x))
        solved += x
        solved *= 1 / (1 - self.rho)
        return solved


INDEPENDENCE = Exchangeable(0.0, "fixed")


@dataclass(frozen=True)
class Nested:
    """Subclusters in clusters, such as classrooms in schools. The data need `subclusters`.

    Subjects of one block correlate by `rho`, and by `rho_within` if they also share a subcluster.
    """

    rho: float = 0.0
    rho_within: float = 0.0

    def estimate(self, errors: Array, blocks: Blocks, n_params: float) -> Self:
        inner, outer = self._levels(blocks)
        both, own = inner.variance_components(errors, n_params)
        total = max(both, 0) + own
        # Pairs from different subclusters of a block share the cluster's effect alone.
        sums = inner.sums(errors)
        products = (np.sum(outer.sums(sums) ** 2) - sums @ sums) / 2
        pairs = blocks.pairs - inner.pairs
        cluster = max(products / pairs, 0) if pairs else 0.0
        within = min(_share(max(both, 0), own), HIGHEST) if inner.pairs else 0.0
        rho = min(_share(cluster, total - cluster), within if inner.pairs else 0.999)
        return replace(self, rho=float(rho), rho_within=float(max(within, rho)))

    def solve(self, x: Array, blocks: Blocks) -> Array:
        """C = D + ρ11ᵀ, where D is exchangeable in each subcluster: Sherman–Morrison, twice."""
        inner, _ = self._levels(blocks)
        own, extra = 1 - self.rho_within, self.rho_within - self.rho
        row_sums = own + extra * inner.sizes  # D1, by subcluster
        solved = (x - inner.spread(extra * inner.sums(x) / row_sums)) / own  # D⁻¹x
        ones = inner.spread(1 / row_sums)  # D⁻¹1
        pull = self.rho * blocks.sums(solved) / (1 + self.rho * blocks.sums(ones))
        return solved - ones * blocks.spread(pull)

    @staticmethod
    def _levels(blocks: Blocks) -> tuple[Blocks, Blocks]:
        """The partition of rows into subclusters, and of those into blocks."""
        if (inner := blocks.subgroups) is None:
            raise InputError(
                "The nested correlation needs groups inside clusters. Name their column with "
                "subcluster= (--subcluster), or pass subclusters= to from_transitions."
            )
        parents = np.empty(len(inner.sizes), np.int64)
        parents[inner.index] = blocks.index
        return inner, Blocks(parents)


def working_correlation(choice: Any, method: str) -> WorkingCorrelation:
    """The object for an agent's `correlation`. `method` estimates an exchangeable one."""
    named: dict[str, WorkingCorrelation] = {
        "exchangeable": Exchangeable(method=method),
        "independence": INDEPENDENCE,
        "nested": Nested(),
    }
    if isinstance(choice, WorkingCorrelation) and not isinstance(choice, type):
        return choice
    if not isinstance(choice, str) or choice not in named:
        raise unknown("correlation", choice, [*named, "an object with estimate and solve"])
    return named[choice]
