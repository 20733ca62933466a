"""Neural agents: the length of training, one-hot states, the learning curve and the device."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from support import needs, rebuilt, simulate

import agents
from agents import CQL, DQN, D3RLPy
from agents.deep.schedule import effective_horizon, usual_steps
from clustered_mdp import clustered, collect
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.formats.d3rlpy import import_d3rlpy

pytestmark = needs("d3rlpy")


@pytest.fixture(scope="module")
def lake():
    return collect(clustered("FrozenLake-v1", 10, is_slippery=False), 50, 0)


def test_the_steps_follow_the_horizon_and_the_rows():
    data = simulate()
    assert [effective_horizon(data, gamma) for gamma in (0, 0.9, 0.99)] == [1, 10, 100]
    assert effective_horizon(simulate("three-stage", horizon=3), 1) == 3
    assert usual_steps(10, 20, 70_000, 256) == 1000  # the paper's scenarios
    assert usual_steps(100, 20, 70_000, 256) == 4000
    assert usual_steps(10, 20, 1_280_000, 256) == 10_000
    assert usual_steps(10**6, 20, 70_000, 256) == 20_000


def test_episodes_that_all_end_bound_the_horizon(lake):
    assert effective_horizon(lake, 1) == 2 * (np.ptp(lake.times) + 1)
    poles = collect(clustered("CartPole-v1", 5), 4, 0)
    assert effective_horizon(poles, 0.99) == round(len(poles) / 20)


@pytest.mark.slow
def test_a_rare_goal_gets_its_exact_value(lake):
    agent = DQN(0.95).fit(lake)
    assert agent.converged_
    # The goal is six steps from the start, and one from the state beside it.
    values = agent.q_values(np.eye(16)[[0, 14]]).max(axis=1)
    np.testing.assert_allclose(values, [0.95**5, 1], atol=0.02)


def test_an_action_is_barred_in_a_one_hot_state_where_it_was_never_tried(lake):
    data = lake.subset(np.flatnonzero((lake.states[:, 9] == 0) | (lake.actions != 1)))
    q = DQN(0, 2).fit(data).q_values(np.eye(16)[[0, 9]])
    assert np.argwhere(np.isinf(q)).tolist() == [[1, 1]]


def test_weighted_batches_hold_whole_blocks_and_favour_the_heavy():
    from agents.deep.training import weighted_blocks

    blocks = simulate(n=4, sizes=[1, 7, 3, 30], horizon=3).blocks
    weights = np.where(blocks.index == 0, 1e4, 1.0)
    batches = weighted_blocks(blocks, weights, 60, np.random.default_rng(0))
    for index in (blocks.index[next(batches)] for _ in range(20)):
        assert 0 in index
        assert (np.bincount(index)[index] == blocks.sizes[index]).all()


def test_too_few_backups_are_flagged_and_the_flag_is_saved(tmp_path):
    with pytest.warns(ConvergenceWarning, match="number 2,.*is 100 steps. Raise n_steps to 2000"):
        CQL(0.99, 40).fit(simulate()).save(tmp_path / "policy.json")
    agent = agents.load(tmp_path)
    assert not agent.converged_
    finding = agent.declaration().convergence
    assert (finding.severity, finding.message) == ("withhold", "Training stopped too soon.")
    assert CQL(0.5, 40).fit(simulate()).converged_


def test_the_slow_target_of_a_d3rlpy_config_is_flagged():
    algos = import_d3rlpy().algos
    with pytest.warns(ConvergenceWarning, match="target_update_interval, which is 8000"):
        assert not D3RLPy(n_steps=20, config=algos.DQNConfig()).fit(simulate()).converged_
    cloned = D3RLPy(n_steps=2, config=algos.DiscreteBCConfig()).fit(simulate())
    assert cloned.converged_
    assert list(cloned.learning_curve_) == ["loss"]


def test_the_learning_curve_reaches_the_true_value_and_is_saved(tmp_path):
    data = simulate()
    data = rebuilt(data, rewards=10.0 * data.actions)
    agent = DQN(0.5, 400).fit(data)
    curve = agent.learning_curve_
    assert curve.index.tolist() == list(range(20, 401, 20))
    assert curve.value.iloc[-1] == pytest.approx(10 / (1 - 0.5), abs=0.3)
    assert curve.loss.iloc[-1] < curve.loss.iloc[0] / 10
    agent.save(tmp_path / "policy.json")
    pd.testing.assert_frame_equal(agents.load(tmp_path).learning_curve_, curve)


@pytest.mark.parametrize("device", ["cuda:99", "abacus", "meta", True])
def test_a_device_that_cannot_train_is_refused(device):
    with pytest.raises(InputError, match='Pass device="cpu"'):
        DQN(device=device).fit(simulate())


def test_a_policy_opens_without_the_device_that_trained_it(tmp_path):
    agent = DQN(0, 2, device="cpu:0").fit(simulate())
    agent.set_params(device="cuda:99").save(tmp_path / "policy.json")
    np.testing.assert_array_equal(agents.load(tmp_path).q_values([19]), agent.q_values([19]))
