"""`dose=True`: the same columns from a table, in an environment and in a recommendation."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from support import TRIAL, make, simulate, trial_table

import agents
from agents.inference.policies import dataset_for
from clustered_mdp import ClusteredDataset, FiniteScenario, InputError, collect, monte_carlo_value
from clustered_mdp.scenarios.presets import PRESETS

ROLES = {"subject": "subject", "time": "time", "action": "action", "reward": "reward"}


def one_subject(actions, times=None, **columns):
    times = range(len(actions)) if times is None else times
    rewards = np.arange(len(actions))
    return pd.DataFrame(
        {"subject": 1, "time": times, "action": actions, "reward": rewards, **columns}
    )


def read(table, **options):
    options = {"no_cluster": "single", "horizon": "endless", "dose": True} | options
    return ClusteredDataset.from_frame(table, **ROLES, **options)


def as_table(data, n_variables):
    states = {f"state_{j}": data.states[:, j] for j in range(n_variables)}
    keys = {"cluster": data.clusters, "subject": data.subjects, "time": data.times}
    return pd.DataFrame(keys | states | {"action": data.actions, "reward": data.rewards})


@pytest.mark.parametrize(
    ("world", "dose_columns"),
    [
        (PRESETS["habituation"], [1, 2]),
        (PRESETS["multistate"], [3, 4, 5, 6]),
        (replace(PRESETS["linear"], n_actions=5), [1, 2]),
        (replace(PRESETS["habituation"], stages=8), [1, 2]),
    ],
)
def test_a_table_and_an_environment_give_identical_columns(world, dose_columns):
    collected = simulate(world, dose=True)
    np.testing.assert_array_equal(collected.rewards, simulate(world).rewards)
    data = read(
        as_table(collected, world.state_dim),
        no_cluster=None,
        cluster="cluster",
        state=collected.state_names[: world.state_dim],
        horizon="study" if world.stages else "endless",
    )
    kept = collected.times <= data.times.max()
    np.testing.assert_array_equal(data.states, collected.states[kept])
    assert data.state_names == collected.state_names
    assert data.schema.dose_columns == collected.schema.dose_columns == dose_columns

    env = make(world, dose=True).unwrapped
    check_env(env, skip_render_check=True)
    assert (env.observation_space.high[:, dose_columns] == 1).all()


def test_doses_stand_after_categories_and_lags():
    data = ClusteredDataset.from_frame(
        trial_table(), **TRIAL, lag="sleep", dose=True, baseline="none"
    )
    assert [data.state_names[j] for j in data.schema.dose_columns] == [
        "short-term dose of message call",
        "short-term dose of message text",
        "long-term dose of message call",
        "long-term dose of message text",
    ]


def test_a_gap_and_a_blank_action_count_as_untreated():
    data = read(one_subject([1, 0, None, 1, 0], times=[0, 1, 3, 4, 5]), keep_missing=True)
    assert data.times.tolist() == [0, 4]
    np.testing.assert_allclose(data.states, [[0, 0], [0.5**4, 0.15 * 0.85**3]])
    assert "blank or unknown action counts as no treatment" in data.summary()


def test_no_dose_crosses_the_end_of_an_episode():
    table = one_subject([1, 1, 0, 1, 0], end=[0, 1, 0, 0, 1])
    data = read(table.iloc[::-1], terminal="end")
    assert data.states[::-1, 0].tolist() == [0, 0.5, 0, 0, 0.5]


def test_a_treatment_counts_though_its_row_is_filtered_out_unless_it_is_a_duplicate():
    table = one_subject([1, 0, 1, 1, 0], times=[0, 1, 1, 2, 3], use=[0, 1, 0, 1, 1])
    assert read(table, where="use").states[:, 0].tolist() == [0.5, 0.25]
    table["time"] = ["2024-01-01", "2024-01-02", "9999-12-31", "2024-01-03", "2024-01-04"]
    assert "none of them counts in the doses" in read(table, where="use").summary()


def test_a_namesake_in_an_excluded_cluster_adds_nothing_to_the_dose():
    table = one_subject([1, 1, 0, 1, 0], site=["b", "b", "a", "a", "a"])
    data = read(table, no_cluster=None, cluster="site", where="site is a")
    assert not data.states.any()


@pytest.fixture(scope="module")
def trial():
    return simulate("habituation", n=20, sizes=10, horizon=30, dose=True)


@pytest.fixture(scope="module")
def policy(trial):
    data = read(as_table(trial, 1), no_cluster=None, cluster="cluster", state="state_0")
    return agents.GFQI(degree=1).fit(data)


def test_a_saved_policy_recommends_from_a_table_whose_newest_action_is_blank(
    policy, trial, tmp_path
):
    policy.save(tmp_path / "policy.json")
    table = as_table(trial, 1).drop(columns="reward")
    table["action"] = table["action"].where(table["time"] < 29)
    found = agents.recommend(tmp_path / "policy.json", table)
    np.testing.assert_allclose(found[["q_0", "q_1"]], policy.q_values(trial.states))
    assert found["flags"].str.contains("no earlier row").tolist() == (trial.times == 0).tolist()
    assert not found["flags"].str.contains("unknown").any()


def test_recommend_says_what_the_doses_lack(policy):
    table = one_subject([1, None, 0, None], state_0=0.0)
    flags = agents.recommend(policy, table)["flags"]
    assert flags.str.contains("an earlier action unknown").tolist() == [False, False, True, True]
    with pytest.raises(InputError, match="no column 'action'"):
        agents.recommend(policy, table.drop(columns="action"))


def test_a_wide_table_is_recommended_on_before_any_action():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(2, size=(200, 3)), columns=["a1", "a2", "a3"])
    table = table.assign(x=rng.normal(size=200), y=rng.normal(size=200))
    data = ClusteredDataset.from_frame(
        table, no_cluster="independent", state="x", action="a1/a2/a3", reward="y", dose=True
    )
    last_doses = data.states[data.stages == 2, data.schema.dose_columns[0]]
    np.testing.assert_allclose(last_doses, table["a1"] / 4 + table["a2"] / 2)
    found = agents.recommend(agents.GFQI(degree=1).fit(data), table[["x"]])
    assert found.loc[found["stage"] == 1, "recommended"].notna().all()


def test_a_policy_reads_another_table_with_its_doses(policy, trial):
    again = dataset_for(policy, as_table(trial, 1))
    np.testing.assert_array_equal(again.states, trial.states[trial.times < 29])


def test_a_policy_from_a_table_spaces_its_actions_in_the_environment(policy):
    """The best rule of the state alone gains about 0.05 a step over random actions."""
    gain = monte_carlo_value(policy, make("habituation", dose=True), minus=None)
    assert gain.average > 0.07
    with pytest.raises(InputError, match=r"environment with dose=True"):
        monte_carlo_value(policy, "habituation")


def test_collected_doses_survive_saving_and_damaged_ones_are_refused(policy, trial, tmp_path):
    trial.save(tmp_path / "data.csv")
    assert ClusteredDataset.load(tmp_path / "data.csv").schema == trial.schema
    path = tmp_path / "policy.json"
    policy.save(path)
    content = json.loads(path.read_text())
    content["table"]["variables"][-1]["retention"] = 0.7
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match="doses are not those of its actions"):
        agents.load(path)


def test_any_world_can_show_doses_and_keeps_its_named_behaviours():
    world = FiniteScenario(
        transitions=[[[0.5, 0.5]] * 2] * 2, rewards=[[0, 1]] * 2, behaviours={"all": [[0, 1]] * 2}
    )
    data = collect(make(world, cluster_size=1, dose=True), 1, policy="all")
    assert data.states[:, -2].tolist() == [0, 0.5, 0.75, 0.875, 0.9375]


def test_dose_is_a_switch_and_no_column():
    with pytest.raises(InputError, match="dose must be True or False"):
        read(one_subject([0, 1]), dose="mg")
    with pytest.raises(InputError, match="dose must be True or False"):
        make(dose=0.7)
