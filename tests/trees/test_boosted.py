"""Boosted trees, TreeFQI and the doubly robust scores, against known truths."""

import pickle

import numpy as np
import pytest
import shapes
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from support import rebuilt, simulate

from agents import FQI, Exchangeable, TreeFQI
from agents.estimating.correlation import INDEPENDENCE
from agents.nuisance import boosting
from agents.nuisance.scores import doubly_robust_scores
from clustered_mdp import ClusteredDataset, InputError, regret

EXCHANGEABLE = Exchangeable(method="anova")


def study(states, actions, rewards, clusters=None, **more):
    rows = np.arange(len(actions))
    return ClusteredDataset.from_transitions(
        states,
        actions,
        rewards,
        states,
        clusters=rows if clusters is None else clusters,
        times=0 * rows,
        horizon="study",
        **more,
    )


def test_the_arrays_predict_as_scikit_learns_own_trees(monkeypatch):
    models = []

    def kept(**options):
        models.append(HistGradientBoostingRegressor(**options))
        return models[-1]

    monkeypatch.setattr("sklearn.ensemble.HistGradientBoostingRegressor", kept)
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(1500, 2)), rng.integers(3, size=1500)])
    y = np.abs(x[:, 0]) * (x[:, 2] == 1) + np.sin(3 * x[:, 1]) + 0.3 * rng.normal(size=1500)
    ensemble = boosting.boosted(x, y, np.ones(1500), seed=0)
    line = ensemble.intercept + x @ ensemble.slopes
    stages = list(models[0].staged_predict(boosting.Binned.of(x).bins))
    theirs = (y - line).std() * stages[len(ensemble.leaves) - 1]
    assert len(ensemble.leaves) > 10
    assert np.ptp(ensemble.predict(x) - line - theirs) < 1e-9


@pytest.mark.slow
def test_thresholds_are_found_and_shared_noise_is_taken_out():
    data = shapes.endless(0, n_clusters=10, n_steps=20, shared=0.95)
    exchangeable = TreeFQI(lasting="none").fit(data)
    independence = TreeFQI(correlation="independence", lasting="none").fit(data)
    assert exchangeable.converged_ and exchangeable.rho_ > 0.6
    found = shapes.endless_regret(exchangeable.predict)
    assert found < min(0.1, 0.7 * shapes.endless_regret(independence.predict))


def test_a_linear_regressor_gives_linear_fqi():
    data = simulate("linear", n=40)
    own = TreeFQI(0.5, "independence", LinearRegression(), lasting="none").fit(data)
    states = np.linspace(-1, 1, 5)
    expected = FQI(0.5, degree=1).fit(data).q_values(states)
    np.testing.assert_allclose(own.q_values(states), expected, atol=0.05)


@pytest.mark.parametrize("regressor", [ExtraTreesRegressor(5), KNeighborsRegressor()], ids=str)
def test_a_regressor_of_ones_own_is_pickled_but_not_saved(regressor, tmp_path):
    data = simulate("linear", n=20)
    agent = TreeFQI(0.3, regressor=regressor, lasting="none").fit(data)
    twin = pickle.loads(pickle.dumps(agent))
    np.testing.assert_array_equal(twin.q_values(data.states), agent.q_values(data.states))
    with pytest.raises(InputError, match="regressor of your own"):
        agent.save(tmp_path / "policy.json")


def test_a_treatment_that_pays_at_a_later_stage_is_found():
    agent = TreeFQI(1, lasting="none").fit(simulate("three-stage", n=60, sizes=20, horizon=3))
    assert regret(agent, "three-stage", gamma=1) < 0.1 * regret(None, "three-stage", gamma=1)


def test_a_long_study_counts_the_stages_that_are_left():
    rng, n_subjects, n_stages = np.random.default_rng(0), 150, 9
    actions = rng.integers(2, size=(n_subjects, n_stages))
    trained = np.column_stack([np.zeros(n_subjects), actions[:, :-1]])
    subjects, times = np.divmod(np.arange(actions.size), n_stages)
    data = ClusteredDataset.from_transitions(
        trained.ravel(),
        actions.ravel(),
        (3 * trained - actions).ravel(),
        actions.ravel(),
        clusters=subjects,
        subjects=subjects,
        times=times,
        horizon="study",
    )
    agent = TreeFQI(1, lasting="none").fit(data)
    states = np.column_stack([np.zeros(n_stages), np.arange(n_stages) + 1])
    assert agent.predict(states).tolist() == [1] * 8 + [0]
    assert agent.q_values(states).max(axis=1) == pytest.approx(2 * np.arange(9)[::-1], abs=0.5)


def test_an_effect_is_kept_where_whole_clusters_are_randomised():
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(60), 30)
    actions = clusters % 2
    rewards = actions + 0.5 * rng.normal(size=60)[clusters] + 0.5 * rng.normal(size=1800)
    data = study(rng.normal(size=1800), actions, rewards, clusters)
    expected = rewards[actions == 1].mean() - rewards[actions == 0].mean()
    q = TreeFQI(1, lasting="none").fit(data).q_values(data.states)
    assert np.diff(q).mean() == pytest.approx(expected, abs=0.05)
    scores = doubly_robust_scores(data, 1, EXCHANGEABLE).values
    assert np.diff(scores).mean() == pytest.approx(expected, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("n_actions", [2, 3])
def test_confounding_and_availability_do_not_bias_effects(n_actions):
    rng, n_rows = np.random.default_rng(0), 6000
    x = rng.normal(size=(n_rows, 2))
    available = rng.random(n_rows) < 0.7
    utilities = np.outer(x[:, 0], np.arange(n_actions)) / 2 + rng.gumbel(size=(n_rows, n_actions))
    actions = available * utilities.argmax(axis=1)
    rewards = 2 * np.sign(x[:, 0]) + 0.5 * actions + 3 * ~available + 0.5 * rng.normal(size=n_rows)
    data = study(x, actions, rewards, available=available, next_available=available)
    truth = 2 * np.sign(x[:, :1]) + 0.5 * np.arange(n_actions)

    scores = doubly_robust_scores(data, 1, EXCHANGEABLE).values
    assert np.isneginf(scores[~available, 1:]).all()
    assert np.abs((scores - truth)[available].mean(axis=0)).max() < 0.06
    agent = TreeFQI(1, lasting="none").fit(data)
    assert np.abs((agent.q_values(data.states) - truth).mean(axis=0)).max() < 0.1
    unavailable = agent.q_values(data.states, np.zeros(n_rows, bool))[:, 0]
    assert (unavailable - truth[:, 0]).mean() == pytest.approx(3, abs=0.1)


@pytest.mark.slow
def test_scores_count_delayed_effects_and_lose_the_shared_noise():
    data = shapes.endless(1, n_clusters=12, n_steps=15)
    advantages = shapes.endless_advantage(data.states)
    errors = np.diff(doubly_robust_scores(data, 0.9, EXCHANGEABLE).values)[:, 0] - advantages
    plain = np.diff(doubly_robust_scores(data, 0.9, INDEPENDENCE).values)[:, 0] - advantages
    assert abs(errors.mean()) < shapes.DELAYED_COST / 2
    assert errors.var() < 0.6 * plain.var()


def test_constant_states_and_rewards():
    data = simulate()
    flat = rebuilt(
        data, states=0 * data.states, next_states=0 * data.states, rewards=0 * data.rewards + 2
    )
    np.testing.assert_allclose(TreeFQI(lasting="none").fit(flat).q_values([0]), [[20, 20]])
