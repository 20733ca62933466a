"""Copies of other people's environments are distinct, seeded and independent, or are refused."""

import random
from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import assert_same_data, needs

from clustered_mdp import (
    DataWarning,
    InputError,
    SubjectView,
    clustered,
    collect,
    monte_carlo_value,
)

pytestmark = pytest.mark.filterwarnings("error::clustered_mdp.DataWarning")


class Walk(gym.Env):
    """A random walk with standard normal steps. Its subclasses each break one rule."""

    def __init__(self):
        self.observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = spaces.Discrete(2)

    def draw(self):
        return self.np_random.normal()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.begin()

    def begin(self):
        self.position = self.draw()
        return [self.position], {}

    def step(self, action):
        move = self.draw()
        self.position += move
        return [self.position], move, False, False, {}


class OwnGenerator(Walk):
    def draw(self):
        return self.rng.normal()


class SmallSeeds(OwnGenerator):
    def reset(self, seed=None):
        self.rng = np.random.RandomState(seed)
        return self.begin()


class NoSeed(Walk):
    def reset(self):
        return self.begin()


class GlobalNumPy(NoSeed):
    def draw(self):
        return np.random.normal()  # noqa: NPY002


class SeedsGlobalNumPy(GlobalNumPy):
    def reset(self, seed=None, options=None):
        np.random.seed(seed)  # noqa: NPY002
        return self.begin()


class GlobalPython(Walk):
    def draw(self):
        return random.gauss(0, 1)


class UnseededGenerator(OwnGenerator):
    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng()


class SamplesItsSpace(Walk):
    def draw(self):
        return self.observation_space.sample()[0]


class SeedsItself(Walk):
    def __init__(self):
        super().__init__()
        self.parts = [SimpleNamespace(rng=np.random.default_rng(0))]

    def draw(self):
        return self.parts[0].rng.normal()


def assert_sound(maker):
    """The moves are standard normal, unrelated between subjects, and the same for a seed."""
    env = clustered(maker, 2, horizon=2)
    data = collect(env, 100, seed=0)
    assert_same_data(data, collect(env, 100, seed=0))
    assert len(np.unique(data.rewards)) == 400
    assert data.rewards.std() == pytest.approx(1, abs=0.15)
    assert data.states[data.times == 0].std() == pytest.approx(1, abs=0.2)

    shared = collect(clustered(maker, 2, horizon=2, transitions_shared=1), 5, seed=0)
    by_block = shared.rewards.reshape(-1, 2)
    assert by_block[:, 0].tolist() == by_block[:, 1].tolist()
    assert len(np.unique(by_block)) == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "maker",
    [
        Walk,
        SmallSeeds,
        NoSeed,
        GlobalNumPy,
        SeedsGlobalNumPy,
        GlobalPython,
        UnseededGenerator,
        SamplesItsSpace,
    ],
)
def test_every_source_of_noise_follows_the_seed(maker):
    assert_sound(maker)


def test_an_environment_that_seeds_itself_is_reseeded_with_a_warning():
    with pytest.warns(DataWarning, match=r"seeds itself.*parts\.0\.rng.*wrap it"):
        assert_sound(SeedsItself)


@pytest.mark.parametrize("maker", [GlobalNumPy, SeedsGlobalNumPy, GlobalPython])
def test_the_global_generators_are_left_as_they_were(maker):
    def first_draws(run):
        np.random.seed(1)  # noqa: NPY002
        random.seed(1)
        run()
        return np.random.random(), random.random()  # noqa: NPY002

    assert first_draws(lambda: collect(clustered(maker, horizon=2), 2, 0)) == first_draws(list)


def test_what_a_constructor_draws_belongs_to_one_subject():
    class Patient(Walk):
        def __init__(self):
            super().__init__()
            self.level = np.random.normal()  # noqa: NPY002

        def draw(self):
            return self.level

    env = clustered(Patient, 4, horizon=2)
    first, other, again = [env.reset(seed=seed)[0] for seed in (0, 1, 0)]
    assert len(np.unique([first, other])) == 8
    assert first.tolist() == again.tolist()


