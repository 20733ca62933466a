"""TabularFQI against exact solutions of small finite processes."""

from dataclasses import replace

import numpy as np
import pytest
from support import rebuilt, simulate

from agents import TabularFQI
from clustered_mdp import ClusteredDataset, FitWarning, InputError

GAMMA = 0.8


def finite_process(seed, n_rows=6000, n_states=12, shared=0.0, own=0.3, effects=1.0):
    """Random steps in blocks of 20, with the process's exact optimal Q-values."""
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(n_states, 0.3), (n_states, 3))
    means = effects * rng.normal(size=(n_states, 3))
    q = np.zeros((n_states, 3))
    for _ in range(200):
        q = means + GAMMA * moves @ q.max(axis=1)
    states, actions = rng.integers(n_states, size=n_rows), rng.integers(3, size=n_rows)
    following = (moves[states, actions].cumsum(axis=1) < rng.random((n_rows, 1))).sum(axis=1)
    blocks = np.arange(n_rows) // 20
    noise = shared * rng.normal(size=n_rows)[blocks] + own * rng.normal(size=n_rows)
    data = ClusteredDataset.from_transitions(
        states,
        actions,
        means[states, actions] + noise,
        following,
        clusters=blocks,
        subjects=np.arange(n_rows),
        times=np.zeros(n_rows),
    )
    return data, q


def contrast_error(agent, q):
    errors = agent.q_values(np.arange(len(q))) - q
    return np.mean((errors - errors.mean(axis=1, keepdims=True)) ** 2)


def test_the_table_finds_the_optimal_q_values():
    data, q = finite_process(0, n_rows=30_000)
    agent = TabularFQI(GAMMA).fit(data)
    assert agent.converged_ and agent.n_states_ == 12
    np.testing.assert_allclose(agent.q_values(np.arange(12)), q, atol=0.1)


def test_the_correlation_takes_shared_noise_out():
    data, q = finite_process(1, shared=4.0)
    exchangeable = TabularFQI(GAMMA).fit(data)
    independence = TabularFQI(GAMMA, "independence").fit(data)
    assert exchangeable.rho_ > 0.9 and independence.rho_ == 0
    assert contrast_error(exchangeable, q) < contrast_error(independence, q) / 10


def test_a_state_with_no_noise_gets_little_of_its_blocks():
    data, _ = finite_process(0, n_rows=3000, shared=2.0)
    is_quiet = data.states[:, 0] == 0
    data = replace(data, rewards=np.where(is_quiet, 0.1 * data.actions, data.rewards))
    contrasts = np.diff(TabularFQI(gamma=0).fit(data).q_values([0]))
    np.testing.assert_allclose(contrasts, 0.1, atol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("effects", [0.1, 0.5])
def test_the_data_set_the_shrinkage(effects):
    data, _ = finite_process(2, n_rows=60_000, n_states=200, own=1.0, effects=effects)
    assert TabularFQI(0, lasting="none").fit(data).prior_rows_ == pytest.approx(effects**-2, 0.5)


def test_an_action_is_not_chosen_in_a_state_that_never_took_it():
    data, _ = finite_process(3)
    is_kept = (data.states[:, 0] != 5) | (data.actions != 2)
    data = rebuilt(data, rewards=data.rewards + 10.0 * (data.actions == 2)).subset(is_kept)
    seen_without_it, seen_with_it, unseen = TabularFQI(GAMMA).fit(data).predict([5, 6, 99])
    assert seen_without_it != 2 == seen_with_it == unseen


def test_recorded_probabilities_undo_hidden_confounding():
    rng, n_rows = np.random.default_rng(0), 8000
    is_ill = rng.random(n_rows) < 0.5
    chance = np.where(is_ill, 0.8, 0.2)
    actions = rng.random(n_rows) < chance
    states = rng.integers(2, size=n_rows)
    data = ClusteredDataset.from_transitions(
        states,
        actions,
        0.5 * actions - 2.0 * is_ill,
        states,
        clusters=np.arange(n_rows),
        times=np.zeros(n_rows),
        probabilities=np.where(actions, chance, 1 - chance),
    )
    q = TabularFQI(0).fit(data).q_values([0, 1])
    assert np.diff(q)[:, 0] == pytest.approx([0.5, 0.5], abs=0.12)


def test_states_that_do_not_repeat_are_named():
    with pytest.raises(InputError, match="needs states that repeat"):
        TabularFQI().fit(simulate())
    with pytest.warns(FitWarning, match="occurs only once"):
        TabularFQI(GAMMA).fit(finite_process(0, n_rows=300, n_states=200)[0])


@pytest.mark.slow
@pytest.mark.parametrize("n_states", [12, 60])
def test_shared_noise_in_finite_states_does_not_pass_for_spill_over(n_states):
    for seed in range(5):
        data, _ = finite_process(seed, n_states=n_states, shared=4.0)
        choices = TabularFQI(GAMMA).fit(data).decisions_.set_index("question")["choice"]
        assert choices["Is spill-over allowed for?"] == "no"
