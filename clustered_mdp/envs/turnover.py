"""Subjects who come and go one by one, as an online learner expects of its environments.

When a subject's episode is over, a newcomer takes their place in the same cluster. The newcomer
shares the cluster's noise, and has a whole horizon of their own.
"""

import numpy as np
from numpy.typing import ArrayLike

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.envs.base import Info, Simulation
from clustered_mdp.scenarios.dosed import undosed


class Turnover(Simulation):
    """A simulation that can also be run subject by subject. Flags and rewards are then (n·M,)."""

    _steps_taken: IntArray  # (n·M,) by the subject now in each place

    @property
    def admits_newcomers(self) -> bool:
        """Whether subjects can end one by one, and a newcomer can start at any time.

        Stages, a trend and a cluster's traits all begin anew only with the whole cluster.
        """
        scenario = undosed(self.scenario)
        has_cluster_traits = any(trait.of == "cluster" for trait in scenario.traits)
        starts_together = bool(scenario.stages or scenario.trend or has_cluster_traits)
        return scenario.ends and not starts_together

    def step_subjects(self, actions: ArrayLike) -> tuple[FloatArray, BoolArray, BoolArray]:
        """Step those who are active. Return the rewards, who ended, and who was cut short."""
        was_active = self._started().active.copy()
        _, rewards = self._advance(actions)
        cohort = self._started()
        self._steps_taken += was_active

        terminated = was_active & cohort.ended
        goes_on = cohort.active & (self._steps_taken < self.horizon)
        truncated = was_active & ~terminated & ~goes_on
        cohort.active[truncated] = False
        return rewards.reshape(-1), terminated, truncated

    def admit(self, places: BoolArray) -> None:
        """Put a newcomer in each of the (n·M,) `places` that is true."""
        if places.any():
            self._started().admit(places)
            self._steps_taken[places] = 0

    def present(self) -> tuple[FloatArray, Info]:
        """The (n·M, d) states, and the info of the coming step with a row per cluster."""
        return self._started().observed, self._unobserved()

    def _begin(self, rng: np.random.Generator, options: dict | None = None) -> FloatArray:
        self._steps_taken = np.zeros(self._shape, np.int64).reshape(-1)
        return super()._begin(rng, options)
