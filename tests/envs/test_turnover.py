"""Where subjects end one by one, a learner sees no transition after a subject's end."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import needs

from clustered_mdp import FiniteScenario, InputError, Noise, Scenario, SubjectView, clustered

HORIZON = 4
GOAL = 3


class Counter(gym.Env):
    """The state counts how often action 1 was taken, and the episode ends at `GOAL`."""

    observation_space = spaces.Box(0, GOAL, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count = (options or {}).get("count", 0)
        return [self.count], {}

    def step(self, action):
        self.count += action
        return [self.count], 1.0, self.count == GOAL, False, {}


COUNTING = Scenario(
    transition=lambda states, actions: states + actions[:, None],
    reward=lambda states, actions: np.ones(len(states)),
    initial=lambda rng, count: np.zeros((count, 1)),
    terminal=lambda states: states[:, 0] >= GOAL,
    state_noise=Noise(),
    reward_noise=Noise(),
)
SCENARIOS = {
    "additive": COUNTING,
    "finite": FiniteScenario(
        transitions=np.stack([np.eye(GOAL + 1), np.eye(GOAL + 1, k=1)], axis=1),
        rewards=np.ones((GOAL + 1, 2)),
        initial=np.eye(GOAL + 1)[0],
        terminal=np.arange(GOAL + 1) == GOAL,
    ),
    "foreign": clustered(Counter, horizon=HORIZON).unwrapped.scenario,
}


def clusters(scenario, mode="vector_entry_point", **options):
    options |= {"scenario": scenario, "cluster_size": 3, "horizon": HORIZON, "reward_shared": 1}
    return gym.make_vec("ClusteredMDP-v0", 2, mode, **options)


class Referee:
    """Follows each subject's count and steps, and checks every transition against them."""

    def __init__(self):
        self.counts = np.zeros(6)
        self.steps = np.zeros(6)
        self.n_ended = 0
        self.n_cut_short = 0

    def check(self, real, actions, next_states, rewards, terminated, truncated):
        self.counts += real * actions
        self.steps += real
        assert next_states[real, 0].tolist() == self.counts[real].tolist()
        assert terminated[real].tolist() == (self.counts == GOAL)[real].tolist()
        assert truncated[real].tolist() == ((self.steps == HORIZON) & ~terminated)[real].tolist()
        for cluster in (slice(0, 3), slice(3, 6)):  # newcomers share their cluster's noise too
            assert len(set(rewards[cluster][real[cluster]])) <= 1
        assert rewards[real].all()

        self.n_ended += (real & terminated).sum()
        self.n_cut_short += (real & truncated).sum()
        self.counts[terminated | truncated] = 0
        self.steps[terminated | truncated] = 0


def play(view):
    """Run a view by Gymnasium's rule, and return the steps that were no transition per episode."""
    rng = np.random.default_rng(0)
    referee = Referee()
    view.reset(seed=0)
    real = np.ones(6, bool)
    n_idle = 0
    for _ in range(100):
        actions = (rng.random(6) < 0.7).astype(int)
        states, rewards, terminated, truncated, _ = view.step(actions)
        referee.check(real, actions, states, rewards, terminated, truncated)
        assert not rewards[~real].any()
        real = ~(terminated | truncated)
        n_idle += (~real).sum()
    assert min(referee.n_ended, referee.n_cut_short) > 20
    return n_idle / (referee.n_ended + referee.n_cut_short)


@pytest.mark.parametrize("dose", [False, True])
@pytest.mark.parametrize("kind", SCENARIOS)
def test_a_newcomer_starts_in_the_step_after_an_end(kind, dose):
    assert play(SubjectView(clusters(SCENARIOS[kind], dose=dose))) == 1


def test_a_place_that_must_stay_empty_keeps_its_flag_raised():
    assert play(SubjectView(clusters(SCENARIOS["foreign"], "sync"))) > 1


@needs("stable_baselines3")
@pytest.mark.parametrize("kind", SCENARIOS)
def test_every_step_of_stable_baselines_is_a_transition(kind):
    from agents import to_sb3

    rng = np.random.default_rng(0)
    referee = Referee()
    env = to_sb3(clusters(SCENARIOS[kind]))
    env.seed(0)
    env.reset()
    for _ in range(100):
        actions = (rng.random(6) < 0.7).astype(int)
        states, rewards, done, infos = env.step(actions)
        assert not states[done].any()
        pairs = zip(infos, states, strict=True)
        reached = np.array([info.get("terminal_observation", state) for info, state in pairs])
        truncated = np.array([info.get("TimeLimit.truncated", False) for info in infos])
        referee.check(np.ones(6, bool), actions, reached, rewards, done & ~truncated, truncated)
    assert min(referee.n_ended, referee.n_cut_short) > 20


@needs("stable_baselines3")
def test_stable_baselines_is_refused_where_a_place_would_stay_empty():
    from agents import to_sb3

    env = to_sb3(clusters(replace(COUNTING, stages=HORIZON)))
    env.reset()
    with pytest.raises(InputError, match="ClusteredMDPSubject-v0"):
        for _ in range(GOAL):
            env.step(np.array([1, 0, 0, 0, 0, 0]))


def test_the_options_of_a_reset_reach_every_copy():
    scenario = SCENARIOS["foreign"]
    for env in (
        gym.make("ClusteredMDP-v0", scenario=scenario),
        gym.make("ClusteredMDPSubject-v0", scenario=scenario),
        SubjectView(clusters(scenario)),
    ):
        assert set(env.reset(options={"count": 2})[0].flat) == {2}
    with pytest.raises(InputError, match="takes no options"):
        gym.make("ClusteredMDP-v0").reset(options={"count": 2})


def test_a_list_of_seeds_is_refused_with_a_remedy_that_works():
    with pytest.raises(InputError, match='vectorization_mode="sync"'):
        gym.make_vec("ClusteredMDP-v0", 2).reset(seed=[1, 2])
    states, _ = gym.make_vec("ClusteredMDP-v0", 2, "sync").reset(seed=[1, 2])
    assert states[1].tolist() == gym.make("ClusteredMDP-v0").reset(seed=2)[0].tolist()
