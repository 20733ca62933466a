"""Running a `Scenario`: clusters of any sizes, stepped together as flat arrays."""

from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.lasting import loadings
from clustered_mdp.scenarios.noise import Noise
from clustered_mdp.scenarios.world import additive_noise


class Cohort:
    """The subjects of several clusters, one cluster after another, with `states` of (N, d).

    The random numbers that a step uses do not depend on the actions, so two policies run from
    one seed meet the same noise. `traits` is (N, traits): their values in the coming step.
    A subject who is no longer `active` keeps their state, and gets no reward.
    """

    def __init__(self, scenario: Any, sizes: Array, rng: np.random.Generator) -> None:
        self.scenario, self.sizes, self.rng = scenario, sizes, rng
        count = int(sizes.sum())
        initial = np.array(scenario.initial(rng, count), dtype=float)
        initial, self.time, self.traits = (
            initial.reshape(count, scenario.state_dim),
            0,
            self._draw(),
        )
        if scenario.traits:
            initial += self.traits @ loadings(scenario.traits, "initial", scenario.state_dim)
        self.states, self.active = self._clip(initial), np.ones(count, bool)
        # Standard normal, per cluster: one for each state variable, then one for the reward.
        self._effects = rng.standard_normal((len(sizes), scenario.state_dim + 1))

    @property
    def ended(self) -> Array:
        return ~self.active

    @property
    def observed(self) -> Array:
        """A copy of what policies see: the states, and the stage if there are stages."""
        if not (stages := self.scenario.stages):
            return self.states.copy()
        return np.column_stack([self.states, np.full(len(self.states), min(self.time + 1, stages))])

    def step(self, actions: Array, noise_free_rewards: bool = False) -> Array:
        """Advance `states` to a new array, and return the (N,) rewards."""
        scenario, states = self.scenario.at(self.time + 1), self.states
        following = self._noise(scenario.state_noise, self._effects[:, :-1], actions)
        following += np.reshape(scenario.transition(states, actions), states.shape)
        rewards = self._noise(scenario.reward_noise, self._effects[:, -1:], actions)[:, 0]
        if noise_free_rewards:  # drawn all the same, so that a seed gives the same states
            rewards[:] = 0
        rewards += np.reshape(scenario.reward(states, actions), -1)
        self._add_what_lasts(following, rewards, actions)
        if not np.isfinite(following.sum() + rewards.sum()):
            raise InputError(
                f"The scenario {scenario.name!r} reached a state or reward that is not finite. "
                "Give it bounds, or check its transition and reward."
            )
        self.states = self._clip(following)
        if self.scenario.ends:
            self._end(states, rewards)
        kept, fresh = scenario.persistence, self.rng.standard_normal(self._effects.shape)
        self._effects = kept * self._effects + np.sqrt(1 - kept**2) * fresh if kept else fresh
        self.time += 1
        return rewards

    def _end(self, before: Array, rewards: Array) -> None:
        self.states[~self.active], rewards[~self.active] = before[~self.active], 0
        if self.scenario.terminal:
            self.active = self.active & ~np.ravel(self.scenario.terminal(self.states)).astype(bool)
        self.active = self.active & (self.time + 1 != self.scenario.stages)

    def _draw(self) -> Array:
        traits = np.empty((int(self.sizes.sum()), len(self.scenario.traits)))
        for trait, column in zip(self.scenario.traits, traits.T, strict=True):
            shared = trait.of == "cluster"
            draws = self.rng.standard_normal(len(self.sizes) if shared else len(column))
            column[:] = draws.repeat(self.sizes) if shared else draws
        return traits

    def _add_what_lasts(self, following: Array, rewards: Array, actions: Array) -> None:
        scenario, traits = self.scenario, self.scenario.traits
        if scenario.trend:
            levels = scenario.trend.at(self.time)
            following += levels[0]
            rewards += levels[1]
        if traits:
            effects = np.pad(loadings(traits, "effect", scenario.n_actions - 1), ((0, 0), (1, 0)))
            following += self.traits @ loadings(traits, "state", scenario.state_dim)
            rewards += (self.traits * (effects + loadings(traits, "reward", 1)).T[actions]).sum(1)
            if (kept := np.array([trait.persistence for trait in traits])).min() < 1:
                self.traits = kept * self.traits + np.sqrt(1 - kept**2) * self._draw()

    def _noise(self, noise: Noise, effects: Array, actions: Array) -> Array:
        return additive_noise(noise, effects, self.sizes, self.states, actions, self.rng)

    def _clip(self, states: Array) -> Array:
        bounds = self.scenario.bounds
        return states if bounds is None else np.clip(states, bounds[0], bounds[1], out=states)
