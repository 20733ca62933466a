"""The sums in the estimating equation Σ Zᵀ C⁻¹ (R + γ φ′β − φβ) = 0, for a greedy policy."""

from typing import NamedTuple

import numpy as np

from agents.correlation import INDEPENDENCE, Exchangeable, WorkingCorrelation
from agents.design import Design, by_arm, one_hot
from clustered_mdp.checks import Array

CHUNK = 2**14  # rows at a time, so that temporaries stay in the processor's cache


class Sums(NamedTuple):
    """The equation is reward + γ following β − current β = 0."""

    current: Array  # (P, P): Σ Zᵀ C⁻¹ φ
    following: Array  # (P, P): Σ Zᵀ C⁻¹ φ′
    reward: Array  # (P,): Σ Zᵀ C⁻¹ R


class DirectEquation:
    """For any working correlation: apply C⁻¹ to the instruments, and multiply."""

    def __init__(self, design: Design, instruments: Array) -> None:
        self.design, self.instruments = design, instruments

    def sums(self, correlation: WorkingCorrelation, arms: Array) -> Sums:
        design = self.design
        weighted = np.asarray(correlation.solve(self.instruments, design.blocks))
        if weighted.shape != self.instruments.shape or not np.isfinite(weighted).all():
            raise ValueError("A correlation's solve must return finite numbers in the shape of x.")
        following = design.next_features(arms)
        return Sums(weighted @ design.current.T, weighted @ following.T, weighted @ design.rewards)


class ExchangeableEquation:
    """The same sums from sufficient statistics: ZᵀC⁻¹X = (ZᵀX − Σ w (ΣZ)(ΣX)ᵀ) / (1 − ρ).

    X stacks φ, φ′ and R. A new ρ costs a pass over the blocks, and a new policy a pass over the
    rows whose greedy arm changed.
    """

    def __init__(self, design: Design, instruments: Array, by_block: bool) -> None:
        self.design, self.instruments, self.by_block = design, instruments, by_block
        self.size = size = len(instruments)
        self.arms = np.full(len(design.rewards), -1, np.int8)
        plain = instruments is design.current
        self.products = np.zeros((size, 2 * size + 1))
        self.products[:, :size] = design.gram if plain else instruments @ design.current.T
        self.products[:, -1] = instruments @ design.rewards
        if by_block:
            blocks = design.blocks
            self.totals = np.zeros((2 * size + 1, len(blocks.sizes)))
            self.totals[:size], self.totals[-1] = map(blocks.sums, (design.current, design.rewards))
            self.instrument_totals = self.totals[:size] if plain else blocks.sums(instruments)

    def _follow(self, arms: Array) -> None:
        design, count = self.design, len(self.design.arms)
        changed = np.flatnonzero(arms != self.arms)
        everything = len(changed) == len(arms)
        for start in range(0, len(changed), CHUNK):
            rows = slice(start, start + CHUNK) if everything else changed[start : start + CHUNK]
            moves = one_hot(arms[rows], count).astype(float) - one_hot(self.arms[rows], count)
            change = by_arm(design.following[:, rows], moves)
            self.products[:, self.size : -1] += self.instruments[:, rows] @ change.T
            if self.by_block:
                index = design.blocks.index[rows]
                for total, row in zip(self.totals[self.size : -1], change, strict=True):
                    np.add.at(total, index, row)
        self.arms = arms

    def sums(self, correlation: WorkingCorrelation, arms: Array) -> Sums:
        assert isinstance(correlation, Exchangeable)
        self._follow(arms)
        total = self.products
        if self.by_block:
            weights = correlation.shrinkage(self.design.blocks.sizes)
            total = (total - (self.instrument_totals * weights) @ self.totals.T) / (
                1 - correlation.rho
            )
        return Sums(total[:, : self.size], total[:, self.size : -1], total[:, -1])


def equation(
    design: Design, instruments: Array, correlation: WorkingCorrelation
) -> DirectEquation | ExchangeableEquation:
    if type(correlation) is not Exchangeable:
        return DirectEquation(design, instruments)
    correlated = correlation != INDEPENDENCE and design.blocks.pairs > 0
    return ExchangeableEquation(design, instruments, by_block=correlated)
