"""Q-iteration on a table, for states that repeat.

Estimand: the optimal Q-function, over the actions that were taken in each state.
Equation: Q = shrink(the mean in each cell of R + γ max Q(S′, ·) − b), where b is the block's
    shared noise, in proportion to the state's standard deviation. `shrinkage` gives the first, and
    `shared_noise` the last.
Assumptions: the state is Markov, and nothing outside it drives both actions and outcomes, but for
    what recorded probabilities show.
Source: value iteration in the empirical model, or certainty equivalence (Sutton and Barto, 2018).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from agents.estimating.states import UNSEEN, DistinctStates, Transitions
from agents.nuisance import censoring
from agents.nuisance.propensity import recorded_propensities
from agents.nuisance.shared_noise import RandomEffects, shared_noise
from agents.nuisance.shrinkage import Cells, Posterior, Shrinkage, noise_variances
from clustered_mdp.common.arrays import Array, BoolArray, FloatArray
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.return_bounds import ReturnBounds

ROUNDS = 6  # of estimating the variances and the shared noise, and then solving with those fixed
MAX_SWEEPS = 3000  # of value iteration in a round. At γ = 0.995 they leave 3e-7 of the error.
TOLERANCE = 1e-7  # on a sweep's largest change, as a share of the largest value
# The levels are regressed on the state only if there are this many states for each coefficient.
STATES_PER_COEFFICIENT = 5
# An action that was never taken in a state stays below the best one that was, by this share of the
# rewards' range. Nothing is known of it there, so it is not chosen.
UNTRIED_MARGIN = 1e-6


@dataclass(frozen=True, eq=False)
class QTable:
    """Q-values of the states that were seen. Any other state gets the regression's.

    Attributes:
        q: (S, K).
        slopes: (d,) of the level, within the range of the seen states.
        intercepts: (K,).
    """

    seen: DistinctStates
    q: FloatArray
    slopes: FloatArray
    intercepts: FloatArray

    def q_values(self, states: FloatArray, available: BoolArray) -> FloatArray:
        positions = self.seen.find(states, available)
        q = self.q[positions]
        is_new = positions == UNSEEN
        if is_new.any():
            q[is_new] = (
                _in_range(states[is_new], self.seen) @ self.slopes[:, None] + self.intercepts
            )
        return q

    def to_json(self) -> dict[str, Any]:
        return {
            "states": self.seen.states,
            "available": self.seen.available,
            "q": self.q,
            "slopes": self.slopes,
            "intercepts": self.intercepts,
        }

    @staticmethod
    def from_json(content: dict[str, Any], n_variables: int, n_actions: int) -> "QTable":
        states = stored_array("states", content["states"], (None, n_variables))
        available = stored_array("available", content["available"], (len(states),), bool)
        return QTable(
            DistinctStates(states, available),
            q=stored_array("q", content["q"], (len(states), n_actions)),
            slopes=stored_array("slopes", content["slopes"], (n_variables,)),
            intercepts=stored_array("intercepts", content["intercepts"], (n_actions,)),
        )


class TableSolution(NamedTuple):
    table: QTable
    rho: float
    prior_rows: float
    converged: bool


class TabularModel:
    """The empirical model. Values are kept for the S seen states, then the unseen next states."""

    def __init__(self, data: ClusteredDataset, gamma: float) -> None:
        self.data = data
        self.gamma = gamma
        rows = Transitions.of(data)
        self.seen = rows.seen
        self.state = rows.state
        self.cell = rows.cell
        self.shape = (len(self.seen), data.n_actions)
        self.shares, self.counts = self._row_shares()
        self.was_tried = self.counts > 0

        goes_on = np.flatnonzero(~data.terminals)
        next_positions = rows.next_state[goes_on]
        is_new = next_positions == UNSEEN
        next_positions[is_new] = len(self.seen) + np.arange(is_new.sum())
        self.unseen = _in_range(data.next_states[goes_on[is_new]], self.seen)
        n_values = len(self.seen) + len(self.unseen)
        self.next_state = sparse.csr_array(
            (np.ones(len(goes_on)), (goes_on, next_positions)), (len(data), n_values)
        )
        self.transitions = sparse.csr_array(
            (self.shares[goes_on], (self.cell[goes_on], next_positions)),
            (self.counts.size, n_values),
        )

        self.center, self.scale, self.regressors = standardisation(self.seen.states)
        if len(self.seen) < STATES_PER_COEFFICIENT * (len(self.regressors) + 1):
            self.regressors = []
        self.unseen_features = self._features(self.unseen)
        limits = ReturnBounds.of(data, gamma).limits
        self.bounds = (limits.min(), limits.max())

    def _row_shares(self) -> tuple[FloatArray, FloatArray]:
        """Each row's share of its cell, and the (S, K) effective numbers of rows."""
        weights = censoring.row_weights(self.data)
        recorded = recorded_propensities(self.data).probabilities
        if recorded is not None:
            weights = weights / recorded
        shares = weights / self._sums(weights).flat[self.cell]
        squares = self._sums(shares**2)
        return shares, np.divide(1, squares, out=np.zeros(self.shape), where=squares > 0)

    def _sums(self, x: FloatArray) -> FloatArray:
        sums: Array = np.bincount(self.cell, x, self.shape[0] * self.shape[1])
        return sums.reshape(self.shape)

    def _features(self, states: FloatArray) -> FloatArray:
        standardised = ((states - self.center) / self.scale)[:, self.regressors]
        return np.column_stack([np.ones(len(states)), standardised])

    def _cells(self, outcomes: FloatArray) -> Cells:
        means = self._sums(self.shares * outcomes)
        variances = self._sums(self.shares * (outcomes - means.flat[self.cell]) ** 2)
        return Cells(self.counts, means, self.counts * variances)

    def solve(self, correlation: RandomEffects) -> TableSolution:
        data = self.data
        features = self._features(self.seen.states)
        values: FloatArray = np.zeros(self.transitions.shape[1])
        shared: FloatArray = np.zeros(len(data))
        for _ in range(ROUNDS):
            rewards = data.rewards - shared
            cells = self._cells(rewards + self.gamma * (self.next_state @ values))
            shrinkage = Shrinkage.of(cells, features)
            posterior, values, converged = self._value_iteration(shrinkage, rewards, values)
            targets = data.rewards + self.gamma * (self.next_state @ values)
            residuals = targets - posterior.q.flat[self.cell]
            # A state with little noise has little of its block's, and must not be given any.
            deviations = np.sqrt(noise_variances(self._cells(targets)))[self.state]
            standardised, rho = shared_noise(residuals / deviations, data.blocks, correlation)
            shared = deviations * standardised
        return TableSolution(self._table(posterior), rho, shrinkage.prior_rows, converged)

    def _value_iteration(
        self, shrinkage: Shrinkage, rewards: FloatArray, values: FloatArray
    ) -> tuple[Posterior, FloatArray, bool]:
        mean_rewards = self._sums(self.shares * rewards)
        # An unseen state is valued one deviation low, or the policy would seek the unknown.
        penalty = np.sqrt(shrinkage.level_variance)
        for _ in range(MAX_SWEEPS):
            future = (self.transitions @ values).reshape(self.shape)
            posterior = shrinkage.posterior(mean_rewards + self.gamma * future)
            of_unseen = self.unseen_features @ posterior.coefficients - penalty
            updated = np.clip(np.append(self._best_tried(posterior.q), of_unseen), *self.bounds)
            change = np.abs(updated - values).max()
            values = updated
            if change <= TOLERANCE * np.abs(values).max():
                return posterior, values, True
        return posterior, values, False

    def _best_tried(self, q: FloatArray) -> FloatArray:
        return np.where(self.was_tried, q, -np.inf).max(axis=1)

    def _table(self, posterior: Posterior) -> QTable:
        margin = UNTRIED_MARGIN * (np.ptp(self.data.rewards) or 1.0)
        ceiling = self._best_tried(posterior.q)[:, None] - margin
        q = np.where(self.was_tried, posterior.q, np.minimum(posterior.q, ceiling))
        slopes = np.zeros(len(self.scale))
        slopes[self.regressors] = posterior.coefficients[1:] / self.scale[self.regressors]
        intercept = posterior.coefficients[0] - slopes @ self.center
        return QTable(self.seen, q, slopes, intercept + posterior.action_effects)


def _in_range(states: FloatArray, seen: DistinctStates) -> FloatArray:
    return np.clip(states, seen.states.min(axis=0), seen.states.max(axis=0))
