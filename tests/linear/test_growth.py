"""The default's grown terms: what enters, what does not, and what cross-fitting sees of them."""

import json
from dataclasses import replace

import numpy as np
import pytest

import agents
from agents import GFQI
from agents.estimating import design
from agents.estimating.grown import Grown
from agents.linear.holdout import without_each_fold
from agents.linear.stepwise import VAGUE
from agents.linear.stepwise import Tests as ScoreTests
from clustered_mdp import ClusteredDataset, InputError

EFFECTS = {
    "box": lambda x: 1.2 * ((x[:, 0] > 0.3) & (x[:, 1] <= 0.5)) - 0.4,
    "threshold": lambda x: 1.2 * (x[:, 2] > 0.7) - 0.4,
    "three conditions": lambda x: 1.6 * (x[:, :3] > -0.4).all(axis=1) - 0.5,
    "same side": lambda x: 0.5 * np.sign(x[:, 0] * x[:, 3]),
    "slanting edge": lambda x: 0.7 * np.sign(x[:, 0] - 0.7 * x[:, 1]),
    "product": lambda x: 0.5 * x[:, 4] * x[:, 8],
}


def study(effects, seed=0, n=2000, n_variables=10):
    """One stage for each effect, with fresh covariates at each, and noise that sites share."""
    rng = np.random.default_rng(seed)
    sites = np.arange(n) % 20
    x = rng.normal(size=(len(effects) + 1, n, n_variables))
    actions = rng.integers(2, size=(len(effects), n))
    noise = rng.normal(size=actions.shape) + rng.normal(size=(len(effects), 20))[:, sites]
    rewards = actions * np.array([effect(x[t]) for t, effect in enumerate(effects)]) + noise
    return ClusteredDataset.from_transitions(
        np.vstack(x[:-1]),
        actions.ravel(),
        rewards.ravel(),
        np.vstack(x[1:]),
        clusters=np.tile(sites, len(effects)),
        subjects=np.tile(np.arange(n), len(effects)),
        times=np.repeat(np.arange(len(effects)), n),
        horizon="study",
    )


def share_of_regret(agent, effect, stage=1):
    x = np.random.default_rng(99).normal(size=(5000, len(agent.state_names_) - 1))
    gain = effect(x)
    actions = agent.predict(np.column_stack([x, np.full(len(x), stage)]))
    return np.mean(np.maximum(gain, 0) - gain * actions) / np.mean(np.abs(gain) / 2)


def grown_names(agent):
    basis = agent.model_.basis
    if not isinstance(basis, Grown):
        return []
    return basis.names(agent.state_names_)[-len(basis.terms) :]


@pytest.mark.slow
@pytest.mark.parametrize("shape", EFFECTS)
def test_one_term_finds_each_shape_and_is_saved(shape, tmp_path):
    data = study([EFFECTS[shape]])
    agent = GFQI(1).fit(data)
    assert len(grown_names(agent)) == 1
    assert share_of_regret(agent, EFFECTS[shape]) < 0.07
    agent.save(tmp_path / "policy.json")
    twin = agents.load(tmp_path)
    assert grown_names(agent)[0] in twin.summary().index.get_level_values("term")
    np.testing.assert_allclose(twin.contrast(data.states), agent.contrast(data.states))


def test_a_box_is_named_in_the_variables_own_units_and_has_an_interval():
    data = study([EFFECTS["box"]])
    scaled = replace(data, states=data.states * [100, *[1] * 10] + [1000, *[0] * 10])
    agent = GFQI(1).fit(scaled)
    (name,) = grown_names(agent)
    first, second = (part.split() for part in name.split(" and "))
    assert first[:2] == ["state_0", ">"] and float(first[2]) == pytest.approx(1030, abs=5)
    assert second[:2] == ["state_1", "<="] and float(second[2]) == pytest.approx(0.5, abs=0.05)
    row = agent.summary().loc["1 - 0", name]
    assert 0.5 < row["lower"] < 1.2 < row["upper"]


@pytest.mark.slow
def test_each_stage_gets_its_own_terms():
    effects = [EFFECTS["box"], EFFECTS["product"]]
    agent = GFQI(1).fit(study(effects))
    assert {name.rpartition(", ")[2] for name in grown_names(agent)} == {"stage 1", "stage 2"}
    assert share_of_regret(agent, effects[0], 1) < 0.07
    assert share_of_regret(agent, effects[1], 2) < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("effect", [lambda x: 0 * x[:, 0], lambda x: x[:, 0] - x[:, 1]])
