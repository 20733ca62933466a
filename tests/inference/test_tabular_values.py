"""Values in a table of states, against a chain whose value has a closed form."""

import numpy as np
import pytest

from agents import evaluate
from agents.inference.values import tabular
from clustered_mdp import ClusteredDataset

pytestmark = pytest.mark.filterwarnings("ignore::clustered_mdp.common.exceptions.WithheldWarning")

N_STATES, GAMMA = 6, 0.8
ONWARD = np.array([0.2, 0.9])  # each action's probability of moving on round the ring


def mean_reward(states, actions):
    return 3.0 * (states == N_STATES - 1) - 0.2 * actions


def ring(seed, n_clusters=30, size=6, n_steps=15):
    rng = np.random.default_rng(seed)
    subjects = np.arange(n_clusters * size)
    states, steps = np.zeros(len(subjects), int), []
    for time in range(n_steps):
        actions = rng.integers(2, size=len(states))
        shared = 4 * rng.normal(size=n_clusters)[subjects // size]
        noise = shared + 0.3 * rng.normal(size=len(states))
        following = (states + (rng.random(len(states)) < ONWARD[actions])) % N_STATES
        rewards = mean_reward(states, actions) + noise
        steps.append((states, actions, rewards, following, subjects, np.full(len(states), time)))
        states = following
    states, actions, rewards, following, who, times = map(np.hstack, zip(*steps, strict=True))
    one_hot = np.eye(N_STATES)
    keys = {"clusters": who // size, "subjects": who, "times": times}
    return ClusteredDataset.from_transitions(
        one_hot[states], actions, rewards, one_hot[following], **keys
    )


def hurry(states):
    return 1 - states[:, -1].astype(int)


def true_value(treated):
    onward = ONWARD[0] + treated * np.diff(ONWARD)
    transitions = np.diag(1 - onward) + np.roll(np.diag(onward), 1, axis=1)
    rewards = mean_reward(np.arange(N_STATES), treated)
    return np.linalg.solve(np.eye(N_STATES) - GAMMA * transitions, rewards)[0]


def valued(data, **options):
    papers = {"lasting": "none", "carryover": "none", "spillover": "none"}
    return evaluate(hurry, data, GAMMA, **papers, **options)


def test_with_independence_it_is_the_dense_equation(monkeypatch):
    dense = valued(ring(0), correlation="independence")
    monkeypatch.setattr("agents.specification.finite.MAX_LINEAR_COEFFICIENTS", 0)
    table = valued(ring(0), correlation="independence")
    assert "a table" in set(table.decisions["choice"]) - set(dense.decisions["choice"])
    np.testing.assert_allclose(table.differences, dense.differences, rtol=1e-5)


@pytest.mark.slow
def test_shared_noise_cancels_and_the_gain_is_covered(monkeypatch):
    monkeypatch.setattr("agents.specification.finite.MAX_LINEAR_COEFFICIENTS", 0)
    truth = true_value(hurry(np.eye(N_STATES))) - true_value(np.full(N_STATES, 0.5))
    gains = [valued(ring(seed)).differences.loc["behaviour"] for seed in range(10)]
    assert sum(gain["lower"] < truth < gain["upper"] for gain in gains) >= 8
    plain = valued(ring(0), correlation="independence").differences.loc["behaviour"]
    assert gains[0]["se"] < 0.6 * plain["se"]


def test_an_action_that_a_state_never_saw_gains_nothing_there(monkeypatch):
    monkeypatch.setattr("agents.specification.finite.MAX_LINEAR_COEFFICIENTS", 0)
    data = ring(1)
    data = data.subset((data.states[:, 2] == 0) | (data.actions == 0))
    arms = tabular.Arms.of(data)
    estimator = tabular.TabularEvaluation(data, arms, GAMMA, None, data.cluster_index)
    unseen, seen = (np.where(data.states[:, 2] == 1, action, 1) for action in (1, 0))
    values = estimator.values([tabular.Choices(unseen, unseen), tabular.Choices(seen, seen)])
    assert values.policies[0].value == pytest.approx(values.policies[1].value)
