"""Serial correlation in a subject's TD errors, and a sum over steps that allows for it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from agents.estimating.design import Design
from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.data.series import LONGEST, Series

# The decays that are tried. They lie closer together near 1, where a small change matters more.
DECAYS = np.array([0.3, 0.5, 0.65, 0.75, 0.83, 0.9, 0.95, 0.98, 1])
MAX_PERSISTENT_SHARE = 0.95  # some fresh noise is always left, so that forecasts stay finite
SMALLEST_VARIANCE = 1e-10
TINY = 1e-9
LEAST_SHARE_SEEN = 0.2  # a lag that fewer rows live to see is not weighted up any further


@dataclass(frozen=True, eq=False)
class SerialModel:
    """A working model: δ is fresh noise, plus a subject effect that follows an AR(1) process.

    It sets the controls and the prior's sense of noise. If it is wrong, only precision is lost.

    Attributes:
        fresh, persistent: the variances of the two parts.
        decay: the subject effect's correlation from one time to the next.
    """

    fresh: float
    persistent: float
    decay: float

    @staticmethod
    def of(products: FloatArray, counts: FloatArray) -> "SerialModel":
        """By least squares, from the sums of products of errors at each lag from 0."""
        variance = max(products[0] / counts[0], SMALLEST_VARIANCE)
        shapes = DECAYS[:, None] ** np.arange(1, len(products))
        scores = np.maximum(shapes @ products[1:], 0)
        information = shapes**2 @ counts[1:] + TINY
        best = np.argmax(scores**2 / information)
        persistent = min(scores[best] / information[best], MAX_PERSISTENT_SHARE * variance)
        return SerialModel(variance - persistent, persistent, DECAYS[best])

    def covariance(self, series: Series) -> sparse.csr_array:
        """Of the subject effect."""
        past = series.past(series.fading(self.decay))
        return self.persistent * (past + past.T + sparse.eye_array(past.shape[0]))

    def forecast(self, series: Series) -> sparse.csr_array:
        """The Kalman filter's forecast of a row's subject effect, from the errors before it."""
        weights = np.zeros((LONGEST, LONGEST))  # by the number of earlier rows, and the lag
        variance = self.persistent
        for n_earlier in range(1, LONGEST):
            gain = variance / (variance + self.fresh)
            of_older_rows = (1 - gain) * weights[n_earlier - 1, 1:-1]
            weights[n_earlier, 1:] = self.decay * np.append(gain, of_older_rows)
            updated = (1 - gain) * variance
            variance = self.decay**2 * (updated - self.persistent) + self.persistent
        return series.past(weights[series.n_earlier[series.later], series.lags])


def in_one_episode(series: Series, terminals: BoolArray) -> BoolArray:
    """For each pair, whether no ending lies between its rows."""
    endings_before = series.past() @ terminals
    return endings_before[series.earlier] == endings_before[series.later]


@dataclass(frozen=True, eq=False)
class MultiStep:
    """Σ γᵏ δ over the next steps, less what the past predicts of it: G-estimation (Robins, 2004).

    The level of Q cancels in the sum, and with it what subject effects do to the level.
    """

    weights: FloatArray  # (LONGEST,) of the error k steps later
    expected: FloatArray  # the same, times the probability that the subject is still there

    @staticmethod
    def of(design: Design, series: Series, steps: int, gamma: float) -> "MultiStep":
        """A lag that fewer rows live to see, as studies stop, weighs more in those that do."""
        n_rows = len(design.data)
        seen = np.zeros(LONGEST)
        endings = np.zeros(LONGEST)
        for chunk in design.chunks():
            own = series.take(chunk.rows)
            terminals = design.data.terminals[chunk.rows]
            unbroken = in_one_episode(own, terminals)
            seen += np.bincount(own.lags[unbroken], minlength=LONGEST)
            endings += np.bincount(own.lags[unbroken & terminals[own.later]], minlength=LONGEST)
            endings[0] += terminals.sum()
        seen[0] = n_rows
        known_to_be_zero = np.append(0, np.cumsum(endings)[:-1])  # as errors are after an ending
        share_known = np.maximum((seen + known_to_be_zero) / n_rows, LEAST_SHARE_SEEN)
        lags = np.arange(LONGEST)
        weights = np.where(lags <= steps, gamma**lags / share_known, 0)
        return MultiStep(weights, weights * seen / n_rows)

    def filter(self, series: Series, terminals: BoolArray, serial: SerialModel) -> sparse.csr_array:
        own = sparse.eye_array(len(terminals))
        ahead = series.past(self.weights[series.lags] * in_one_episode(series, terminals)).T
        # How much of the subject effect the sum holds. It must not depend on the subject's future.
        loading = self.expected @ serial.decay ** np.arange(LONGEST)
        return own + ahead - loading * serial.forecast(series)
