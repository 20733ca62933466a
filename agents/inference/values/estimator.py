"""What every value estimator takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from agents.estimating import jackknife
from agents.inference.values.choices import Choices
from clustered_mdp.common.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number with its jackknife. Sums and differences keep the pairing between units.

    Attributes:
        influence: for each of the n units, n − 1 times what leaving it out would take away.
        extra_variance: what the influences do not show, such as the dependence between folds.
    """

    value: float
    influence: FloatArray
    extra_variance: float = 0.0

    @staticmethod
    def from_left_out(value: float, left_out: FloatArray) -> "Estimate":
        """From the estimate without each unit."""
        return Estimate(value, (len(left_out) - 1) * (left_out.mean() - left_out))

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(
            self.value + other.value,
            self.influence + other.influence,
            self.extra_variance + other.extra_variance,
        )

    def __mul__(self, factor: float) -> "Estimate":
        return Estimate(
            self.value * factor, self.influence * factor, self.extra_variance * factor**2
        )

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + other * -1

    @property
    def jackknife_variance(self) -> float:
        return float(self.influence.var(ddof=1) / len(self.influence))

    @property
    def se(self) -> float:
        return float(np.sqrt(self.jackknife_variance + self.extra_variance))

    def interval(self, t: float) -> dict[str, float]:
        return jackknife.interval(float(self.value), np.nan if np.isnan(t) else self.se, t)


class Values(NamedTuple):
    """Expected returns from a subject's first state."""

    policies: list[Estimate]
    behaviour: Estimate
    fixed: dict[str, Estimate]  # of the regimes that ignore the state, by name
    doubly_robust: Sequence[Estimate] = ()  # the policies' values by that method
    importance: FloatArray | None = None  # (J, N) the rows' weights in those
    unstable: bool = False  # whether a policy's value is


class ValueEstimator(Protocol):
    """Chosen once for a dataset, from its horizon and its specification tests."""

    def values(self, policies: Sequence[Choices]) -> Values:
        """All on one footing, so that noise largely cancels in their differences."""