def test_nothing_grows_on_noise_or_on_a_line(effect):
    fits = [GFQI(1).fit(study([effect], seed, 1000, 20)) for seed in range(4)]
    assert not any(grown_names(agent) for agent in fits)


def test_the_tests_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    first, own, y = rng.normal(size=(50, 3)), rng.normal(size=(50, 4)), rng.normal(size=50)
    scores = (first.T @ y, own.T @ y)
    information = own.T @ own - VAGUE * np.eye(4)
    tests = ScoreTests.net_of(first.T @ first, own.T @ first, information, scores, n_arms=2)

    def squares(*columns):
        return np.linalg.lstsq(np.column_stack([first, *columns]), y)[1][0]

    # Columns run arm by arm, so term 0 has columns 0 and 2.
    of_level = squares(own[:, ::2]) - squares(own[:, ::2], own[:, 1] + own[:, 3])
    of_both = squares(own[:, ::2]) - squares(own)
    for chosen in ([True, False], [True, True]):
        found = tests.statistics(np.array(chosen))[1]
        np.testing.assert_allclose(found, [of_level, of_both - of_level])


def test_a_fold_neither_places_a_threshold_nor_keeps_a_term_for_its_own_policy():
    data = study([lambda x: 0 * x[:, 0]], n_variables=3)
    fold = data.cluster_index % 4
    only_in_fold_0 = 6.0 * (fold == 0) * data.actions * np.sign(data.states[:, :2].prod(axis=1))
    agent = GFQI(1).fit(replace(data, rewards=data.rewards + only_in_fold_0))
    assert "or neither" in grown_names(agent)[0]
    without_0, without_1, *_ = without_each_fold(agent.fit_, fold)
    n_grown = len(agent.model_.basis.terms)
    assert np.abs(without_0.coefficients[:, -n_grown:]).max() < 1e-6
    assert np.abs(without_1.coefficients[:, -n_grown:]).max() > 1
    assert without_0.basis.terms != without_1.basis.terms


@pytest.mark.slow
def test_a_study_taken_stage_by_stage_gives_the_same_fit(monkeypatch):
    data = study([EFFECTS["threshold"]] * 2, n=800, n_variables=3)
    whole = GFQI(1).fit(data)
    expected = whole.contrast(data.states)
    monkeypatch.setattr(design, "LEAST_ROWS_PER_STAGE", 100)
    split = GFQI(1).fit(data)
    assert design.Design.of(data, split.model_.basis, split_stages=True).by_stage
    assert grown_names(split) == grown_names(whole) != []
    np.testing.assert_allclose(split.contrast(data.states), expected, atol=1e-4)


def test_a_saved_box_cannot_name_a_variable_that_is_not_there(tmp_path):
    GFQI(1).fit(study([EFFECTS["threshold"]], n_variables=3)).save(path := tmp_path / "p.json")
    content = json.loads(path.read_text())
    content["model"]["basis"]["grown"][0]["conditions"][0]["variables"] = [7]
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="variables"):
        agents.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("n_covariates", [4, 12])
def test_a_final_outcome_shows_the_first_stage_s_tailoring(n_covariates):
    def share_right(seed, n=250):
        rng = np.random.default_rng(seed)
        x = rng.integers(2, size=(n, n_covariates))
        first, second = rng.integers(2, size=(2, n))
        outcome = first * (0.9 - 1.8 * x[:, 0]) + second * (2 * x[:, 1] - 1) + rng.normal(size=n)
        before, between = np.column_stack([x, 0 * first]), np.column_stack([x, first])
        data = ClusteredDataset.from_transitions(
            np.vstack([before, between]),
            np.r_[first, second],
            np.r_[np.zeros(n), outcome],
            np.vstack([between, between]),
            clusters=np.tile(np.arange(n), 2),
            subjects=np.tile(np.arange(n), 2),
            times=np.repeat([0, 1], n),
            horizon="study",
        )
        return np.mean(GFQI(1).fit(data).predict(data.states[:n]) == 1 - x[:, 0])

    assert np.mean([share_right(seed) for seed in range(4)]) > 0.95
