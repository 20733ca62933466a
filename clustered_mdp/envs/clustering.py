"""`clustered`: someone else's environment, with the interface of `ClusteredMDP-v0`."""

from typing import Any

import gymnasium as gym

from clustered_mdp.scenarios.foreign import EnvMaker, Foreign, Shock
from clustered_mdp.scenarios.noise import Noise


def clustered(
    env: EnvMaker,
    cluster_size: int = 5,
    *,
    reward_shared: float = 0.0,
    reward_own: float = 0.0,
    transitions_shared: float = 0.0,
    shock: Shock | None = None,
    horizon: int | None = None,
    **options: Any,
) -> gym.Env:
    """A cluster of subjects, each in a copy of an environment with discrete actions.

    Observations are flattened, so a discrete one is one-hot. Subjects end one by one, and
    `info["active"]` says who takes the next step.

    Args:
        env: a registered id, or a function that makes the environment.
        reward_shared, reward_own: variances of normal noise on the rewards, drawn for the cluster
            and for each subject. A subject's transitions and mean rewards stay as they were.
        transitions_shared: the probability that, in a step, all subjects draw the same random
            numbers. A subject's own law stays as it was, if the environment draws from its
            `np_random`.
        shock: called before each step with a cluster's active environments, unwrapped, and a
            generator. It may change them as it likes, and so their law.
        horizon: the most steps. By default the environment's own limit.
        options: `noise_free_rewards` and `render_mode`, as for `ClusteredMDP-v0`.
    """
    scenario = Foreign(
        env=env,
        reward_noise=Noise(shared=reward_shared, own=reward_own),
        transitions_shared=transitions_shared,
        shock=shock,
        horizon=horizon,
    )
    return gym.make("ClusteredMDP-v0", scenario=scenario, cluster_size=cluster_size, **options)
