"""Tables as trials keep them: missed visits, one arm, outcomes in words, and spaces."""

import numpy as np
import pandas as pd
import pytest

from agents import GFQI, evaluate, recommend
from clustered_mdp import ClusteredDataset, InputError
from clustered_mdp.tables.write import delimited_text, escape_formulas

ALONE = {"subject": "id", "no_cluster": "independent", "action": "arm", "horizon": "study"}


def trial(n=60, visits=4):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(n), "age": rng.integers(20, 70, n)})
    table["arm"] = np.where(table.id % 2, "new drug", "control")
    for visit in range(1, visits + 1):
        table[f"y{visit}"] = (table.id % 2 + rng.normal(size=n)).round(3)
    return table


def test_a_missed_visit_before_the_last_adds_no_stage():
    long = pd.wide_to_long(trial(), "y", "id", "visit").reset_index()
    long = long[(long.visit != 3) | (long.id > 5)]
    data = ClusteredDataset.from_frame(
        long, time="visit", state="y", reward="y", next_reward=True, **ALONE
    )
    assert data.n_stages == 3
    assert np.bincount(data.stages).tolist() == [60, 54, 54]


def test_one_arm_with_repeated_outcomes_is_never_switched():
    table = trial()
    data = ClusteredDataset.from_frame(table, state="age", reward="y1/y2/y3/y4", **ALONE)
    np.testing.assert_array_equal(data.rewards, table.filter(like="y").to_numpy().T.ravel())
    agent = GFQI(gamma=1, lasting="none").fit(data)
    advice = recommend(agent, table)
    assert list(advice.recommended[advice.stage == 3]) == list(table.arm)


def test_a_slash_may_be_part_of_the_outcomes_name():
    table = trial().rename(columns={"y1": "mg/dl"})
    data = ClusteredDataset.from_frame(table, state="age", reward="mg/dl", **ALONE)
    assert data.n_stages == 1
    np.testing.assert_array_equal(data.rewards, table["mg/dl"])


def test_a_two_level_outcome_needs_its_good_level():
    table = trial()
    table["result"] = np.where(table.y1 > 0, "Cured", "relapsed")
    table.loc[0, "result"] = None

    def read(**options):
        return ClusteredDataset.from_frame(table, state="age", reward="result", **ALONE, **options)

    np.testing.assert_array_equal(read(good="cured").rewards, table.y1[1:] > 0)
    for options, message in [
        ({}, "name the better one"),
        ({"good": "cure"}, "Did you mean 'Cured'"),
        ({"good": "cured", "minimise": True}, "Leave out"),
    ]:
        with pytest.raises(InputError, match=message):
            read(**options)
    table.loc[1, "result"] = "died"
    with pytest.raises(InputError, match="two levels"):
        read(good="cured")


@pytest.mark.parametrize("layout", ["plain", "aligned", "R"])
def test_columns_may_be_split_by_spaces(layout, tmp_path):
    table = trial(visits=1)
    text = {
        "plain": table.to_csv(sep=" ", index=False),
        "aligned": table.assign(arm='"' + table.arm + '"').to_string(index=False) + "  \n",
        "R": table.to_csv(sep=" ", index_label=False, quoting=2),
    }[layout]
    path = tmp_path / "table.txt"
    path.write_text(text)
    data = ClusteredDataset.from_frame(path, state="age", reward="y1", **ALONE)
    np.testing.assert_array_equal(data.rewards, table.y1)
    assert data.action_labels == ["control", "new drug"]

    path.write_text(text + "99 control 0.5 \n")  # no age, so the cells would shift
    with pytest.raises(InputError, match="cells"):
        ClusteredDataset.from_frame(path, state="age", reward="y1", **ALONE)


@pytest.mark.filterwarnings("ignore:Actions were not randomised anew")
@pytest.mark.parametrize("lag", [(), "on"])
def test_a_stepped_wedge_with_missed_visits_has_a_value_within_reach(lag):
    rng = np.random.default_rng(0)
    people, periods = np.divmod(np.arange(8 * 60 * 4), 4)
    towns = people // 60
    on = periods >= towns % 4
    risk = np.clip(0.3 + 0.1 * on + 0.2 * rng.normal(size=480)[people], 0, 1)
    columns = {"cluster": "town", "subject": "id", "time": "t", "action": "on", "reward": "y"}
    table = pd.DataFrame({"town": towns, "id": people, "t": periods, "on": 1 * on})
    table = table.assign(rural=towns // 4, y=1 * (rng.random(len(table)) < risk))
    table = table[rng.random(len(table)) > 0.08]
    data = ClusteredDataset.from_frame(table, state="rural", lag=lag, horizon="study", **columns)
    assert data.kept_actions == [1]
    found = evaluate(GFQI(gamma=1).fit(data), data)
    assert found.differences.loc["always 1", "value"] == pytest.approx(1.6, abs=0.3)
    assert found.estimate == pytest.approx(1.6, abs=0.5)


def test_written_text_is_that_of_pandas():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=300) * 10.0 ** rng.integers(-9, 20, 300)
    numbers[:6] = [np.nan, 0, -0.0, 3, np.inf, 1e-4]
    table = pd.DataFrame({"x": numbers, "=n": range(300), "flag": numbers > 0})
    table["text"] = rng.choice(["a,b", 'say "x"', "=1+1", "-1", "two\nlines", "", None], 300)
    table["mixed"] = pd.Series([1, 1.0, True, None, (1, 2)] * 60, dtype=object)
    table["day"] = pd.to_datetime(["2024-01-31", None] * 150)
    for part in (table, table[["x"]]):
        expected = escape_formulas(part).to_csv(index=False, lineterminator="\n")
        assert "".join(delimited_text(part)) == expected
