"""Widening an interval for carry-over or spill-over that is suspected, but not allowed for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.inference.values.choices import Choices
from agents.inference.values.credited import Replay
from agents.nuisance.interference.exposures import CARRY_OVER, SPILL_OVER, Kind
from agents.nuisance.specification import Options, Specification
from clustered_mdp.common.arrays import BoolArray, FloatArray

# A test that just fails to find an effect has not shown that there is none. So where an effect
# would move a gain by this many of its standard errors, the interval is widened to allow for it.
# The bar is lowest for spill-over at the same step, which is the hardest of the likely ones to see.
SUSPECTED: dict[Kind, float] = {
    "dose": 1.8,
    "dose by action": 1.8,
    "time by action": 1.8,
    "mates": 1.5,
    "earlier mates": 2.0,
}
# How large an effect is plausible, in standard deviations of the reward at full exposure. It keeps
# data that say next to nothing from widening an interval without end.
PLAUSIBLE = 0.5


class Margins(NamedTuple):
    """How much further an interval goes on each side."""

    below: float = 0.0
    above: float = 0.0

    def signed(self, sign: int) -> "Margins":
        return self if sign > 0 else Margins(self.above, self.below)

    def widen(self, interval: dict[str, float]) -> dict[str, float]:
        return interval | {
            "lower": interval["lower"] - self.below,
            "upper": interval["upper"] + self.above,
        }


@dataclass(frozen=True, eq=False)
class Suspicions:
    """`masks` has the coefficients of each mechanism that was tested, but is left out of values."""

    replay: Replay
    masks: dict[Kind, BoolArray]

    @staticmethod
    def of(replay: Replay, specification: Specification, options: Options) -> "Suspicions":
        tests = replay.tests
        kinds: list[Kind] = []
        if options.carryover == "auto":
            kinds += [*CARRY_OVER, "time by action"]
        if options.spillover == "auto" and not tests.actions_cluster:
            kinds += SPILL_OVER
        masks = {kind: tests.mask_of_kind(kind) for kind in kinds}
        if specification.credit:
            masks = {kind: mask & ~specification.credit.mask for kind, mask in masks.items()}
        return Suspicions(replay, {kind: mask for kind, mask in masks.items() if mask.any()})

    def margins(self, policy: Choices, other: Choices | None) -> Margins:
        """For the gain over another policy or, given None, over the behaviour."""
        if not self.masks:
            return Margins()
        changes = self.replay.totals_under(policy) - self.replay.totals_under(other)
        shifts = [self._shift(kind, changes) for kind in self.masks]
        return Margins(-sum(min(x, 0) for x in shifts), sum(max(x, 0) for x in shifts))

    def _shift(self, kind: Kind, changes: FloatArray) -> float:
        """What a mechanism would add to the gain, if it is suspected, as far as is plausible."""
        tests = self.replay.tests
        mask = self.masks[kind]
        effect = self.replay.effect(mask, self.replay.leverage(changes))
        if len(effect.influence) < 2 or abs(effect.value) <= SUSPECTED[kind] * effect.se:
            return 0.0
        largest_change = np.abs(mask * changes).max()
        prior_variance = (PLAUSIBLE * tests.data.rewards.std() * largest_change) ** 2
        shrinkage = prior_variance / (prior_variance + effect.se**2)
        # A positive shift only raises the upper bound, which decides nothing, so it can afford its
        # own error too. A negative one gets that once it is found.
        error = effect.se if effect.value > 0 or tests.finds(kind) else 0.0
        return float(shrinkage * (effect.value + np.sign(effect.value) * error))
