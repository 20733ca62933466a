"""The default's table: when it is chosen, and its intervals."""

import pickle

import numpy as np
import pytest

import agents
from agents import GFQI, TabularFQI, evaluate
from clustered_mdp import ClusteredDataset

N_STATES = 40
GAMMA = 0.7
WORLD = np.random.default_rng(0)
ROUGH = WORLD.normal(size=(N_STATES, 2))
SMOOTH = np.outer(np.linspace(-1, 1, N_STATES), [0, 1])
SUCCESSORS = WORLD.integers(N_STATES, size=(N_STATES, 2, 2))  # each has probability one half
GRID = np.arange(N_STATES, dtype=float)[:, None]


def walk(rewards, seed=0, successors=SUCCESSORS, noise=1.0, n=200, steps=20):
    rng = np.random.default_rng(seed)
    clusters = np.arange(n) // 10
    states = rng.integers(N_STATES, size=n)
    rows = []
    for _ in range(steps):
        actions = rng.integers(2, size=n)
        errors = noise * (rng.normal(size=n) + rng.normal(size=n // 10)[clusters])
        following = rng.integers(N_STATES, size=n)
        if successors is not None:
            following = successors[states, actions, rng.integers(2, size=n)]
        rows.append((GRID[states], actions, rewards[states, actions] + errors, GRID[following]))
        states = following
    return ClusteredDataset.from_transitions(
        *map(np.concatenate, zip(*rows, strict=True)),
        clusters=np.tile(clusters, steps),
        subjects=np.tile(np.arange(n), steps),
        times=np.repeat(np.arange(steps), n),
    )


def is_table(agent):
    return any("is a table" in note for note in agent.notes_)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.1, 1.5])
def test_rough_values_get_the_table_which_is_saved_and_evaluated(noise, tmp_path):
    data = walk(ROUGH, noise=noise)
    agent = GFQI(GAMMA).fit(data)
    assert is_table(agent)
    np.testing.assert_allclose(agent.q_values(GRID), TabularFQI(GAMMA).fit(data).q_values(GRID))
    agent.save(tmp_path / "policy.json")
    for twin in (agents.load(tmp_path), pickle.loads(pickle.dumps(agent))):
        np.testing.assert_allclose(twin.contrast(GRID), agent.contrast(GRID))
        assert twin.summary().index[1][0] == "1 - 0" and len(twin.summary()) > 30
    assert np.isnan(agent.contrast([[0.5]])["lower"]).all()
    plotted = agent.declaration().contrast(GRID, 1, 0, "clusters").dropna()
    np.testing.assert_allclose(2 * plotted["estimate"], plotted["lower"] + plotted["upper"])
    assert evaluate(agent, data).verdict == "gain"


def test_smooth_values_and_options_that_need_a_basis_keep_it():
    assert not is_table(GFQI(GAMMA).fit(walk(SMOOTH, successors=None)))
    assert not is_table(GFQI(GAMMA).fit(walk(SMOOTH, successors=None, noise=0)))
    assert not is_table(GFQI(GAMMA, lasting="steps").fit(walk(ROUGH, noise=0.1)))


@pytest.mark.slow
def test_the_table_s_intervals_cover_the_true_contrasts():
    q = np.zeros_like(ROUGH)
    for _ in range(100):
        q = ROUGH + GAMMA * q.max(axis=1)[SUCCESSORS].mean(axis=2)
    truth = q[:, 1] - q[:, 0]
    covered = []
    for seed in range(9):
        found = agents.FQI(GAMMA).fit(walk(ROUGH, seed)).contrast(GRID).dropna()
        covered += list(
            (found["lower"] < truth[found.index]) & (truth[found.index] < found["upper"])
        )
    assert len(covered) > 300
    assert 0.93 < np.mean(covered) < 0.995
