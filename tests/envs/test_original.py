"""Policies travel between a clustered environment and its original."""

from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import needs

from agents import GFQI
from clustered_mdp import (
    InputError,
    clustered,
    collect,
    from_original,
    monte_carlo_value,
    to_original,
)

NOISE = spaces.Box(0, 1, (1,))
# Each kind of observation: its space, and how to read a cue of 0 or 1 from it.
CUES = {
    "discrete": (spaces.Discrete(2), int),
    "shifted": (spaces.Discrete(2, start=5), lambda seen: seen - 5),
    "multi": (spaces.MultiDiscrete([2, 3]), lambda seen: seen[0]),
    "tuple": (spaces.Tuple([NOISE, spaces.Discrete(2)]), lambda seen: seen[1]),
    "dict": (spaces.Dict(noise=NOISE, cue=spaces.Discrete(2)), lambda seen: seen["cue"]),
    "grid": (spaces.Box(0, 1, (2, 2), np.int64), lambda seen: seen[1, 0]),
}


class Cued(gym.Env):
    """The first action pays after a cue of 0, and the third after a cue of 1."""

    def __init__(self, kind, start=1):
        self.observation_space = deepcopy(CUES[kind][0])
        self.action_space = spaces.Discrete(3, start=start)
        self.kind = kind

    def best(self, observation):
        return self.action_space.start + 2 * CUES[self.kind][1](observation)

    def observe(self):
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.observation = self.observation_space.sample()
        return self.observation

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(), {}

    def step(self, action):
        assert action in self.action_space
        reward = float(action == self.best(self.observation))
        return self.observe(), reward, False, False, {}


@pytest.mark.parametrize("kind", CUES)
def test_our_agent_acts_in_the_original(kind):
    env = clustered(Cued, kind=kind, horizon=5)
    agent = GFQI(gamma=0, degree=1).fit(collect(env, 10, 0))
    original = Cued(kind)
    for described_by in (env, original):
        act = to_original(agent, described_by)
        observation, _ = original.reset(seed=0)
        for _ in range(10):
            observation, reward, *_ = original.step(act(observation))
            assert reward == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", CUES)
def test_a_policy_of_the_original_is_a_behaviour(kind):
    env = clustered(Cued, kind=kind, horizon=5)
    behaviour = from_original(Cued(kind).best, env)
    data = collect(env, 4, 0, policy=behaviour, epsilon=0.3)
    np.testing.assert_allclose(data.probabilities, np.where(data.rewards == 1, 0.8, 0.1))
    assert monte_carlo_value(behaviour, env, n_subjects=4).average == 5


def test_probabilities_travel_too():
    original = Cued("discrete")
    behaviour = from_original(lambda observation: [0.25, 0, 0.75], original)
    act = to_original(behaviour, original, seed=0)
    counts = np.bincount([act(0) for _ in range(400)])
    assert counts / 400 == pytest.approx([0, 0.25, 0, 0.75], abs=0.06)


def test_what_does_not_fit_the_original_is_refused():
    env = clustered(Cued, kind="shifted", horizon=5)
    with pytest.raises(InputError, match=r"one action from Discrete\(3, start=1\)"):
        collect(env, 1, 0, policy=from_original(lambda observation: 0, env))
    with pytest.raises(InputError, match="does not fit the space"):
        to_original(None, env)(0)
    with pytest.raises(InputError, match="copies no other"):
        to_original(None, "ihs")


@needs("stable_baselines3")
@pytest.mark.filterwarnings("ignore:.*unconventional shape")
@pytest.mark.parametrize("kind", ["discrete", "multi", "dict", "grid"])
def test_a_ppo_of_the_original_is_a_behaviour(kind):
    from stable_baselines3 import PPO

    original = Cued(kind, start=0)
    model = PPO("MultiInputPolicy" if kind == "dict" else "MlpPolicy", original, seed=0)
    model.policy.action_net.weight.data *= 100  # so that the probabilities depend on the state
    data = collect(clustered(Cued, 3, kind=kind, start=0, horizon=4), 2, 0, policy=model)
    for state, action, probability in zip(
        data.states, data.actions, data.probabilities, strict=True
    ):
        observation = spaces.unflatten(original.observation_space, state)
        tensor, _ = model.policy.obs_to_tensor(observation)
        own = model.policy.get_distribution(tensor).distribution.probs[0, action].item()
        assert probability == pytest.approx(own, abs=1e-5)
    with pytest.raises(InputError, match="Use a policy of this environment"):
        collect(clustered("Acrobot-v1", horizon=2), 1, 0, policy=model)
