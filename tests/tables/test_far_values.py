"""Slips and codes are named, with what they move. Outcomes that are merely skewed pass."""

import warnings

import numpy as np
import pandas as pd
import pytest

import agents
from clustered_mdp import ClusteredDataset, DataWarning, FitWarning, example_table
from clustered_mdp.tables.far_values import far_values

ROLES = {
    "cluster": "hospital",
    "subject": "intern",
    "time": "date",
    "state": ["sleep", "shift"],
    "action": "message",
    "reward": "mood",
    "available": "available",
}
SKEWED = {
    "costs": lambda rng, n: rng.lognormal(6, 2, n).round(2),
    "rare costs": lambda rng, n: (rng.random(n) < 0.05) * rng.lognormal(7, 1.5, n),
    "pareto": lambda rng, n: 100 * (1 + rng.pareto(1.2, n)),
    "steps": lambda rng, n: (rng.random(n) < 0.6) * rng.lognormal(5, 1.3, n).round(),
    "rare counts": lambda rng, n: rng.negative_binomial(0.05, 0.3, n) * 1.0,
    "doses": lambda rng, n: rng.choice([0.0, 10, 100], n),
    "both tails": lambda rng, n: rng.standard_t(3, n),
}


def read(table, **options):
    return ClusteredDataset.from_frame(table, **ROLES | options)


def on_far_values(findings):
    (finding,) = [each for each in findings if each.code == "far-values"]
    return finding


@pytest.fixture(scope="module")
def table():
    return example_table(10).dropna().reset_index(drop=True)


def with_cell(table, column, value, row=40):
    table = table.copy()
    table.loc[row, ["available", column]] = [table["available"].max(), value]
    return table


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [50, 2000])
@pytest.mark.parametrize("kind", SKEWED)
def test_skewed_columns_pass(kind, n_rows):
    rng = np.random.default_rng(0)
    assert sum(far_values(SKEWED[kind](rng, n_rows)) is not None for _ in range(200)) <= 4


@pytest.mark.parametrize(
    "slips", [[4000], [-98], [99, 7000], [-99] * 5 + [999] * 5, [3000, 4000, 5000] * 5, [99] * 600]
)
def test_slips_are_found_even_beside_others(slips):
    scores = np.random.default_rng(0).integers(1, 6, 500).astype(float)
    found = far_values(np.concatenate([scores, [np.nan], slips]))
    assert found.values[found.are_far].tolist() == slips


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"minimise": True, "cost": {"walk": 0.5}}])
def test_a_mistyped_outcome_is_named_with_what_it_moves(table, options):
    data = read(with_cell(table, "mood", 6500), **options)
    assert np.abs(data.rewards).max() >= 6500
    with pytest.warns(FitWarning, match="mood is 6500 in row 40,"):
        agent = agents.GFQI().fit(data)
    assert not agents.diagnose(agent, data).loc["far values", "ok"]

    finding = on_far_values(agents.evaluate(agent, data).findings)
    rest = data.subset(np.abs(data.rewards) < 6000)
    refit = agents.GFQI().fit(rest)
    gain = agents.evaluate(refit, rest).differences.loc["behaviour", "estimate"]
    changed = agent.predict(rest.states, rest.available) != refit.predict(
        rest.states, rest.available
    )
    assert finding.severity == "caution"
    assert f"is {0.1 * gain:.3g} (" in finding.message
    assert f"{changed.mean():.0%} of the recommendations" in finding.message


def test_effects_say_what_they_would_be(table):
    expected = agents.effects(with_cell(table, "mood", np.nan), **ROLES)["estimate"].iloc[0]
    with pytest.warns(DataWarning, match=f"row 40,.*walk vs none is {expected:.3g} "):
        agents.effects(with_cell(table, "mood", 6500), **ROLES)


def test_a_far_value_that_moves_nothing_is_no_caution(table):
    unused = table.assign(age=20.0 + table.index % 10)
    with warnings.catch_warnings(action="error"):
        agents.effects(with_cell(unused, "age", 300), **ROLES | {"state": ["sleep", "age"]})


def test_two_codes_are_both_named(table):
    coded = table.copy()
    coded.loc[::100, "mood"] = -99
    coded.loc[1::100, "mood"] = -88
    (finding,) = read(coded).intake.findings
    assert (finding.code, finding.severity) == ("missing-value-code", "withhold")
    assert "-99 in rows 0, 100," in finding.message and "-88 in rows 1, 101," in finding.message
    assert not read(coded, missing=["-99", "-88"]).intake.findings


@pytest.mark.filterwarnings("ignore::clustered_mdp.FitWarning")
@pytest.mark.parametrize("column", ["sleep", "mood"])
def test_a_far_value_does_not_stretch_the_training_range(table, column, tmp_path):
    read(with_cell(table, column, 998), lag="mood").save(tmp_path / "data.npz")
    agents.FQI(degree=1).fit(ClusteredDataset.load(tmp_path / "data.npz")).save(tmp_path / "policy")
    flags = agents.recommend(tmp_path / "policy", with_cell(table, column, 500))["flags"]
    assert flags.str.contains(f"{column} outside the training range").loc[[40, 41]].sum() == 1


@pytest.mark.parametrize(
    ("codes", "severity"),
    [([99] * 48 + [98], "withhold"), ([998] * 60, "caution"), ([999.9] * 60, "caution")],
)
def test_frequent_codes_are_found_in_any_usual_spelling(codes, severity):
    values = np.append(np.random.default_rng(0).integers(1, 6, 350), codes).astype(float)
    found = far_values(values)
    assert found.are_far.sum() == len(codes)
    assert found.finding("y", pd.RangeIndex(len(values))).severity == severity


def test_a_far_outcome_of_zero_is_left_out_of_the_second_result():
    table = pd.DataFrame({"a": np.arange(400) % 2})
    table["y"] = 150 + 2 * table["a"] + np.random.default_rng(0).normal(0, 3, 400)
    table.loc[[5, 7, 9], "y"] = 0
    roles = {"no_cluster": "independent", "horizon": "study", "action": "a", "reward": "y"}
    clean = agents.effects(table.drop([5, 7, 9]), **roles)["estimate"].iloc[0]
    with pytest.warns(DataWarning, match=f"Without those rows, 1 vs 0 is {clean:.3g} "):
        agents.effects(table, **roles)
