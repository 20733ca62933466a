"""The TorchScript export acts as `predict` does."""

import joblib
import numpy as np
import pytest
from support import STORED, needs, python, rebuilt, simulate

import agents
from agents import CQL, DQN, D3RLPy
from clustered_mdp import clustered, collect
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.allowed import AllowedActions
from clustered_mdp.formats.d3rlpy import import_d3rlpy

pytestmark = [needs("d3rlpy"), pytest.mark.filterwarnings("ignore:`torch.jit")]


def exported(agent, folder):
    import torch

    agent.save_policy(folder / "policy.pt")
    module = torch.jit.load(folder / "policy.pt")
    return lambda *arrays: module(*map(torch.tensor, arrays)).numpy()


def assert_acts_alike(agent, states, folder):
    act = exported(agent, folder)
    rng = np.random.default_rng(0)
    flags = rng.random(len(states)) < 0.5
    mask = rng.random((len(states), agent.n_actions_)) < 0.5
    mask[~mask.any(axis=1), -1] = True
    for given in ([states], [states[:1]], [states, flags], [states, mask]):
        np.testing.assert_array_equal(act(*given), agent.predict(*given))


def test_scaling_and_availability_are_inside(tmp_path):
    data = simulate(n=20)
    now, then = np.random.default_rng(0).random((2, len(data))) < 0.7
    actions = data.actions * now
    rewards = actions * (data.states[:, 0] - data.states.mean())
    data = rebuilt(data, actions=actions, rewards=rewards, available=now, next_available=then)
    agent = CQL(0, 60).fit(data)
    assert 0.2 < agent.predict(data.states).mean() < 0.8
    assert_acts_alike(agent, data.states, tmp_path)


def test_the_actions_of_one_hot_states_are_inside(tmp_path):
    data = collect(clustered("Taxi-v3", 5, horizon=30), 4, 0)
    assert_acts_alike(
        DQN(0, 2).fit(rebuilt(data, rewards=data.actions)), np.eye(500, dtype=int), tmp_path
    )


def test_a_study_keeps_its_stages_and_bad_input_is_refused(tmp_path):
    import torch

    data = simulate("three-stage", horizon=3)
    assert_acts_alike(DQN(1, 60).fit(data), data.states, tmp_path)
    module = torch.jit.load(tmp_path / "policy.pt")
    states = torch.tensor(data.states)
    for given, cause in [
        ([states[:, 1:]], "shape"),
        ([states * torch.nan], "finite"),
        ([states + 0.5], "stage"),
        ([states, torch.ones(2)], "flags"),
    ]:
        with pytest.raises(torch.jit.Error, match=f"ValueError: .*{cause}"):
            module(*given)


def test_a_rule_holds_in_single_precision():
    import torch

    from agents.deep.export import AllowedMask

    rules = [({0: (0.1, 0.1)}, np.array([True, False])), ({0: (0, 1)}, np.array([False, True]))]
    table = AllowedMask(AllowedActions.of(rules, np.array([True, True])), 1)
    assert table(torch.tensor([[0.1], [0.5], [2]])).tolist() == [[1, 0], [0, 1], [1, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DiscreteBCQConfig", "DiscreteSACConfig", "DiscreteBCConfig"])
def test_an_algorithm_keeps_its_own_choice(name, tmp_path):
    data = simulate("multistate")
    agent = D3RLPy(0, 5, config=getattr(import_d3rlpy().algos, name)()).fit(data)
    assert_acts_alike(agent, 5 * data.states, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("file", ["v1/deep.joblib", "v2/pickles/bcq.joblib", "v2/deep_policy.json"])
def test_a_released_policy_is_saved_again_and_exported(file, tmp_path):
    agent = (agents.load if file.endswith("json") else joblib.load)(STORED / file)
    agent.save(tmp_path / "policy.json")
    assert agents.load(tmp_path).learning_curve_.empty
    assert_acts_alike(agent, agent.state_range_, tmp_path)


@pytest.mark.slow
def test_it_runs_on_torch_alone_and_replaces_no_file(tmp_path):
    agent = DQN(0, 2).fit(simulate())
    agent.save_policy(path := tmp_path / "policy.pt")
    code = f"import torch; print(torch.jit.load({str(path)!r})(torch.tensor([[19.0]])).item())"
    printed = python(code)
    assert printed.stdout == f"{agent.predict([19])[0]}\n", printed.stderr
    with pytest.raises(FileExistsError, match="exists"):
        agent.save_policy(path)
    with pytest.raises(InputError, match="ends in .pt"):
        agent.save_policy(tmp_path / "policy.onnx")


@pytest.mark.slow
@pytest.mark.parametrize("head", ["IQNQFunctionFactory", "QRQFunctionFactory"])
def test_a_distributional_head_takes_any_batch(head, tmp_path):
    d3rlpy = import_d3rlpy()
    data = simulate("multistate")
    config = d3rlpy.algos.DQNConfig(q_func_factory=getattr(d3rlpy.models, head)())
    assert_acts_alike(D3RLPy(0, 5, config=config).fit(data), 5 * data.states[:31], tmp_path)
