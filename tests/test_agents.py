"""The contract that every agent keeps, and awkward data."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.preprocessing import FunctionTransformer, SplineTransformer
from support import STORED, TRIAL, needs, rebuilt, simulate

import agents
from agents import AGTD, CQL, DQN, FQI, GFQI, DoubleDQN, PolicyTree, TabularFQI, TreeFQI
from clustered_mdp import ClusteredDataset, regret

DEEP = [CQL, DQN, DoubleDQN]
EVERY = [FQI(), AGTD(), GFQI(), GFQI(degree=2), GFQI(degree="cv")]
EVERY += [TreeFQI(0.5), TabularFQI(0.5), PolicyTree(0.5)]
EVERY += [
    pytest.param(kind(n_steps=20, target_update_interval=2), marks=needs("d3rlpy")) for kind in DEEP
]
DEGREES = pytest.mark.parametrize("degree", [2, "cv", "auto"])


@pytest.mark.slow
@pytest.mark.parametrize("agent", EVERY, ids=str)
def test_the_contract(agent, tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, agent = simulate("multistate"), clone(agent)
    if isinstance(agent, TabularFQI):
        data = rebuilt(data, states=np.sign(data.states), next_states=np.sign(data.next_states))
        agent.set_params(lasting="none")  # which would find what the signs leave out
    with pytest.raises(NotFittedError):
        agent.predict(data.states)
    assert agent.fit(data) is agent
    q = agent.q_values(data.states)
    assert q.shape == (len(data), 3)
    np.testing.assert_array_equal(agent.predict(data.states), q.argmax(axis=1))
    values = agent.predict_value(data.states, data.actions[:, None].astype(np.float32))
    np.testing.assert_array_equal(values, q[np.arange(len(data)), data.actions])
    assert not agent.predict(data.states, available=np.zeros(len(data), bool)).any()
    assert (capfd.readouterr(), list(tmp_path.iterdir())) == (("", ""), [])
    with pytest.raises(ValueError, match=r"shape \(N, 3\)"):
        agent.predict(np.zeros((4, 2)))
    with pytest.raises(ValueError, match="NaN"):
        agent.predict([[0, np.nan, 0]])

    agent.save("policy.json")
    assert "agents." not in (tmp_path / "policy.json").read_text()
    for twin in (agents.load("policy.json"), clone(agent).fit(data)):
        assert type(twin) is type(agent)
        np.testing.assert_allclose(twin.q_values(data.states), q, atol=1e-10)
    with pytest.raises(FileExistsError):
        agent.save("policy.json")


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["heteroscedastic", "multistate"])
@pytest.mark.parametrize(
    "options", [{"degree": 2}, {"degree": "cv"}, {}, {"phi_star": "kernel"}], ids=str
)
def test_order_labels_and_units_do_not_matter(scenario, options):
    rng, data = np.random.default_rng(0), simulate(scenario, sizes=[3, 9, 5, 6, 12, 4, 7, 8])
    other = rebuilt(
        data,
        states=1e4 - 300 * data.states,
        next_states=1e4 - 300 * data.next_states,
        rewards=5e3 + 1e-2 * data.rewards,
        actions=data.n_actions - 1 - data.actions,
        clusters=np.array(list("qwertyui"))[data.clusters],
        subjects=-data.subjects,
        times=data.times + 2000,
    ).subset(rng.permutation(len(data)))
    q = GFQI(**options).fit(data).q_values(data.states)
    moved = GFQI(**options).fit(other).q_values(1e4 - 300 * data.states)
    np.testing.assert_allclose((moved[:, ::-1] - 5e4) / 1e-2, q, atol=1e-4)


@DEGREES
def test_singleton_clusters_give_agtd(degree):
    data = simulate(n=60, sizes=1)
    agent = GFQI(degree=degree).fit(data)
    assert agent.rho_ == 0
    np.testing.assert_allclose(
        agent.q_values(data.states), AGTD(degree=degree).fit(data).q_values(data.states)
    )


@DEGREES
def test_one_huge_cluster(degree):
    agent = GFQI(degree=degree).fit(simulate("linear", n=1, sizes=3000, horizon=10))
    assert regret(agent, "linear") < 0.003


@pytest.mark.parametrize("degree", [2, "auto"])
@pytest.mark.parametrize("own", [1e-6, 0])
def test_rho_near_one(degree, own):
    data = simulate("linear", sizes=[3, 9, 5, 6, 12, 4, 7, 8], reward_own=own)
    agent = GFQI(0, degree).fit(data)
    assert agent.converged_ and 0.9 < agent.rho_ < 1
    assert np.diff(agent.q_values([0, 1]))[:, 0] == pytest.approx([0.5, 1.5], abs=0.01)


@pytest.mark.parametrize("degree", [2, "auto"])
@pytest.mark.parametrize(("pull", "rho"), [(0.5, -0.75 / 3.25), (1, -1 / 3)])
def test_rho_below_zero(degree, pull, rho):
    data = simulate("linear", n=100, sizes=4, noise_free_rewards=True)
    noise = np.random.default_rng(0).normal(size=(800, 4))
    noise -= pull * noise.mean(axis=1, keepdims=True)
    agent = GFQI(0, degree).fit(rebuilt(data, rewards=data.rewards + noise.ravel()))
    assert -1 / 3 < agent.rho_ == pytest.approx(rho, abs=0.02)
    assert np.diff(agent.q_values([0, 1]))[:, 0] == pytest.approx([0.5, 1.5], abs=0.15)


@DEGREES
def test_constant_and_collinear_columns_add_nothing(degree):
    def padded(states):
        return np.column_stack([states, 0 * states + 0.1, 3 - 2 * states])

    data = simulate("linear", n=30)
    wide = rebuilt(data, states=padded(data.states), next_states=padded(data.next_states))
    found = GFQI(degree=degree).fit(wide).q_values(wide.states)
    expected = GFQI(degree=degree).fit(data).q_values(data.states)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@DEGREES
def test_constant_states_and_rewards(degree):
    data = simulate()
    flat = rebuilt(
        data, states=0 * data.states, next_states=0 * data.states, rewards=0 * data.rewards + 2
    )
    np.testing.assert_allclose(GFQI(degree=degree).fit(flat).q_values([0]), [[20, 20]])


@DEGREES
def test_an_action_never_taken_is_never_chosen(degree):
    data = simulate()
    skipping = rebuilt(data, actions=2 * data.actions, rewards=data.rewards - 100, n_actions=3)
    with pytest.warns(UserWarning, match="Action 1 was never taken"):
        agent = GFQI(degree=degree).fit(skipping)
    np.testing.assert_array_equal(
        agent.predict(data.states), 2 * GFQI(degree=degree).fit(data).predict(data.states)
    )
    with pytest.raises(ValueError, match="no action in the fitted data"):
        agent.contrast(data.states, 1)


def test_an_action_taken_twice_cannot_carry_a_quadratic():
    data = simulate()
    with pytest.warns(UserWarning) as caught:
        GFQI(0, 2).fit(rebuilt(data, actions=np.arange(len(data)) < 2))
    assert "too few distinct states" in str(caught[0].message)


def test_a_bellman_equation_with_no_stable_root_is_flagged():
    states = np.linspace(-1, 1, 40)  # each state doubles, so the value is infinite
    data = ClusteredDataset.from_transitions(
        states,
        np.arange(40) % 2,
        states,
        2 * states,
        clusters=np.arange(40) % 5,
        times=np.arange(40),
    )
    with pytest.warns(ConvergenceWarning, match="Do not rely"):
        agent = GFQI(degree=1).fit(data)
    assert agent.converged_ is False
    assert np.isfinite(agent.q_values(states)).all()


def test_whatever_is_called_converged_solves_the_equation():
    flags = []
    for seed in range(80):
        data = simulate("synthetic", 5, seed, 5, 5)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            agent = FQI(degree=4).fit(data)
        future = 0.9 * agent.q_values(data.next_states).max(axis=1)
        errors = data.rewards + future - agent.predict_value(data.states, data.actions)
        moments = (errors * data.actions) @ np.vander(data.states[:, 0], 5)
        assert np.abs(moments).max() < 1e-4 if agent.converged_ else caught
        flags.append(agent.converged_)
    assert 0.8 < np.mean(flags) < 1


def test_availability_limits_the_maximum_and_does_not_bias_the_contrast():
    rng, count = np.random.default_rng(0), 4000
    available, then = rng.random((2, count)) < 0.5
    actions = available * rng.integers(2, size=count)
    data = ClusteredDataset.from_transitions(
        rng.normal(size=count),
        actions,
        actions + 3.0 * ~available,
        rng.normal(size=count),
        clusters=np.arange(count),
        times=np.zeros(count),
        available=available,
        next_available=then,
    )
    future = 0.9 * (0.5 * 1 + 0.5 * 3) / 0.1
    q = GFQI(degree=1).fit(data).q_values([0, 0], available=[True, False])
    assert q - future == pytest.approx(np.array([[0, 1], [3, -np.inf]]), abs=0.4)
    assert q[0, 1] - q[0, 0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (GFQI(gamma=1), "below 1"),
        (GFQI(degree="automatic"), "Did you mean 'auto'"),
        (GFQI(degree=1.5), "whole number"),
        (GFQI(correlation="ar1"), "no correlation 'ar1'"),
        (GFQI(degree=3, basis=SplineTransformer()), "degree=1"),
        (FQI(correlation="exchangeable"), "Use GFQI"),
        (FQI(variance="model"), "Use AGTD"),
    ],
)
def test_bad_settings_are_named(agent, message):
    with pytest.raises(ValueError, match=message):
        agent.fit(simulate())


def test_intervals_survive_saving_and_pickling(tmp_path):
    agent = GFQI(gamma=np.float32(0.5), degree=np.int64(2)).fit(simulate())
    agent.save(tmp_path / "policy.json")
    for twin in (agents.load(tmp_path), pickle.loads(pickle.dumps(agent))):
        np.testing.assert_allclose(twin.summary(over="blocks"), agent.summary(over="blocks"))
        assert (twin.rho_, twin.converged_, twin.degree) == (agent.rho_, True, 2)


def test_a_policy_that_cannot_be_saved_or_opened_says_why(tmp_path):
    own = FunctionTransformer(lambda states: states)
    with pytest.raises(ValueError, match="holds no code"):
        GFQI(basis=own).fit(simulate()).save(path := tmp_path / "policy.json")
    text = (STORED / "v1" / "policy.json").read_text()
    for content, message in (
        (text[:500], "truncated"),
        (json.dumps(json.loads(text) | {"version": 99}), "Upgrade"),
        (json.dumps(json.loads(text) | {"model": {}}), "damaged"),
        ((STORED / "v1" / "scenario.json").read_text(), "holds a clustered-mdp scenario"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            agents.load(path)


@pytest.mark.parametrize("name", ["policy", pytest.param("deep_policy", marks=needs("d3rlpy"))])
def test_policies_of_format_version_1_still_give_their_answers(name):
    expected = json.loads((STORED / "v1" / "answers.json").read_text())
    agent = agents.load(STORED / "v1" / f"{name}.json")
    np.testing.assert_allclose(agent.q_values(expected["states"]), expected[name], rtol=1e-5)
    assert agent.action_labels_ == ["call", "none", "text"]
    if name == "policy":
        np.testing.assert_allclose(agent.contrast(expected["states"], "text"), expected["contrast"])


@pytest.mark.slow
@needs("d3rlpy")
@pytest.mark.parametrize("kind", DEEP)
def test_deep_agents_learn_from_plenty_of_uncorrelated_data(kind):
    import torch

    before = torch.get_rng_state()
    agent = kind().fit(simulate(n=600, psi=0))
    assert regret(agent, "ihs") < regret(None, "ihs") / 6
    assert agent.q_values([[19.0]]).max() == pytest.approx(194.4, abs=1)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
@needs("d3rlpy")
def test_gfqi_works_inside_d3rlpy():
    data = simulate("linear", n=30)
    buffer = data.to_d3rlpy()
    import d3rlpy

    agent = GFQI(0.5).fit(buffer, clusters=data.episode_clusters)
    np.testing.assert_allclose(agent.q_values([0, 1]), GFQI(0.5).fit(data).q_values([0, 1]))
    future = 0.5 * agent.q_values(data.next_states).max(axis=1)
    errors = data.rewards + future - agent.predict_value(data.states, data.actions)
    assert d3rlpy.metrics.TDErrorEvaluator()(agent, buffer) == pytest.approx(
        np.mean(errors**2), rel=1e-4
    )

    encoder = d3rlpy.models.VectorEncoderFactory([16])
    config = d3rlpy.ope.FQEConfig(
        gamma=0.5, learning_rate=0.005, target_update_interval=50, encoder_factory=encoder
    )
    d3rlpy.seed(0)
    fqe = d3rlpy.ope.DiscreteFQE(agent, config)
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    fqe.fit(buffer, n_steps=600, n_steps_per_epoch=600, **quiet)
    initial = d3rlpy.metrics.InitialStateValueEstimationEvaluator()
    assert initial(fqe, buffer) == pytest.approx(initial(agent, buffer), abs=0.4)


@pytest.mark.parametrize("kind", [agents.GFQI, agents.PolicyTree])
def test_a_frames_columns_are_taken_by_name(kind, trial):
    trial["age"] = np.arange(len(trial)) % 11
    data = ClusteredDataset.from_frame(trial, **TRIAL | {"state": ["steps", "age"]})
    agent = kind(gamma=0).fit(data)
    states = trial[["steps", "age"]].to_numpy()
    expected = agent.predict(states)
    assert (agent.predict(states[:, ::-1]) != expected).any()
    for frame in (trial, trial[["age", "steps"]], pd.DataFrame(states)):
        np.testing.assert_array_equal(agent.predict(frame), expected)
    with pytest.raises(ValueError, match="lacks age"):
        agent.predict(trial[["steps", "sleep"]])
    with pytest.warns(UserWarning, match="taken in that order"):
        agent.predict(pd.DataFrame(states, columns=["a", "b"]))
