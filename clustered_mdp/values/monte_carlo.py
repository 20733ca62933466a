"""Values by simulation, for any scenario."""

import math
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import fraction, whole_number, within_limit
from clustered_mdp.common.progress import track
from clustered_mdp.envs.base import scenario_of
from clustered_mdp.policies import Policy, action_probabilities, cluster_size_of, sample_actions
from clustered_mdp.scenarios.world import World, named_policy
from clustered_mdp.values.value import Value


def default_horizon(scenario: World, gamma: float) -> int:
    """Long enough for episodes to end, or the discounted tail to be a hundred-thousandth."""
    if scenario.ends:
        return scenario.stages or scenario.horizon or 1000
    return max(100, math.ceil(math.log(1e-5) / math.log(max(gamma, 0.5))))


def rollout(
    policy: Policy,
    scenario: World,
    gamma: float,
    sizes: Array,
    horizon: int,
    burn_in: int,
    seed: int,
) -> Array:
    """(2, clusters): each cluster's average reward after the burn-in, and its discounted return."""
    rng = np.random.default_rng(seed)
    cohort, policy = scenario.start(sizes, rng), named_policy(policy, scenario)
    totals = np.zeros((2, sizes.sum()))
    for t in track(range(horizon), "Simulating", horizon, long=totals.size * horizon > 2e7):
        choices = action_probabilities(policy, cohort.observed, scenario.n_actions)
        rewards = cohort.step(sample_actions(choices, rng), noise_free_rewards=True)
        share = 1 if scenario.ends else (t >= burn_in) / (horizon - burn_in)
        totals += np.outer([share, gamma**t], rewards)
        if not cohort.active.any():
            break
    return np.add.reduceat(totals, np.cumsum(sizes) - sizes, axis=1) / sizes


def summarise(returns: Array) -> Value:
    errors = returns.std(axis=1, ddof=1) / math.sqrt(returns.shape[1])
    return Value(*map(float, [*returns.mean(axis=1), *errors]))


def monte_carlo_value(
    policy: Policy,
    env: Any,
    gamma: float = 0.9,
    *,
    minus: Policy = ...,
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
    within_limit("rows", whole_number("n_subjects", n_subjects, 2), "Simulate fewer subjects.")
    steps = (
        default_horizon(scenario, gamma) if horizon is None else whole_number("horizon", horizon)
    )
    size = max(map(cluster_size_of, (policy, minus)))
    design = (scenario, gamma, np.full(max(n_subjects // size, 2), size), steps, steps // 5, seed)
    returns = rollout(policy, *design)
    return summarise(returns if minus is ... else returns - rollout(minus, *design))
