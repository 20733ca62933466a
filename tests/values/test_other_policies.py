"""Policies that other libraries made get the value that they really have."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.tree import DecisionTreeClassifier
from support import make, needs, simulate

from agents import GFQI, evaluate, to_sb3
from clustered_mdp import (
    FiniteScenario,
    FitWarning,
    InputError,
    clustered,
    collect,
    exact_value,
    monte_carlo_value,
    regret,
)
from clustered_mdp.envs.base import scenario_of
from clustered_mdp.formats.d3rlpy import import_d3rlpy


def finite(dtype=np.float32, **options):
    """Its tables are rounded too."""
    rng = np.random.default_rng(0)
    transitions = rng.dirichlet(np.ones(5), (5, 3)).astype(dtype)
    return FiniteScenario(transitions=transitions, rewards=rng.normal(3, 1, (5, 3)), **options)


SCENARIOS = {
    "ihs": "ihs",
    "synthetic": "synthetic",
    "stages": "three-stage",
    "finite": finite(),
    "ending": finite(terminal=[0, 0, 0, 0, 1]),
}


def as_function(logits, dtype):
    return lambda states: special.softmax(logits(states), axis=1).astype(dtype)


def as_tensors(logits, dtype):
    import torch

    def policy(states):
        scores = torch.tensor(logits(states), requires_grad=True)
        return scores.to(getattr(torch, dtype)).softmax(dim=1)

    return policy


def as_distribution(logits, dtype):
    import torch

    return lambda states: torch.distributions.Categorical(logits=torch.tensor(logits(states)))


def as_module(logits, dtype):
    import torch

    linear = torch.nn.Linear(*logits.weights.shape)
    linear.weight.data = torch.tensor(logits.weights.T)
    linear.bias.data = torch.tensor(logits.bias)
    module = torch.nn.Sequential(torch.nn.Dropout(0.5), linear, torch.nn.Softmax(dim=1))
    return module.to(getattr(torch, dtype))


def as_d3rlpy(logits, dtype):
    from agents.deep.tensors import private_torch

    algo = import_d3rlpy().algos.DQNConfig().create()
    with private_torch(0):
        algo.create_impl(logits.weights.shape[:1], logits.weights.shape[1])
    return algo


def as_ppo(logits, dtype):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    env = VecNormalize(to_sb3(make(logits.scenario)))
    return PPO("MlpPolicy", env, n_steps=8, batch_size=40, seed=0).learn(40)


class Logits:
    """Random, and linear in the standardised state."""

    def __init__(self, scenario, seed):
        self.scenario = scenario
        data = simulate(scenario)
        rng = np.random.default_rng(seed)
        shape = (data.states.shape[1], data.n_actions)
        self.weights = rng.normal(size=shape) / data.states.std(axis=0)[:, None]
        self.bias = rng.normal(size=data.n_actions) - data.states.mean(axis=0) @ self.weights

    def __call__(self, states):
        return states @ self.weights + self.bias


KINDS = [
    *((as_function, dtype) for dtype in ("float16", "float32", "float64")),
    *(
        pytest.param(kind, dtype, marks=needs("torch", "d3rlpy", "stable_baselines3"))
        for kind, dtypes in [
            (as_tensors, ("bfloat16", "float16", "float32")),
            (as_module, ("float32", "float64")),
            (as_distribution, ("float64",)),
            (as_d3rlpy, ("float32",)),
            (as_ppo, ("float32",)),
        ]
        for dtype in dtypes
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize(("kind", "dtype"), KINDS)
def test_exact_values_agree_with_simulated_ones(kind, dtype, name):
    scenario = SCENARIOS[name]
    logits = Logits(scenario, seed=list(f"{kind.__name__} {dtype} {name}".encode()))
    policy = kind(logits, dtype)
    exact = exact_value(policy, scenario)
    simulated = monte_carlo_value(policy, scenario, n_subjects=500)
    assert abs(exact.average - simulated.average) < 4.5 * simulated.average_se
    assert abs(exact.discounted - simulated.discounted) < 4.5 * simulated.discounted_se
    if kind not in (as_d3rlpy, as_ppo):
        in_double = exact_value(as_function(logits, "float64"), scenario)
        assert exact.average == pytest.approx(in_double.average, abs=0.01)


def constant(*probabilities, dtype=float):
    return lambda states: np.tile(np.array(probabilities, dtype), (len(states), 1))


@pytest.mark.parametrize(
    "policy", [constant(0.2, 0.8, dtype=np.float32), constant(0.2, 0.8 + 1e-8)]
)
def test_a_rounding_error_is_not_magnified(policy):
    assert regret(policy, "ihs") == pytest.approx(regret(constant(0.2, 0.8), "ihs"), abs=1e-6)


def test_rounded_tables_have_the_stationary_reward():
    scenario = finite()
    probabilities = np.full((5, 3), 1 / 3, np.float32)
    transitions, rewards = finite(float).chain(probabilities)
    stationary = np.linalg.matrix_power(transitions, 200)[0]
    assert exact_value(None, scenario).average == pytest.approx(stationary @ rewards, abs=1e-6)
    assert np.abs(transitions.sum(axis=1) - 1).max() < 1e-15


def test_probabilities_are_recorded_as_given_and_scores_are_refused():
    data = collect(make("multistate"), 5, 0, policy=constant(0.1, 0.2, 0.7))
    assert set(data.probabilities) == {0.1, 0.2, 0.7}
    with pytest.raises(InputError, match="sum to 1"):
        regret(constant(0.5, 0.499), "ihs")


def test_a_policy_that_draws_its_own_actions_is_not_taken_for_one_draw():
    rng = np.random.default_rng(0)
    with pytest.warns(FitWarning, match="different actions for the same states"):
        value = exact_value(lambda states: rng.integers(3, size=len(states)), finite())
    assert value.average == pytest.approx(exact_value(None, finite()).average, abs=0.01)


@needs("torch")
def test_a_module_is_left_as_it_was():
    import torch

    norm = torch.nn.BatchNorm1d(1)
    module = torch.nn.Sequential(norm, torch.nn.Linear(1, 2), torch.nn.Softmax(dim=1))
    evaluate(module, simulate())
    assert module.training and norm.training and norm.running_mean.item() == 0


@pytest.fixture(scope="module")
def normalised_ppo():
    """It treats where the state is above its mean, and so everyone if it is given raw states."""
    pytest.importorskip("stable_baselines3")
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    env = VecNormalize(to_sb3(gym.make_vec("ClusteredMDP-v0", 4, scenario="ihs")))
    model = PPO("MlpPolicy", env, n_steps=16, seed=0, policy_kwargs={"net_arch": []}).learn(320)
    model.policy.action_net.weight.data = torch.tensor([[0.0], [2.0]])
    model.policy.action_net.bias.data = torch.zeros(2)
    return model


def test_a_model_sees_states_through_its_vec_normalize(normalised_ppo):
    statistics = normalised_ppo.get_vec_normalize_env().obs_rms
    mean, sd = statistics.mean.item(), np.sqrt(statistics.var.item())

    def rule(states):
        return states[:, 0] > mean

    for policy in (normalised_ppo, normalised_ppo.predict):
        assert regret(policy, "ihs") == pytest.approx(regret(rule, "ihs"))
    data = collect(make(), 10, 0, policy=normalised_ppo)
    treats = special.expit(2 * (data.states[:, 0] - mean) / sd)
    expected = np.where(data.actions == 1, treats, 1 - treats)
    np.testing.assert_allclose(data.probabilities, expected, atol=1e-6)
    assert evaluate(normalised_ppo, data).estimate == evaluate(rule, data).estimate
    assert statistics.mean.item() == mean


def test_a_study_carries_the_normalisation_to_its_cells(normalised_ppo):
    from agents.benchmark.identity import Identity

    sent = pickle.loads(Identity(normalised_ppo).pickled())
    assert regret(sent, "ihs") == regret(normalised_ppo, "ihs")


def test_a_model_that_was_loaded_without_its_statistics_warns(normalised_ppo, tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    normalised_ppo.save(tmp_path / "model")
    normalised_ppo.get_vec_normalize_env().save(tmp_path / "statistics")
    loaded = PPO.load(tmp_path / "model")
    with pytest.warns(FitWarning, match="loaded without it"):
        regret(loaded, "ihs")
    env = to_sb3(gym.make_vec("ClusteredMDP-v0", 4, scenario="ihs"))
    loaded.set_env(VecNormalize.load(tmp_path / "statistics", env))
    with warnings.catch_warnings(action="error"):
        assert regret(loaded, "ihs") == regret(normalised_ppo, "ihs")


@needs("stable_baselines3")
@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_a_plain_model_is_quiet_and_one_under_a_wrapper_is_not(name, tmp_path):
    import stable_baselines3

    kind = getattr(stable_baselines3, name)
    options = {"n_steps": 64} if name == "PPO" else {"buffer_size": 100}
    env = gym.make("ClusteredMDPSubject-v0", scenario="ihs")
    kind("MlpPolicy", env, seed=0, **options).learn(8).save(tmp_path / "model")
    loaded = kind.load(tmp_path / "model")
    with warnings.catch_warnings(action="error"):
        regret(loaded, "ihs")
    with pytest.warns(FitWarning, match="trained under NormalizeObservation"):
        regret(kind("MlpPolicy", gym.wrappers.NormalizeObservation(env), **options), "ihs")


@needs("d3rlpy")
def test_a_d3rlpy_algorithm_that_cannot_act_here_is_refused():
    algos = import_d3rlpy().algos
    other_states = algos.DQNConfig().create()
    other_states.create_impl((4,), 2)
    for algo, cause in [
        (algos.DQNConfig().create(), "Fit it first"),
        (algos.TD3Config().create(), "continuous actions"),
        (algos.DiscreteDecisionTransformerConfig().create(), "history"),
        (other_states, "Use a policy of this environment"),
    ]:
        with pytest.raises(InputError, match=cause):
            regret(algo, "ihs")


@pytest.mark.slow
@needs("stable_baselines3")
@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
@pytest.mark.parametrize("name", ["ClusteredMDPSubject-v0", "ClusteredMDP-v0"])
def test_stable_baselines_evaluates_our_agents(name):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    agent = GFQI().fit(simulate("synthetic"))
    env = make_vec_env(lambda: gym.make(name, noise_free_rewards=True), seed=0)
    mean, sd = evaluate_policy(agent, env, n_eval_episodes=400)
    expected = 5 * monte_carlo_value(agent, "synthetic", horizon=5, burn_in=0).average
    assert mean == pytest.approx(expected, abs=4 * sd / 20)


@needs("stable_baselines3")
def test_one_cluster_is_a_vec_env_of_its_subjects():
    from stable_baselines3 import PPO

    env = to_sb3(clustered("CartPole-v1", 4))
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(256)
    assert env.num_envs == 4 and model.num_timesteps == 256
    with pytest.raises(InputError, match="ClusteredMDP-v0"):
        to_sb3(gym.make_vec("CartPole-v1", 2))


@pytest.mark.parametrize("env", [lambda: make(horizon=7), lambda: make("three-stage")])
def test_wrappers_find_the_horizon(env):
    timed = gym.wrappers.TimeAwareObservation(env())
    timed.reset(seed=0)
    ends = [any(timed.step(timed.action_space.sample())[2:4]) for _ in range(timed.max_timesteps)]
    assert ends.index(True) + 1 == len(ends) == (scenario_of(env()).stages or 7)


@needs("torch")
def test_a_module_with_a_predict_method_is_not_trained_by_being_asked():
    import torch

    class Normed(torch.nn.BatchNorm1d):
        def predict(self, states):
            return (self(torch.as_tensor(states).float())[:, 0] > 0).long()

    module = Normed(1)
    module.running_mean += 1
    expected = exact_value(lambda states: states[:, 0] > 1, "synthetic")
    assert exact_value(module, "synthetic").average == pytest.approx(expected.average)
    assert module.running_mean == 1


def test_a_policy_that_draws_its_actions_is_valued_as_the_mixture():
    data = simulate(n=20)
    rng = np.random.default_rng(0)
    with pytest.warns(FitWarning, match="different actions for the same states"):
        drawn = evaluate(lambda states: rng.integers(2, size=len(states)), data)
    mixture = evaluate(None, data)
    assert drawn.estimate == pytest.approx(mixture.estimate, abs=0.2 * mixture.se)


def test_columns_are_read_by_their_labels():
    def labelled(states):
        return pd.DataFrame({1: 0.9, 0: 0.1}, range(len(states)))

    def in_order(states):
        return np.tile([0.1, 0.9], (len(states), 1))

    assert exact_value(labelled, "synthetic") == exact_value(in_order, "synthetic")

    data = simulate("multistate")
    reversed_columns = pd.DataFrame(data.states, columns=data.state_names).iloc[:, ::-1]
    rule = data.states[:, 0] > 0
    trees = (
        DecisionTreeClassifier(max_depth=1).fit(x, rule) for x in (reversed_columns, data.states)
    )
    by_name, by_position = (evaluate(tree, data, cross_fit=False).estimate for tree in trees)
    assert by_name == by_position