class FixedSeed(Walk):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=42)


class FixedGlobalSeed(SeedsGlobalNumPy):
    def reset(self, seed=None, options=None):
        return super().reset(seed=42)


class HiddenGenerator(Walk):
    def __init__(self):
        super().__init__()
        self.draw = np.random.default_rng(0).normal


class SharedState(Walk):
    shared = SimpleNamespace(steps=0)

    def begin(self):
        self.shared.steps = 0
        return super().begin()

    def draw(self):
        self.shared.steps += 1
        return super().draw() + self.shared.steps


class OldStep(Walk):
    def step(self, action):
        return [0.0], 0.0, False, {}


class WrongShape(Walk):
    def begin(self):
        return [0.0, 0.0], {}


ONLY_WALK = Walk()


@pytest.mark.parametrize(
    ("maker", "message"),
    [
        (FixedSeed, "ignores the seed.*np_random.*Wrap it"),
        (FixedGlobalSeed, "ignores the seed.*numpy.random.*Wrap it"),
        (HiddenGenerator, "seeds itself.*Wrap it"),
        (SharedState, "share some state"),
        (lambda: ONLY_WALK, "same environment more than once"),
        (lambda: gym.Wrapper(ONLY_WALK), "same environment more than once"),
        (lambda: gym.wrappers.TimeLimit(NoSeed(), 5), "without wrappers"),
        (OldStep, "step must return"),
        (WrongShape, "does not fit the space"),
        (object, "Expected a gymnasium.Env"),
        ("Nowhere-v0", "cannot make"),
    ],
)
def test_what_cannot_be_mended_is_refused(maker, message):
    with pytest.raises(InputError, match=message):
        clustered(maker, horizon=5)


def test_noise_that_cannot_be_reached_is_warned_of():
    class Fresh(Walk):
        def draw(self):
            return np.random.default_rng().normal()

    class Frozen(NoSeed):
        def draw(self):
            return np.random.default_rng(0).normal()

    with pytest.warns(DataWarning, match="cannot be reproduced"):
        clustered(Fresh, horizon=5)
    with pytest.warns(DataWarning, match="follow one path"):
        clustered(Frozen, horizon=5)


def test_an_environment_without_noise_passes_quietly():
    class Steady(Walk):
        def draw(self):
            return 1.0

    assert monte_carlo_value(None, clustered(Steady, horizon=7), n_subjects=2).average == 7


def test_a_reward_that_is_not_finite_is_refused():
    class Diverging(Walk):
        def step(self, action):
            return [0.0], np.array([np.inf]), False, False, {}

    with pytest.raises(InputError, match="NaN or infinity in its reward"):
        collect(clustered(Diverging, horizon=2), 1, 0)


def test_arguments_reach_the_environment():
    def down(states):
        return np.ones(len(states))

    firm = clustered("FrozenLake-v1", is_slippery=False, horizon=1)
    assert set(collect(firm, 10, 0, policy=down).next_states.argmax(axis=1)) == {4}
    assert collect(firm, 1, 0).origin is None  # the id alone would make another lake
    with pytest.raises(InputError, match="is_slipery"):
        clustered("FrozenLake-v1", is_slipery=False)


def test_copies_made_from_an_id_are_those_that_gymnasium_makes():
    def slope(envs, rng):
        for env in envs:
            env.P[0][1] = [(1.0, int(rng.integers(1, 5)), 0.0, False)]

    for name, shock in (("CartPole-v1", None), ("FrozenLake-v1", slope)):
        by_id = clustered(name, shock=shock)
        by_function = clustered(gym.make, shock=shock, id=name)
        assert_same_data(collect(by_id, 5, 0), collect(by_function, 5, 0))


