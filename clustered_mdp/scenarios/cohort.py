"""Running a `Scenario`: clusters of any sizes, stepped together as flat arrays.

A step has four parts, and each is a method of `Cohort`:

1. `_outcomes` adds up the next state and the reward, term by term.
2. `_spill_over` adds what cluster mates' actions do to the reward.
3. `_end_episodes` decides who takes no further step.
4. `_advance_unobserved` moves on whatever the cohort remembers but policies do not see.

The random numbers that a step uses never depend on the actions, so two policies that run from one
seed meet the same noise. The order of the draws fixes the data that a seed gives. An optional part
must therefore draw nothing in a scenario that does not have it.
"""

from functools import cached_property

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.doses import updated
from clustered_mdp.scenarios.interference import Spillover, share_of_mates_treated
from clustered_mdp.scenarios.noise import draw_noise
from clustered_mdp.scenarios.traits import Loadings, effect_of_each_action, stack_loadings
from clustered_mdp.scenarios.world import AdditiveWorld


class Cohort:
    """The `Subjects` of a `Scenario`. Their (N, d) `states` are a new array after each step."""

    def __init__(self, scenario: AdditiveWorld, sizes: IntArray, rng: np.random.Generator) -> None:
        self.scenario = scenario
        self.sizes = sizes
        self.rng = rng
        self.time = 0
        n_subjects = int(sizes.sum())
        self.active: BoolArray = np.ones(n_subjects, bool)

        states = np.array(scenario.initial(rng, n_subjects), dtype=float)
        states = states.reshape(n_subjects, scenario.state_dim)
        self.traits = self._draw_traits()
        if scenario.traits:
            states += self.traits @ self._loadings.initial
        self.states = self._clip(states)
        # Each cluster's shared random effects: one per state variable, then one for the reward.
        self._effects: FloatArray = rng.standard_normal((len(sizes), scenario.state_dim + 1))
        self._doses: FloatArray = np.zeros((n_subjects, 1))  # used only under carry-over
        self._earlier_share_treated: FloatArray = np.zeros(n_subjects)  # of mates, a step ago

    @property
    def ended(self) -> BoolArray:
        """(N,) whose episode has ended. Nothing here cuts a subject short."""
        return ~self.active

    @property
    def observed(self) -> FloatArray:
        """A copy of what policies see: the states, and the stage if there are stages."""
        if not self.scenario.stages:
            return self.states.copy()
        stage = min(self.time + 1, self.scenario.stages)
        return np.column_stack([self.states, np.full(len(self.states), stage)])

    def step(self, actions: IntArray, noise_free_rewards: bool = False) -> FloatArray:
        """Take the (N,) actions, and return the (N,) rewards."""
        next_states, rewards = self._outcomes(actions, noise_free_rewards)
        if self.scenario.spillover:
            rewards += self._spill_over(self.scenario.spillover, actions)
        if self.scenario.ends:
            idle = ~self.active
            next_states[idle] = self.states[idle]
            rewards[idle] = 0
            self._end_episodes(next_states)
        self.states = next_states
        self._advance_unobserved(actions)
        self.time += 1
        return rewards

    def admit(self, places: BoolArray) -> None:
        """Put a new subject in each of the (N,) `places` that is true. The clusters go on."""
        newcomers = Cohort(self.scenario, self.sizes, self.rng)
        self.states = np.where(places[:, None], newcomers.states, self.states)
        self.traits[places] = newcomers.traits[places]
        self._doses[places] = 0
        self._earlier_share_treated[places] = 0
        self.active = self.active | places

    def _outcomes(
        self, actions: IntArray, noise_free_rewards: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The (N, d) next states and (N,) rewards: noise + mean + trend + traits + dose."""
        scenario = self.scenario.at(self.time + 1)
        states = self.states

        state_effects = self._effects[:, :-1]
        reward_effects = self._effects[:, -1:]
        next_states = draw_noise(
            scenario.state_noise, state_effects, self.sizes, states, actions, self.rng
        )
        rewards = draw_noise(
            scenario.reward_noise, reward_effects, self.sizes, states, actions, self.rng
        )[:, 0]
        if noise_free_rewards:  # drawn all the same, so that a seed gives the same states
            rewards[:] = 0

        next_states += np.reshape(scenario.transition(states, actions), states.shape)
        rewards += np.reshape(scenario.reward(states, actions), -1)

        if scenario.trend:
            state_level, reward_level = scenario.trend.at(self.time)
            next_states += state_level
            rewards += reward_level
            rewards += scenario.trend.effects_at(self.time, scenario.n_actions)[actions]

        if scenario.traits:
            next_states += self.traits @ self._loadings.state
            reward_loadings = self._loadings.reward.T[actions]
            rewards += (self.traits * reward_loadings).sum(axis=1)

        if scenario.carryover:
            carryover = scenario.carryover
            effects = effect_of_each_action(
                "the carry-over's", carryover.effect, scenario.n_actions
            )
            next_states += self._doses * np.asarray(carryover.state)
            rewards += self._doses[:, 0] * (carryover.reward + effects[actions])

        # A sum is finite only if all its terms are, and needs no array of flags.
        if not np.isfinite(next_states.sum() + rewards.sum()):
            raise InputError(
                f"The scenario {scenario.name!r} reached a state or reward that is not finite. "
                "Give it bounds, or check its transition and reward."
            )
        return self._clip(next_states), rewards

    def _spill_over(self, spillover: Spillover, actions: IntArray) -> FloatArray:
        """The (N,) gains from mates' treatment. Their share treated is kept for the next step."""
        share_treated = share_of_mates_treated(actions > 0, self.active, self.sizes)
        gains = spillover.now * share_treated + spillover.later * self._earlier_share_treated
        self._earlier_share_treated = share_treated
        return gains

    def _end_episodes(self, next_states: FloatArray) -> None:
        """End the episodes that reach a terminal state, and all of them after the last stage."""
        if self.scenario.terminal:
            is_terminal = np.ravel(self.scenario.terminal(next_states)).astype(bool)
            self.active = self.active & ~is_terminal
        if self.time + 1 == self.scenario.stages:
            self.active = np.zeros_like(self.active)

    def _advance_unobserved(self, actions: IntArray) -> None:
        """Renew the doses, the traits that fade, and the clusters' shared random effects."""
        if self.scenario.carryover:
            treated = (actions > 0).astype(float)
            self._doses = updated(self._doses, treated, [self.scenario.carryover.retention])

        traits = self.scenario.traits
        if traits and any(trait.persistence < 1 for trait in traits):
            persistences = np.array([trait.persistence for trait in traits])
            self.traits = _autoregress(self.traits, persistences, self._draw_traits())

        innovations = self.rng.standard_normal(self._effects.shape)
        if self.scenario.persistence:
            self._effects = _autoregress(self._effects, self.scenario.persistence, innovations)
        else:
            self._effects = innovations

    def _draw_traits(self) -> FloatArray:
        """(N, traits) standard normal numbers. A cluster's trait is the same for its subjects."""
        n_subjects = len(self.active)
        values = np.empty((n_subjects, len(self.scenario.traits)))
        for column, trait in enumerate(self.scenario.traits):
            if trait.of == "cluster":
                values[:, column] = self.rng.standard_normal(len(self.sizes)).repeat(self.sizes)
            else:
                values[:, column] = self.rng.standard_normal(n_subjects)
        return values

    @cached_property
    def _loadings(self) -> Loadings:
        scenario = self.scenario
        return stack_loadings(scenario.traits, scenario.state_dim, scenario.n_actions)

    def _clip(self, states: FloatArray) -> FloatArray:
        """The states within the scenario's bounds. They are clipped in place."""
        if self.scenario.bounds is None:
            return states
        low, high = self.scenario.bounds
        return np.clip(states, low, high, out=states)


def _autoregress(
    values: FloatArray, persistence: float | FloatArray, innovations: FloatArray
) -> FloatArray:
    """One step of an AR(1) process that keeps a variance of 1."""
    return persistence * values + np.sqrt(1 - persistence**2) * innovations
