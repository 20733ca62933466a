"""The empirical model of a finite process: each step repeats one that the data hold.

Estimand: the law of a policy's episodes, and how often they take a step that was never logged.
Equation: from state s under action a, draw one of the rows with that state and action. The reward,
    the ending and the next state are that row's. If there is none, the step is outside the data,
    and the episode goes on as the behaviour did in that state. A one-hot state says nothing of any
    other, so there an untried action is a blind guess, which may well trap the policy. The rest of
    that episode is then outside the data too.
Assumptions: the state is Markov.
"""

import numpy as np

from agents.estimating.states import UNSEEN, Transitions, is_one_hot
from agents.nuisance.neighbours import Act, Steps
from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.data.dataset import ClusteredDataset


class Urns:
    """The rows of each group, to draw from."""

    def __init__(self, group_of_row: IntArray, n_groups: int, order: IntArray) -> None:
        self._rows = order[np.argsort(group_of_row[order], kind="stable")]
        self.sizes = np.bincount(group_of_row, minlength=n_groups)
        self._starts = np.cumsum(self.sizes) - self.sizes

    def draw(self, groups: IntArray, rng: np.random.Generator) -> IntArray:
        """One row from each of these groups, none of which is empty."""
        return self._rows[self._starts[groups] + rng.integers(self.sizes[groups])]


class EmpiricalModel:
    """It stands in for `NeighbourModel`. A step's distance from the data is 0 or infinite."""

    def __init__(self, data: ClusteredDataset) -> None:
        self._data = data
        self._logged = rows = Transitions.of(data)

        # With this order, no draw depends on how the table was sorted.
        self._order = np.lexsort((data.rewards, data.terminals, rows.next_state, rows.cell))
        self._by_state = Urns(rows.state, len(rows.seen), self._order)
        self._by_cell = Urns(rows.cell, len(rows.seen) * data.n_actions, self._order)

    def simulate(self, act: Act | None, n_episodes: int, horizon: int) -> Steps:
        """Episodes from the logged first states. None acts as the behaviour did."""
        data = self._data
        rng = np.random.default_rng(0)
        choices = None if act is None else self._choices(act)
        first_rows = self._order[data.time_on_study[self._order] == 0]
        states = self._logged.state[rng.choice(first_rows, n_episodes)]
        episodes = np.arange(n_episodes)
        can_guess_blindly = act is not None and is_one_hot(self._logged.seen.states)
        has_guessed = np.zeros(n_episodes, bool)
        steps = []
        for _ in range(horizon):
            rows, is_logged = self._borrow(states, choices, rng)
            if can_guess_blindly:
                has_guessed[episodes] |= ~is_logged & (states != UNSEEN)
            distances = np.where(is_logged & ~has_guessed[episodes], 0, np.inf)
            steps.append((episodes, rows, data.rewards[rows], distances))
            goes_on = ~data.terminals[rows]
            if not goes_on.any():
                break
            episodes = episodes[goes_on]
            states = self._logged.next_state[rows[goes_on]]
        return Steps(*(np.concatenate(column) for column in zip(*steps, strict=True)))

    def reward_variances(self, rows: IntArray) -> FloatArray:
        """For each row, the variance of its cell's rewards, or the pooled one if it is alone."""
        rewards = self._data.rewards
        sizes = self._by_cell.sizes
        means = np.bincount(self._logged.cell, rewards, len(sizes)) / np.maximum(sizes, 1)
        squares = np.bincount(
            self._logged.cell, (rewards - means[self._logged.cell]) ** 2, len(sizes)
        )
        freedom = np.maximum(sizes - 1, 0)
        pooled = squares.sum() / max(freedom.sum(), 1)
        variances = np.where(freedom > 0, squares / np.maximum(freedom, 1), pooled)
        return variances[self._logged.cell[rows]]

    def _choices(self, act: Act) -> IntArray:
        """(S,) the policy's action in each state that was seen."""
        return np.where(self._logged.seen.available, act(self._logged.seen.states), 0)

    def _borrow(
        self, states: IntArray, choices: IntArray | None, rng: np.random.Generator
    ) -> tuple[IntArray, BoolArray]:
        """A row for each state's step, and whether the data hold that very step."""
        is_seen = states != UNSEEN
        rows = rng.choice(self._order, len(states))
        rows[is_seen] = self._by_state.draw(states[is_seen], rng)
        if choices is None:
            # A row that is alone in its cell stands for a step that new data would not hold.
            return rows, is_seen & (self._by_cell.sizes[self._logged.cell[rows]] > 1)
        cells = states * self._data.n_actions + choices[states]
        is_logged = is_seen & (self._by_cell.sizes[cells] > 0)
        rows[is_logged] = self._by_cell.draw(cells[is_logged], rng)
        return rows, is_logged