@pytest.mark.slow
@pytest.mark.parametrize("maker", ["MountainCar-v0", lambda: gym.make("MountainCar-v0")])
@pytest.mark.parametrize("argument", ["horizon", "max_episode_steps"])
def test_a_horizon_replaces_the_time_limit(maker, argument):
    env = clustered(maker, 1, **{argument: 230})
    assert len(collect(env, 1, 0)) == 230
    assert monte_carlo_value(None, env, n_subjects=2).average == -230
    assert monte_carlo_value(None, env, n_subjects=2, horizon=240).average == -240


def test_a_registration_keeps_its_wrappers_and_its_time_limit(monkeypatch):
    wrapper = gym.wrappers.ClipReward.wrapper_spec(min_reward=-0.5, max_reward=0)
    spec = replace(gym.spec("MountainCar-v0"), id="Gentle-v0", additional_wrappers=(wrapper,))
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert collect(clustered(spec.id, 1), 1, 0).rewards.sum() == -100
    assert collect(clustered(spec.id, 1, horizon=230), 1, 0).rewards.sum() == -115


@pytest.mark.parametrize("horizon", [230, 5])
def test_a_horizon_beside_an_id_is_the_length_of_an_episode(horizon):
    env = gym.make("ClusteredMDP-v0", scenario="MountainCar-v0", cluster_size=1, horizon=horizon)
    assert len(collect(env, 1, 0)) == horizon
    assert monte_carlo_value(None, env, n_subjects=2).average == -horizon


def test_an_id_with_no_time_limit_needs_a_horizon():
    with pytest.raises(InputError, match="horizon="):
        gym.make("ClusteredMDP-v0", scenario="Blackjack-v1")
    env = gym.make("ClusteredMDP-v0", scenario="Blackjack-v1", horizon=20)
    assert collect(env, 4, 0).terminals.sum() == 20


@needs("minari")
@pytest.mark.filterwarnings("ignore::UserWarning:minari")
def test_minari_recovers_the_horizon(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = collect(clustered("MountainCar-v0", 1, horizon=230), 1, 0)
    data.save(tmp_path / "car-v0", format="minari")
    env = minari.load_dataset("car-v0").recover_environment()
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(230)] == [False] * 229 + [True]


def test_copies_are_reused_and_closed():
    made = []
    closed = []

    class Counted(Walk):
        def __init__(self):
            super().__init__()
            made.append(self)

        def close(self):
            closed.append(self)

    env = clustered(Counted, 3, horizon=2)
    vector = gym.make_vec("ClusteredMDP-v0", 2, scenario=env.unwrapped.scenario, cluster_size=3)
    collect(env, 2, 0)
    monte_carlo_value(None, env, n_subjects=4)
    assert len(closed) == len(made)

    for each, n_subjects in ((env, 3), (vector, 6)):
        first, *_, last = [each.reset(seed=seed)[0] for seed in (0, 1, 0)]
        assert first.tolist() == last.tolist()
        assert len(made) - len(closed) == n_subjects
        each.close()
        assert sorted(map(id, closed)) == sorted(map(id, made))


def test_the_action_mask_is_passed_on():
    taxi = next(name for name in gym.registry if name.startswith("Taxi-"))
    original = gym.make(taxi).unwrapped
    for env in (
        clustered(taxi, 3),
        gym.make("ClusteredMDPSubject-v0", scenario=taxi),
        SubjectView(gym.make_vec("ClusteredMDP-v0", 2, scenario=taxi, cluster_size=2)),
    ):
        results = [env.reset(seed=0), *(env.step(env.action_space.sample()) for _ in range(5))]
        for states, *_, info in results:
            expected = [original.action_mask(state) for state in np.ravel(states.argmax(axis=-1))]
            np.testing.assert_array_equal(info["action_mask"].reshape(-1, 6), expected, strict=True)
