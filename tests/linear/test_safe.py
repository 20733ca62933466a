"""Safe improvement over the logged policy."""

import numpy as np
import pytest

import agents
from agents import GFQI, evaluate
from clustered_mdp import ClusteredDataset, FewClustersWarning, InputError

GRID = np.linspace(-1.5, 1.5, 60)[:, None]
HABIT = GRID[:, 0] > 0


def logged(effect, exploration=0.1, seed=0, n_clusters=20, rounded=False):
    """The behaviour treats where the state is positive, but for some exploration."""
    rng = np.random.default_rng(seed)
    n = 3000
    states = rng.uniform(-2, 2, size=n)
    if rounded:
        states = rng.choice(GRID[:, 0], size=n)
    actions = (states > 0) ^ (rng.random(n) < exploration)
    rewards = actions * effect(states) + rng.normal(size=n)
    return ClusteredDataset.from_transitions(
        states[:, None],
        actions.astype(int),
        rewards,
        states[:, None],
        clusters=np.arange(n) % n_clusters,
        times=np.zeros(n, int),
        terminals=np.ones(n, bool),
    )


def test_without_evidence_it_keeps_to_the_behaviour_where_greed_does_not():
    sets = [logged(np.zeros_like, seed=seed) for seed in range(4)]
    kept = [np.mean(GFQI(safe=True).fit(data).predict(GRID) == HABIT) for data in sets]
    greedy = [np.mean(GFQI().fit(data).predict(GRID) == HABIT) for data in sets]
    assert np.mean(kept) > 0.9 and np.mean(greedy) < 0.7


@pytest.mark.slow
def test_it_departs_only_where_the_behaviour_is_clearly_wrong_and_is_saved(tmp_path):
    data = logged(lambda s: 3.0 * (s < -0.8))
    agent = GFQI(safe=True).fit(data)
    assert np.mean(agent.predict(GRID) == (HABIT | (GRID[:, 0] < -0.8))) > 0.9
    assert not agent.is_greedy
    agent.save(tmp_path / "policy.json")
    np.testing.assert_array_equal(agents.load(tmp_path).predict(GRID), agent.predict(GRID))
    assert not agent.predict(GRID, available=np.zeros(len(GRID), bool)).any()
    assert evaluate(agent, data).verdict == "gain"


def test_under_equal_randomisation_it_is_greedy():
    data = logged(lambda s: -0.2 * s, exploration=0.5)
    expected = GFQI().fit(data).predict(GRID)
    np.testing.assert_array_equal(GFQI(safe=True).fit(data).predict(GRID), expected)


def test_a_table_keeps_to_its_counts():
    def effect(states):
        return 6.0 * (np.searchsorted(GRID[:, 0], states) % 3 == 0)

    agent = GFQI(safe=True, spillover="none").fit(logged(effect, exploration=0.15, rounded=True))
    assert agent.degree_ == 0
    assert np.mean(agent.predict(GRID) == (HABIT | (effect(GRID[:, 0]) > 0))) > 0.9


def test_too_few_clusters_keep_to_the_behaviour():
    with pytest.warns(FewClustersWarning, match="what the behaviour did"):
        agent = GFQI(safe=True).fit(logged(lambda s: -s, n_clusters=2))
    assert np.mean(agent.predict(GRID) == HABIT) > 0.9


def test_it_cannot_also_be_cautious():
    with pytest.raises(InputError, match="not both"):
        GFQI(safe=True, cautious=True).fit(logged(np.zeros_like))
