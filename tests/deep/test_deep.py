"""Neural agents: the working correlation, safety, and saving."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from support import needs, rebuilt, simulate

import agents
from agents import CQL, DQN, FQI, D3RLPy, DoubleDQN, Exchangeable
from clustered_mdp import clustered, collect, monte_carlo_value, optimal_policy
from clustered_mdp.formats.d3rlpy import import_d3rlpy

pytestmark = needs("d3rlpy")


@pytest.mark.slow
def test_a_batch_holds_whole_blocks_and_its_loss_is_the_dense_one():
    data = simulate(n=4, sizes=[1, 7, 3, 30], horizon=3)
    impl = DQN(0, n_steps=1).fit(data).algo_.impl
    import torch

    from agents.deep.learners import Batch
    from agents.deep.training import whole_blocks

    batches = whole_blocks(data.blocks, 20, np.random.default_rng(0))
    for rows in (next(batches) for _ in range(20)):
        index = data.blocks.index[rows]
        assert (np.bincount(index)[index] == data.blocks.sizes[index]).all()
    x, zeros = torch.tensor(data.states[rows] - 19).float(), torch.zeros(len(rows), 1)
    solve = lambda e: Exchangeable(0.6).solve(e[None], data.blocks.take(rows))[0]  # noqa: E731
    batch = Batch(x, zeros, x, x, zeros, zeros, zeros, zeros, "cpu:0", solve=solve)
    inverse = torch.tensor(
        np.linalg.inv(0.4 * np.eye(len(rows)) + 0.6 * (index == index[:, None]))
    ).float()
    errors, weights = impl.td_errors(batch, zeros), next(impl.q_function.parameters())
    losses = impl.compute_loss(batch, zeros).loss, errors @ inverse @ errors / (2 * len(rows))
    np.testing.assert_allclose(
        *(torch.autograd.grad(each, weights)[0] for each in losses), atol=1e-5
    )


@pytest.mark.slow
def test_the_correlation_cuts_the_error_beyond_what_its_loss_does():
    sets = [simulate("synthetic", 15, seed, 5, 5) for seed in range(3)]
    ours, theirs = (
        [CQL(correlation=c, n_steps=500).fit(d) for d in sets]
        for c in ("exchangeable", Exchangeable(0, "fixed"))
    )
    assert 0.8 < ours[0].rho_ < 1
    states = np.linspace(-0.8, 0.8, 9)
    truth = np.diff(optimal_policy("synthetic", 0.9).q_values(states))
    errors = [
        np.mean([(np.diff(a.q_values(states)) - truth) ** 2 for a in x]) for x in (ours, theirs)
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.slow
def test_cartpole_is_learned_and_divergence_is_flagged():
    data = collect(env := clustered("CartPole-v1", 10), 45, 0)
    agent = DoubleDQN(0.99).fit(data)
    assert agent.converged_ and monte_carlo_value(agent, env, n_subjects=5).average > 100
    with pytest.warns(ConvergenceWarning, match="diverged"):
        assert not DQN(0.99, target_update_interval=5, layer_norm=False).fit(data).converged_


def test_availability_and_actions_never_taken_are_respected(tmp_path):
    data, (now, then) = simulate(n=40), np.random.default_rng(0).random((2, 2560)) < 0.5
    actions = 2 * data.actions * now
    data = rebuilt(
        data,
        actions=actions,
        rewards=actions - 5.0,
        available=now,
        next_available=then,
        n_actions=3,
    )
    with pytest.warns(UserWarning, match="Action 1 was never taken"):
        DQN(0.5, 400).fit(data).save(tmp_path / "policy.json")
    q = agents.load(tmp_path).q_values([19, 19], [True, False])
    np.testing.assert_allclose(q, [[-9, -np.inf, -7], [-9, -np.inf, -np.inf]], atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DiscreteBCQConfig", "DiscreteSACConfig", "DiscreteBCConfig"])
def test_any_algorithm_saves_and_loads_whole(name, tmp_path):
    algos, data = import_d3rlpy().algos, simulate()
    (agent := D3RLPy(0, n_steps=20, config=getattr(algos, name)())).fit(data).save(
        tmp_path / "policy.json"
    )
    states = np.linspace(-100, 100, 200)
    np.testing.assert_array_equal(agents.load(tmp_path).predict(states), agent.predict(states))
    with pytest.raises(ValueError, match="acts on a history"):
        D3RLPy(config=algos.DiscreteDecisionTransformerConfig()).fit(data)


def test_a_buffer_needs_no_clusters():
    data = simulate()
    np.testing.assert_allclose(
        *(FQI(degree=1).fit(each).q_values([19]) for each in (data, data.to_d3rlpy()))
    )
