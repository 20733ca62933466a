"""Does anything last? Tests on the residuals of the reward, the next state and the action.

If the state is Markov, nothing in a subject's past predicts those residuals, nor does the date.
The tests know no policy and no γ, so a fit, a valuation and the diagnostics all find the same.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from agents.linear.arms import Arms, arm_weights
from agents.linear.basis import Basis
from agents.linear.lasting.behaviour import Behaviour, choosing, repeated_states
from agents.linear.products import ByArm
from agents.linear.stages import of_size
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import group_sums, less_means, number_groups
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.carryover import SMALLEST, carries_over, passes, score
from clustered_mdp.data.dataset import FEW_STAGES, ClusteredDataset
from clustered_mdp.data.sampling import sample_groups, sample_rows
from clustered_mdp.data.series import Series

LEVEL = 0.004  # of each question, so that data in which nothing lasts seldom pay for a cure
SAMPLE = 30_000  # rows, enough to find any correlation that matters
LEFT, MOST_STEPS = 0.05, 20  # steps are followed until this share of an effect is left
ROWS_PER_PERIOD, MOST_PERIODS = 10, 400


def periods_of(times: Array) -> Array:
    """(N,) each time's period. Times with few rows are joined to their neighbours."""
    index = number_groups(times)
    sizes = np.bincount(index)
    least = max(ROWS_PER_PERIOD, len(times) // MOST_PERIODS)
    starts = np.minimum(np.cumsum(sizes) - sizes, max(len(times) - least, 0))
    return number_groups(starts // least)[index]


def _less_fit(y: Array, x: Array) -> Array:
    return y - x @ (np.linalg.pinv(x.T @ x, 1e-10, hermitian=True) @ (x.T @ y))


def _last_times(index: Array, times: Array) -> Array:
    last = np.full(index.max() + 1, times.min())
    np.maximum.at(last, index, times)
    return last[index]


def _differs_by_period(errors: Array, periods: Array, used: int) -> bool:
    """By analysis of variance, or trend, of (n, k) errors that have lost `used` degrees."""
    count, rest = periods.max(), len(periods) - periods.max() - 1 - used
    if count < 1 or rest < 4 or not errors.size:
        return False
    errors, place = errors - errors.mean(axis=0), periods - periods.mean()
    within = (less_means(periods, errors) ** 2).sum(axis=0)
    between, trend = (errors**2).sum(axis=0) - within, (place @ errors) ** 2 / (place @ place)
    noise = within / rest + 1e-12
    chances = special.fdtrc([[count], [1]], rest, np.array([between / count, trend]) / noise)
    return bool(((chances < LEVEL / chances.size) & (between > SMALLEST / 4 * within)).any())


@dataclass(frozen=True, eq=False)
class Survey:
    """Each question is answered when it is first asked."""

    data: ClusteredDataset  # whole series, of about SAMPLE rows at most
    series: Series
    arms: Arms

    @staticmethod
    def of(data: ClusteredDataset) -> "Survey":
        series, arms = Series.of(data.cluster_index, data.subjects, data.times), Arms.of(data)
        if len(data) > 1.5 * SAMPLE:
            rows = sample_groups(data, series.index, SAMPLE)
            data, series = data.subset(rows), series.take(rows)
        return Survey(data, series, arms)

    @cached_property
    def _basis(self) -> Basis:
        budget = min(len(self.data) // (30 * len(self.arms)), 64 // len(self.arms))
        return of_size(self.data, budget, highest=6)

    @cached_property
    def _outcomes(self) -> Array:
        """(n, 1 + d): the reward and the next state, standardised."""
        outcomes = np.column_stack([self.data.rewards, self.data.next_states])
        center, scale, _ = standardisation(outcomes)
        return (outcomes - center) / scale

    def _regressors(self, features: Array, by_arm: bool = True) -> Array:
        """(n, P): the features for each arm or, if those would be many, beside the arms."""
        taken = arm_weights(self.arms.taken(self.data), len(self.arms))
        if by_arm and len(features) * len(taken) <= 160:
            return ByArm(taken, features).dense().T
        return np.vstack([taken, features[1:]]).T

    @cached_property
    def _x(self) -> Array:
        return self._regressors(self._basis(self.data.states))

    @cached_property
    def _twins(self) -> tuple[Array, Array]:
        """Some rows, and for each the nearest in state and action of another subject and time."""
        data, rows = self.data, np.arange(len(self.data))[sample_rows(len(self.data), 300)]
        center, scale, _ = standardisation(data.states)
        z = np.column_stack([(data.states - center) / scale, 10 * data.actions]).astype(np.float32)
        distances = (z**2).sum(axis=1) - 2 * z[rows] @ z.T
        for key in (self.series.index, data.times):
            distances[key[rows, None] == key] = np.inf
        found = np.isfinite(distances.min(axis=1))
        return rows[found], distances.argmin(axis=1)[found]

    def _noise(self, residuals: Array) -> Array:
        """Only the columns with real noise. The basis's own error is small, or alike in twins."""
        noisy = np.mean(residuals**2, axis=0) > 1e-3
        if len(residuals) >= 1000:
            ours, theirs = (np.sign(residuals[rows]) for rows in self._twins)
            noisy &= (ours * theirs).sum(axis=0) <= 0.4 * len(ours) + np.sqrt(len(ours))
        return residuals[:, noisy]

    @cached_property
    def _same_state(self) -> Array | None:
        return repeated_states(self.data)

    def _less_state_means(self, x: Array) -> Array:
        """Where states repeat, what the basis misses of each can be taken out exactly."""
        return x if self._same_state is None else less_means(self._same_state, x)

    def _unexplained(self, y: Array, x: Array) -> Array:
        """By least squares. An ending has no next state, and often a reward of another kind."""
        data, going = self.data, ~self.data.terminals[:, None]
        found = _less_fit(y * going, x * going)
        if data.n_stages:  # but a study's last reward is one like the others, or the only one
            going = going | (data.stages == data.n_stages - 1)[:, None]
            found[:, :1] = _less_fit(y[:, :1] * going, x * going)
        return self._noise(self._less_state_means(found))

    @cached_property
    def _residuals(self) -> Array:
        return self._unexplained(self._outcomes, self._x)

    @cached_property
    def _block_rows(self) -> Array:
        """One row of each block."""
        rows = np.empty(len(self.data.blocks.sizes), int)
        rows[self.data.blocks.index] = np.arange(len(self.data))
        return rows

    def _block_means(self, x: Array) -> Array:
        return group_sums(self.data.blocks.index, x) / self.data.blocks.sizes[:, None]

    @cached_property
    def _periods(self) -> Array:
        return periods_of(self.data.times)

    def _by_period(self, x: Array) -> bool:
        """Block means, net of their clusters' where that leaves enough, against their periods."""
        means, rows = self._block_means(x), self._block_rows
        clusters = self.data.cluster_index[rows]
        if len(rows) < 4 * self.data.n_clusters:
            return _differs_by_period(means, self._periods[rows], 0)
        return _differs_by_period(less_means(clusters, means), self._periods[rows], clusters.max())

    @cached_property
    def _surprises(self) -> Array:
        """(n, K − 1): the actions less what the state predicts."""
        taken = self.data.actions == self.arms.actions[:, None]
        surprises = (taken - self.behaviour(None).estimated(self.data.states))[1:].T
        free = choosing(self.data)[:, None]
        return self._less_state_means(surprises * free) * free

    @cached_property
    def _behaviour(self) -> Behaviour:
        return Behaviour.of(self.data, self.arms, None)

    def behaviour(self, recorded: Array | None) -> Behaviour:
        return replace(self._behaviour, recorded=recorded)

    @property
    def _has_clock(self) -> bool:
        """Whether a state tells the date of a process with no end. It would run off the data."""
        states, times = self.data.states, number_groups(self.data.times)
        if self.data.terminals.any() or len(times) < 4 * (times.max() + 1):
            return False
        steps = (self.data.next_states - states).mean(axis=0)
        fixed = less_means(times, states).var(axis=0) < 0.01 * states.var(axis=0)
        return bool((fixed & (np.abs(steps) * np.ptp(self.data.times) > states.std(axis=0))).any())

    @cached_property
    def dated(self) -> bool:
        """Whether outcomes differ by period, or actions do, so that a faint trend would mislead."""
        if not self._residuals.size or self.brief:
            return False
        return self._has_clock or any(map(self._by_period, (self._residuals, self._surprises)))

    @property
    def brief(self) -> bool:
        """Whether it is a study of a few stages, each of which has its own level anyway."""
        return 0 < self.data.n_stages <= FEW_STAGES

    @property
    def long_enough(self) -> bool:
        return not self.brief and bool(np.mean(self.series.n_earlier >= 2) > 0.2)

    def _undated(self, x: Array) -> Array:
        return less_means(self._periods, x) if self.dated else x

    @cached_property
    def follows_history(self) -> bool:
        """Whether a subject's past predicts the action beyond the state and the period."""
        surprises = self._undated(self._surprises)
        history = np.column_stack([surprises, self._undated(self._residuals)[:, :8]])
        for weights in (1 / self.series.n_earlier[self.series.pairs[1]], 0.5**self.series.lags):
            past = self.series.past(weights) @ history
            products = (surprises[:, :, None] * past[:, None]).reshape(len(past), -1)
            if passes(np.abs(score(products, self.data.blocks.index)), LEVEL / 2).any():
                return True
        return False

    @property
    def _level(self) -> float:
        """Where actions follow a subject's history, even a faint trait would mislead."""
        return 0.1 if self.follows_history else LEVEL

    @cached_property
    def in_subjects(self) -> bool:
        """Regressed within blocks, or shared noise would blur the slopes and so seem to last."""
        blocks = self.data.blocks
        alone = (blocks.sizes == 1)[blocks.index, None]
        y, x = (self._undated(each) for each in (self._outcomes, self._x))
        y, x = (np.where(alone, each, less_means(blocks.index, each)) for each in (y, x))
        return carries_over(self._unexplained(y, x), self.series, blocks.index, self._level)

    @cached_property
    def in_clusters(self) -> bool:
        if not self.data.blocks.pairs:
            return False
        means, rows = self._block_means(self._undated(self._residuals)), self._block_rows
        clusters = self.data.cluster_index[rows]
        series = Series.of(clusters, clusters, self.data.times[rows])
        return carries_over(means, series, np.arange(len(rows)), self._level)

    @cached_property
    def within_share(self) -> float:
        """The share of the actions' variance that lies within subjects, net of periods."""
        within = less_means(self.series.index, self._undated(self._surprises))
        return float((within**2).sum() / ((self._surprises**2).sum() + 1e-12))

    @cached_property
    def dated_share(self) -> float:
        """The share of it that lies between periods."""
        rest = less_means(self._periods, self._surprises)
        return float(1 - (rest**2).sum() / ((self._surprises**2).sum() + 1e-12))

    def _within(self, x: Array) -> tuple[Array, Array]:
        """The (P, 1 + d) coefficients of the outcomes within subjects, and their residuals."""
        x, y = self._undated(x) + x.mean(axis=0) * self.dated, self._undated(self._outcomes)
        coefficients = self.series.regress(x, y)
        return coefficients, y - x @ coefficients

    @cached_property
    def _within_residuals(self) -> Array:
        return self._noise(self._within(self._x)[1])

    @cached_property
    def fades(self) -> bool:
        """Whether an error, against later ones, goes with the recent past against the remote."""
        series, errors = self.series, self._within_residuals
        recent, scores = series.past(0.6**series.lags) @ (series.backward @ errors), []
        for each in (errors, less_means(self.data.blocks.index, errors)):
            scores.append(score((series.forward @ each) * recent, self.data.blocks.index))
        return bool(passes(np.array(scores), 0.02).any())

    @cached_property
    def selective_exits(self) -> bool:
        """Whether episodes end, or subjects leave early in a way that their last errors predict."""
        data, subjects = self.data, number_groups(self.data.cluster_index, self.data.subjects)
        if data.ends_early:
            return True
        early = data.times < _last_times(data.cluster_index, data.times)
        if not (leaves := early & (data.times == _last_times(subjects, data.times))).any():
            return False
        surprises = (leaves - leaves.sum() / early.sum()) * early
        products = surprises[:, None] * (self.series.backward @ self._within_residuals)
        return bool(passes(np.abs(score(products, data.blocks.index)), 0.01).any())

    def _decay_by_model(self, linear: Array) -> float:
        """How much of an action's effect on the state a step leaves, within subjects."""
        coefficients = self._within(self._regressors(linear.T, by_arm=False))[0][:, 1:]
        effect = coefficients[1 : len(self.arms.actions)] - coefficients[0]
        later = effect @ np.linalg.matrix_power(coefficients[len(self.arms) :], 4)
        return float(np.linalg.norm(later) / (np.linalg.norm(effect) + 1e-12)) ** 0.25

    def _decay_by_chance(self, linear: Array) -> float:
        """The same, from what follows the chance in an action. Noise can only raise it."""
        first, second = (rows[self.series.lags == 1] for rows in self.series.pairs)
        x, states = linear[first], self._undated(self._outcomes[:, 1:])
        y = np.hstack([states[first], states[second]])
        y -= x @ np.linalg.lstsq(x, y, rcond=1e-8)[0]
        chance = self._undated(self._surprises)[first].T
        now, then = map(np.linalg.norm, np.hsplit(chance @ y, 2))
        return float(then / (now + 1e-12))

    def reach(self, gamma: float) -> int:
        """After how many steps the discounted effect of an action on the state is all but gone."""
        if self.brief:
            return self.data.n_stages - 1
        longest = int(np.clip(2 * self.series.n_earlier.max() // 3, 1, MOST_STEPS))
        if not (self.series.lags == 1).any():
            return longest
        center, scale, _ = standardisation(self.data.next_states)
        linear = np.column_stack([np.ones(len(self.data)), (self.data.states - center) / scale])
        decay = gamma * min(self._decay_by_model(linear), self._decay_by_chance(linear))
        steps = np.log(LEFT) / np.log(np.clip(decay, 0.01, 0.99)) - 1
        return int(min(max(np.ceil(steps), 2), longest))
