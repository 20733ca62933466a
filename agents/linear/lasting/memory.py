"""How long a subject's TD errors remember, and the sum over several steps that allows for it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from agents.linear.design import Design
from clustered_mdp.common.arrays import Array
from clustered_mdp.data.series import LONGEST, Series


@dataclass(frozen=True, eq=False)
class Memory:
    """A working model: δ is fresh noise, plus a lasting part whose covariance decays with the lag.

    It sets the controls and the prior's sense of noise. If it is wrong, only precision is lost.
    """

    fresh: float
    lasting: float
    decay: float

    @staticmethod
    def of(sums: Array, counts: Array) -> "Memory":
        """From the sums of products of errors at each lag from 0, and the numbers of pairs."""
        variance, lags = max(sums[0] / counts[0], 1e-10), np.arange(1, len(sums))
        decays = np.array([0.3, 0.5, 0.65, 0.75, 0.83, 0.9, 0.95, 0.98, 1])
        shapes = decays[:, None] ** lags
        pulls, sizes = np.maximum(shapes @ sums[1:], 0), shapes**2 @ counts[1:] + 1e-9
        best = np.argmax(pulls**2 / sizes)
        lasting = min(pulls[best] / sizes[best], 0.95 * variance)
        return Memory(variance - lasting, lasting, decays[best])

    def covariance(self, series: Series) -> sparse.csr_array:
        """Of the lasting part."""
        past = series.past(self.decay**series.lags)
        return self.lasting * (past + past.T + sparse.eye_array(past.shape[0]))

    def forecast(self, series: Series) -> sparse.csr_array:
        """Kalman's forecast of a row's lasting part from the errors before it."""
        table, variance = np.zeros((LONGEST, LONGEST)), self.lasting  # by earlier rows, and lag
        for count in range(1, LONGEST):
            gain = variance / (variance + self.fresh)
            table[count, 1:] = self.decay * np.append(gain, (1 - gain) * table[count - 1, 1:-1])
            variance = self.decay**2 * ((1 - gain) * variance - self.lasting) + self.lasting
        return series.past(table[series.n_earlier[series.pairs[1]], series.lags])


def _unbroken(series: Series, terminals: Array) -> Array:
    """For each pair, whether no ending lies between its rows."""
    endings = series.past() @ terminals
    return endings[series.pairs[0]] == endings[series.pairs[1]]


@dataclass(frozen=True, eq=False)
class Steps:
    """Σ γᵏ δ over the next steps, less what the past foretells of it (Robins's G-estimation).

    The level of Q cancels in the sum, and with it what traits do to the level.
    """

    weights: Array  # (LONGEST,) of the error k steps later
    expected: Array  # the same, times the chance that the subject is still there

    @staticmethod
    def of(design: Design, series: Series, steps: int, gamma: float) -> "Steps":
        """A lag that fewer rows live to see, as studies stop, weighs more in those that do."""
        seen, known, possible = np.zeros((3, LONGEST))
        for chunk in design.chunks():
            own, terminals = series.take(chunk.rows), design.data.terminals[chunk.rows]
            unbroken = _unbroken(own, terminals)
            seen += np.bincount(own.lags[unbroken], minlength=LONGEST)
            # After an ending the error is known to be zero.
            ended = np.append(
                own.lags[unbroken & terminals[own.pairs[1]]], np.zeros(terminals.sum(), int)
            )
            known[1:] += np.cumsum(np.bincount(ended, minlength=LONGEST))[:-1]
            possible += len(terminals)
        seen[0], lags = possible[0], np.arange(LONGEST)
        weights = gamma**lags * (lags <= steps) / np.maximum((seen + known) / possible, 0.2)
        return Steps(weights, weights * seen / possible)

    def filter(self, series: Series, terminals: Array, memory: Memory) -> sparse.csr_array:
        ahead = series.past(self.weights[series.lags] * _unbroken(series, terminals)).T
        # How much of the lasting part the sum holds. It must not depend on the subject's future.
        held = self.expected @ memory.decay ** np.arange(LONGEST)
        own = sparse.eye_array(len(terminals))
        return own + ahead - held * memory.forecast(series)
