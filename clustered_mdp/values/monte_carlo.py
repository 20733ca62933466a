"""A policy's value by simulation, for any scenario.

Estimand: the long-run average reward, and the discounted return from the initial law. Where
episodes end, the total reward takes the place of the average.

Equation: the mean over independent clusters of each one's mean return, with the standard error of
a mean. Rewards are simulated without their noise, which has mean zero and would only add variance.

Assumptions: the states are near their stationary law after the burn-in, and what the horizon cuts
off is negligible.
"""

import math
from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.checks import fraction, whole_number, within_limit
from clustered_mdp.common.progress import track
from clustered_mdp.envs.base import Environment, scenario_of
from clustered_mdp.policies import PolicyLike, action_probabilities, cluster_size_of, sample_actions
from clustered_mdp.scenarios.world import World, named_policy
from clustered_mdp.values.value import Value

# An endless scenario runs until the discount factor is this small. It runs for at least so many
# steps whatever the discount, because the long-run average needs them.
NEGLIGIBLE_DISCOUNT = 1e-5
MIN_HORIZON = 100
# Where episodes end but have no limit. The run stops as soon as all of them have ended.
EPISODE_LIMIT = 1000
# The long-run average leaves out one part in this many of the horizon. A longer burn-in would
# forget the initial law better, and leave fewer steps to average.
BURN_IN_PARTS = 5
MIN_CLUSTERS = 2  # the fewest that give a standard error
# With fewer transitions, simulating is over too soon for a progress bar to help.
TRANSITIONS_FOR_A_PROGRESS_BAR = 10_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """A simulation in which any policy can be run. All of them meet the same noise."""

    scenario: World
    gamma: float
    sizes: IntArray  # (clusters,) the number of subjects in each
    horizon: int
    burn_in: int
    seed: int

    def returns(self, policy: PolicyLike | str) -> FloatArray:
        """(2, clusters): each cluster's average reward, and its discounted return, per subject."""
        scenario = self.scenario
        rng = np.random.default_rng(self.seed)
        cohort = scenario.start(self.sizes, rng)
        policy = named_policy(policy, scenario)
        n_subjects = int(self.sizes.sum())
        is_long = n_subjects * self.horizon > TRANSITIONS_FOR_A_PROGRESS_BAR

        totals = np.zeros((2, n_subjects))
        for time in track(range(self.horizon), "Simulating", self.horizon, long=is_long):
            probabilities = action_probabilities(policy, cohort.observed, scenario.n_actions)
            rewards = cohort.step(sample_actions(probabilities, rng), noise_free_rewards=True)
            totals += np.outer([self._weight_in_average(time), self.gamma**time], rewards)
            if not cohort.active.any():
                break
        first_subjects = np.cumsum(self.sizes) - self.sizes
        return np.add.reduceat(totals, first_subjects, axis=1) / self.sizes

    def _weight_in_average(self, time: int) -> float:
        if self.scenario.ends:  # the "average" is then an episode's total
            return 1.0
        if time < self.burn_in:
            return 0.0
        return 1 / (self.horizon - self.burn_in)


def default_horizon(scenario: World, gamma: float) -> int:
    """Enough steps for episodes to end, or for the rest of the discounted return to vanish."""
    if scenario.ends:
        return scenario.stages or scenario.horizon or EPISODE_LIMIT
    if gamma**MIN_HORIZON <= NEGLIGIBLE_DISCOUNT:
        return MIN_HORIZON
    return max(MIN_HORIZON, math.ceil(math.log(NEGLIGIBLE_DISCOUNT) / math.log(gamma)))


def default_burn_in(horizon: int) -> int:
    """The first steps, which the long-run average leaves out."""
    return horizon // BURN_IN_PARTS


def equal_clusters(n_subjects: int, cluster_size: int) -> IntArray:
    """The sizes of equal clusters that hold about `n_subjects` in all."""
    n_clusters = max(n_subjects // cluster_size, MIN_CLUSTERS)
    return np.full(n_clusters, cluster_size)


def monte_carlo_value(
    policy: PolicyLike | str,
    env: Environment | World | str,
    gamma: float = 0.9,
    *,
    minus: PolicyLike | str | EllipsisType = ...,
    n_subjects: int = 2000,
    horizon: int | None = None,
    seed: int = 0,
) -> Value:
    """A policy's `.average` and `.discounted` value, with `.average_se` and `.discounted_se`.

    Subjects are independent, unless the policy acts on whole clusters, and rewards are free of
    noise. The long-run average leaves out the first fifth of the horizon.
    With `minus`, the result is the difference from that policy on the same noise.
    """
    scenario = scenario_of(env)
    fraction("gamma", gamma, allow_one=scenario.ends)
    n_subjects = whole_number("n_subjects", n_subjects, least=MIN_CLUSTERS)
    within_limit("rows", n_subjects, "Simulate fewer subjects.")
    if horizon is None:
        horizon = default_horizon(scenario, gamma)
    horizon = whole_number("horizon", horizon)

    cluster_size = max(cluster_size_of(policy), cluster_size_of(minus))
    experiment = Experiment(
        scenario=scenario,
        gamma=gamma,
        sizes=equal_clusters(n_subjects, cluster_size),
        horizon=horizon,
        burn_in=default_burn_in(horizon),
        seed=seed,
    )
    returns = experiment.returns(policy)
    if minus is not ...:  # None is a policy, so it cannot mark the absence of one
        returns = returns - experiment.returns(minus)
    return _summarise(returns)


def _summarise(returns: FloatArray) -> Value:
    """The means of the (2, clusters) returns, with their standard errors."""
    n_clusters = returns.shape[1]
    average, discounted = returns.mean(axis=1)
    average_se, discounted_se = returns.std(axis=1, ddof=1) / math.sqrt(n_clusters)
    return Value(
        average=float(average),
        discounted=float(discounted),
        average_se=float(average_se),
        discounted_se=float(discounted_se),
    )
