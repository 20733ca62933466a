"""Studies that end: a policy for each stage, its total value, and the doubly robust one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from support import assert_same_data, make, needs, simulate

import agents
from agents import FQI, GFQI, evaluate
from clustered_mdp import ClusteredDataset, Noise, Trait, collect, exact_value, regret
from clustered_mdp.scenarios.presets import PRESETS

THREE = PRESETS["three-stage"]
ROLES = {
    "cluster": "site",
    "subject": "id",
    "time": "t",
    "state": "x",
    "action": "a",
    "reward": "y",
}


def table_of(data):
    columns = (
        data.clusters,
        data.subjects,
        data.times,
        data.states[:, 0],
        data.actions,
        data.rewards,
    )
    return pd.DataFrame(dict(zip(ROLES.values(), columns, strict=True)))


def study(table, **options):
    return ClusteredDataset.from_frame(table, **ROLES | options, horizon="study")


def low(states):
    return states[:, 0] < 0


@pytest.mark.parametrize(("stages", "gamma"), [(1, 1), (3, 1), (12, 0.9)])
def test_a_fixed_degree_equals_backward_induction_by_statsmodels(stages, gamma):
    data = collect(make(replace(THREE, stages=stages), cluster_size=12), 10, 0, dropout=0.02)
    found, models = FQI(gamma, degree=2).fit(data).q_values(data.states), []
    for stage in reversed(range(stages)):
        rows = data.times == stage
        now, then = (np.vander(x[rows, 0], 3) for x in (data.states, data.next_states))
        future = np.max([model.predict(then) for model in models], axis=0) if models else 0
        y, actions = data.rewards[rows] + gamma * future, data.actions[rows]
        models = [sm.OLS(y[actions == a], now[actions == a]).fit() for a in (0, 1)]
        np.testing.assert_allclose(
            found[rows].T, [m.predict(now) for m in models], atol=1e-8, rtol=0
        )


def test_the_working_correlation_cuts_regret():
    sets = [simulate(THREE, 10, seed, sizes=20) for seed in range(12)]
    ours, theirs = (np.mean([regret(a.fit(d), THREE) for d in sets]) for a in (GFQI(1), FQI(1, 1)))
    assert ours < 0.6 * theirs


@pytest.mark.slow
def test_a_long_study_shares_its_contrasts_and_still_sees_its_end():
    scenario = replace(THREE, stages=60, transition=lambda s, a: 0.7 * s[:, 0] + 0.4 * a)
    agent = GFQI(1).fit(data := simulate(scenario, 6, sizes=20))
    assert agent.predict([[0, 1], [0, 30], [0, 60]]).tolist() == [1, 1, 0]
    assert regret(agent, scenario) < 0.1 * regret(None, scenario)
    errors = agent.model_.td_errors(data)
    np.testing.assert_allclose(np.bincount(data.times, errors), 0, atol=1e-6)


def test_a_trait_does_not_mislead_a_short_study():
    """It makes the state look as if it paid, and so makes treatment look good."""
    scenario = replace(
        THREE, reward=lambda s, a: -0.2 * a, traits=[Trait(state=1, initial=1, reward=1.5)]
    )
    data = simulate(scenario, 150, sizes=20)
    ours, papers = (
        GFQI(1, lasting=x).fit(data).contrast([[0, 2]]).iloc[0] for x in ("auto", "none")
    )
    assert ours["lower"] < -0.2 < ours["upper"] < papers["lower"]


def test_the_behaviours_value_is_the_observed_mean_and_gains_are_right():
    data = simulate(THREE, 200, sizes=[5, 25] * 100)
    found = evaluate(low, data)
    behaviour = found.differences.loc["behaviour"]
    assert behaviour["value"] == pytest.approx(data.rewards.sum() / 3000, abs=1e-9)
    truth = exact_value(low, THREE).average - exact_value(None, THREE).average
    for gain in (behaviour, found.doubly_robust.loc["gain"]):
        assert gain["estimate"] == pytest.approx(truth, abs=3 * gain["se"]) and gain["se"] < 0.15
    assert found.effective_size == pytest.approx(3000 / 8, rel=0.15)


def errors_of(sets, policy, truth, **options):
    """The model's and the doubly robust value's mean error, in its standard errors."""
    found = [evaluate(policy, data, **options) for data in sets]
    errors = (
        np.array([[f.estimate, f.doubly_robust.loc["value", "estimate"]] for f in found]) - truth
    )
    return np.abs(errors.mean(axis=0)) / stats.sem(errors)


QUIET = replace(THREE, stages=2, state_noise=Noise(0, 0.5), reward_noise=Noise(0, 0.25))


@pytest.mark.slow
def test_the_doubly_robust_value_survives_a_wrong_outcome_model():
    """The first action pays at the second stage, and the state does not remember it."""
    sets = [simulate(QUIET, 100, seed, sizes=10) for seed in range(20)]
    treated = (
        d.actions[d.times == 0][np.argsort(d.subjects[d.times == 0])][d.subjects] for d in sets
    )
    sets = [
        replace(d, rewards=d.rewards + 2 * first * d.actions * d.times)
        for d, first in zip(sets, treated, strict=True)
    ]
    truth = exact_value(lambda s: np.ones(len(s)), QUIET).average + 2
    options = {"lasting": "none", "carryover": "none"}
    assert errors_of(sets, "always 1", truth, **options).max() < 3
    found = evaluate("always 1", sets[0], **options)
    assert "differ" in found.caution
    assert found.estimate == pytest.approx(found.doubly_robust["estimate"]["value"])


@pytest.mark.slow
def test_the_doubly_robust_value_survives_wrong_probabilities():
    def behaviour(states):
        chance = special.expit(1.5 * states[:, :1])
        return np.hstack([1 - chance, chance])

    sets = [
        collect(make(QUIET, cluster_size=10), 100, seed, policy=behaviour) for seed in range(10)
    ]
    sets = [replace(data, probabilities=np.full(len(data), 0.5)) for data in sets]
    assert (
        errors_of(sets, "always 1", exact_value(lambda s: np.ones(len(s)), QUIET).average).max() < 3
    )


def test_dropouts_are_no_endings_and_do_not_bias_the_value(tmp_path):
    """Subjects leave after a bad outcome, so those who stay look too good."""
    table = table_of(simulate(replace(QUIET, stages=3), 400, sizes=10)).sort_values("t")
    leaves = np.random.default_rng(0).random(len(table)) < 0.7 * special.expit(-2 * table["y"])
    kept = table[leaves.groupby(table["id"]).cumsum() - leaves == 0]
    data, mean = study(kept), table["y"].sum() / 4000
    assert data.terminals.sum() == (kept["t"] == 2).sum() < 2500
    assert evaluate(low, data).differences.loc["behaviour", "value"] == pytest.approx(
        mean, abs=0.12
    )
    assert np.sum(np.bincount(data.stages, data.rewards) / np.bincount(data.stages)) > mean + 0.5
    for name in ("data.npz", "data.csv"):
        data.save(tmp_path / name)
        assert_same_data(
            ClusteredDataset.load(tmp_path / name).with_dropouts(), data.with_dropouts()
        )


def test_each_stage_has_its_own_actions(tmp_path):
    table = table_of(simulate(QUIET, 20, sizes=10))
    table["y"] += 3 * table["a"] * (table["t"] == 0)
    table["a"] = np.array(["app", "text", "coach", "wait"])[table["a"] + 2 * table["t"]]
    GFQI(1).fit(data := study(table)).save(tmp_path / "policy.json")
    agent, new = agents.load(tmp_path), pd.DataFrame({"x": [0, 1, 0], "t": [0, 1, 5]})
    found = agents.recommend(agent, new)
    assert found["recommended"].tolist()[:2] == ["text", "coach"]
    assert found["flags"].iloc[2] == "a time outside the study" and np.isnan(found["q_app"].iloc[1])
    assert agent.contrast([[0, 1], [0, 2]], "text", "app")["se"].notna().tolist() == [True, False]
    assert evaluate(agent, table).differences["value"].idxmax() == "text, then coach"
    with pytest.raises(ValueError, match="'app' at stage 2"):
        evaluate("always app", data)
    terms = agents.effects(table, **ROLES, horizon="study").index
    assert terms[:2].tolist() == ["text vs app", "wait vs coach"]


def test_a_first_row_is_used_and_the_previous_action_can_be_a_state():
    table = table_of(simulate(THREE))
    data = study(table, lag=["a", "y"])
    assert len(data) == len(table) and "previous a=1" in data.state_names
    assert agents.recommend(GFQI(1).fit(data), table)["recommended"].notna().all()


@pytest.mark.parametrize("layout", ["blank", "repeated", "closing row", "wide", "uneven"])
def test_a_final_outcome_in_any_layout_gives_one_dataset(layout):
    table, options = table_of(simulate(THREE)), {"lag": "a"}
    total = table.groupby("id")["y"].transform("sum")
    expected = study(table.assign(y=total * (table["t"] == 2)), lag="a")
    if layout == "closing row":
        closing = table[table["t"] == 2].assign(t=3, a=np.nan, x=np.nan, y=total)
        table = pd.concat([table.assign(y=np.nan), closing], ignore_index=True)
    elif layout == "wide":
        table = table.assign(y=total).pivot(index=["site", "id", "y"], columns="t")
        table = table.set_axis([f"{name}{t}" for name, t in table], axis=1).reset_index()
        options = {"time": None, "state": "x0/x1/x2", "action": "a0/a1/a2"}
        with pytest.raises(ValueError, match="write x0/x1/x2"):
            study(table, **options | {"state": ["x0", "x1", "x2"]})
    else:
        table["y"] = total.where((table["t"] == 2) | (layout == "repeated"))
        table["t"] **= 3 if layout == "uneven" else 1
    found = study(table, **options)
    found = found.subset(np.lexsort((found.subjects, found.stages, found.clusters)))
    for name in ("states", "actions", "rewards", "next_states", "terminals"):
        np.testing.assert_allclose(found.columns[name], expected.columns[name], err_msg=name)


@pytest.mark.slow
def test_gamma_may_be_one_only_where_episodes_end():
    with pytest.raises(ValueError, match="--horizon study"):
        GFQI(1).fit(simulate())
    scenario = replace(PRESETS["independent"], terminal=lambda s: s[:, 0] < -0.3)
    data = simulate(scenario, 300, horizon=80)
    found = evaluate(agent := GFQI(1).fit(data), data)
    assert found.estimate == pytest.approx(
        exact_value(agent, scenario, 1).average, abs=3 * found.se
    )


@needs("d3rlpy")
def test_the_d3rlpy_export_knows_the_stage(tmp_path):
    data = simulate(THREE)
    episode = data.to_d3rlpy().episodes[0]
    assert episode.terminated and episode.observations[:, -1].tolist() == [1, 2, 3]
    data.save(tmp_path / "data.h5")
    assert ClusteredDataset.load(tmp_path / "data.h5").n_stages == 3
