"""The behaviour's discounted occupancy: each row's weight in the return from the first state."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.inference.values.estimator import Estimate
from agents.inference.values.functionals import jackknifed
from agents.nuisance import censoring
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.data.dataset import ClusteredDataset

# Rows past this quantile of time on study are pooled. They stand for all that comes later, also
# past the end of the data, which is too much weight for the rows of one time alone.
POOLED_FROM = 2 / 3


def row_weights(data: ClusteredDataset, gamma: float) -> FloatArray:
    """(N,) for a study that ends or an endless process."""
    if data.n_stages:
        return censoring.occupancy(data, gamma)
    return Occupancy(data, gamma).row_weights


@dataclass(frozen=True, eq=False)
class Occupancy:
    """Of an endless process. Rows are stratified by their time on study."""

    data: ClusteredDataset
    gamma: float

    @cached_property
    def _times(self) -> IntArray:
        times = self.data.time_on_study
        return np.minimum(times, int(np.quantile(times, POOLED_FROM, method="higher")))

    @cached_property
    def _strata(self) -> IntArray:
        return np.unique(self._times, return_inverse=True)[1]

    def _means(self, x: FloatArray) -> FloatArray:
        return np.bincount(self._strata, x) / np.bincount(self._strata)

    @cached_property
    def _mass(self) -> FloatArray:
        """Each stratum's discounted share of the episodes. It also stands for a gap after it."""
        lengths = np.diff(np.unique(self._times)).astype(int)
        per_step = self.gamma * (1 - self._means(self.data.terminals.astype(float)))
        reaching = np.cumprod(np.append(1, per_step[:-1] ** lengths))
        steps = [np.sum(kept ** np.arange(n)) for kept, n in zip(per_step, lengths, strict=False)]
        return reaching * np.append(steps, 1 / (1 - per_step[-1]))

    @cached_property
    def row_weights(self) -> FloatArray:
        return (self._mass / np.bincount(self._strata))[self._strata]

    def observed_return(self, units: IntArray) -> Estimate:
        """The behaviour's value. A unit moves it by its rewards, and by when its episodes end."""
        data = self.data
        endings = data.terminals.astype(float)
        mean_rewards = self._means(data.rewards)
        mean_endings = self._means(endings)
        # What an ending forfeits: the return after it, for those who go on.
        later = np.cumsum((self._mass * mean_rewards)[::-1])[::-1] - self._mass * mean_rewards
        going_on = self._mass * (1 - mean_endings)
        forfeits = np.divide(later, going_on, out=np.zeros(len(later)), where=going_on > 0)
        forfeits[-1] = self.gamma * mean_rewards[-1] / (1 - self.gamma * (1 - mean_endings[-1]))

        strata = self._strata
        surprises = data.rewards - mean_rewards[strata]
        surprises -= forfeits[strata] * (endings - mean_endings[strata])
        own = np.bincount(units, self.row_weights * surprises)
        centred = jackknifed(own[:, None], self.row_weights, units)
        return replace(centred, value=float(self.row_weights @ data.rewards))
