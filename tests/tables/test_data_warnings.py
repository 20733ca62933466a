"""Each data warning is raised by a table that has its fault, and not by one that nearly has."""

import numpy as np
import pandas as pd
import pytest

from clustered_mdp import ClusteredDataset

ROLES = {
    "cluster": "site",
    "subject": "id",
    "time": "day",
    "state": "x",
    "action": "arm",
    "reward": "y",
}


def sound_table(n_subjects=40, n_days=11):
    """Sites of four subjects, who take turns between the arms. The state runs from 0 to 10."""
    subjects, days = np.divmod(np.arange(n_subjects * n_days), n_days)
    return pd.DataFrame(
        {
            "site": subjects // 4,
            "id": subjects,
            "day": days,
            "x": np.arange(len(days)) % 11.0,
            "arm": np.where((subjects + days) % 2 == 0, "control", "drug"),
            "y": np.random.default_rng(0).normal(size=len(days)),
        }
    )


def blank(table, column, condition):
    return table.assign(**{column: table[column].mask(table.eval(condition))})


def findings(table, **options):
    return ClusteredDataset.from_frame(table, **ROLES | options).intake.findings


def only_finding(table, code, **options):
    (finding,) = findings(table, **options)
    assert finding.code == code
    assert finding.severity == "withhold"
    return finding


def test_a_sound_table_raises_none():
    assert not findings(sound_table())


def test_few_times_are_a_short_study_unless_the_horizon_is_stated():
    finding = only_finding(sound_table(n_days=6), "short-study")
    assert finding.message == (
        "Subjects have about 6 rows, yet the table is read as a slice of an endless process."
    )
    assert finding.remedy == (
        "If the study ends there, pass horizon='study' (--horizon study). If not, pass "
        "horizon='endless' (--horizon endless)."
    )
    assert not findings(sound_table(n_days=7))
    assert not findings(sound_table(n_days=6), horizon="endless")
    assert not findings(sound_table(n_days=6), horizon="study")


def test_one_final_outcome_is_a_short_study_however_long():
    table = blank(sound_table(), "y", "day < 10")
    assert "11 rows and one outcome" in only_finding(table, "short-study").message
    assert not findings(table, horizon="study")


def test_marked_endings_excuse_a_short_study_only_if_the_time_is_a_state():
    table = sound_table(n_days=3).eval("end = day == 2")
    only_finding(table, "short-study", terminal="end")
    assert not findings(table, terminal="end", state=["x", "day"])


def test_few_reach_the_end():
    table = sound_table()
    finding = only_finding(table.query("day < 10 or id < 3"), "few-reach-end", horizon="study")
    assert finding.statistic == 3 / 40
    assert '--where "day <= LAST"' in finding.remedy
    assert not findings(table.query("day < 10 or id < 4"), horizon="study")


def test_many_rows_lost():
    table = sound_table()
    finding = only_finding(blank(table, "y", "(day + site) % 10 < 4"), "many-rows-lost")
    assert finding.statistic == 0.4
    assert finding.message == (
        "40% of the rows that should count are lost. The main cause is: reward missing."
    )
    assert not findings(blank(table, "y", "(day + site) % 10 < 3"))


@pytest.mark.parametrize(
    ("column", "remedy"),
    [("x", "--keep-missing"), ("arm", "--available COLUMN"), ("y", "--horizon study")],
)
def test_the_remedy_follows_the_main_cause(column, remedy):
    table = blank(sound_table(), column, "(day + site) % 10 < 4")
    assert remedy in only_finding(table, "many-rows-lost").remedy


@pytest.mark.parametrize(("name", "value"), [("day", 3), ("site", 2)])
def test_a_whole_time_or_cluster_lost(name, value):
    table = sound_table()
    finding = only_finding(blank(table, "y", f"{name} == {value}"), "whole-group-lost")
    assert finding.message.startswith(f"Every row with {name} {value} is lost.")
    assert not findings(blank(table, "y", f"{name} == {value} and id != 8"))


def test_a_whole_action_lost_needs_five_rows():
    def with_rare_arm(n_rows):
        table = sound_table()
        table.loc[table.eval(f"id == day < {n_rows}"), ["arm", "y"]] = ["surgery", np.nan]
        return {finding.code: finding for finding in findings(table)}

    assert "Every row with arm surgery" in with_rare_arm(5)["whole-group-lost"].message
    assert "whole-group-lost" not in with_rare_arm(4)


def test_a_gap_is_excused_if_the_filter_made_it_or_it_is_a_short_holiday():
    table = sound_table()
    assert "--step visit" in only_finding(table.query("day != 5"), "whole-group-lost").remedy
    assert not findings(table, where="day != 5")
    assert not findings(sound_table(n_days=30).query("day != 5"))


def test_losses_differ_by_action():
    table = sound_table()
    one_arm = blank(table, "y", "(day + site) % 10 < 3 and arm == 'drug'")
    finding = only_finding(one_arm, "losses-differ-by-action")
    assert "0 of 200 under control, 60 of 200 under drug" in finding.message
    assert not findings(blank(table, "y", "day == site and id < 16 and arm == 'drug'"))


def test_losses_that_follow_the_time_do_not_differ_by_action():
    table = sound_table()
    usual_arm = np.where(table["day"] < 5, "control", "drug")
    table["arm"] = table["arm"].where(table["id"] < 8, usual_arm)
    assert not findings(blank(table, "y", "day >= 5 and (site + day) % 2 == 0"))


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_code_for_missing(column):
    table = sound_table()
    table.loc[[3, 50], column] = -999
    finding = only_finding(table, "missing-value-code")
    assert finding.message.startswith(f"{column} is -999 in rows 3 and 50, far from")
    assert "missing='-999' (--missing -999)" in finding.remedy
    assert not findings(table, missing="-999")


@pytest.mark.parametrize(("value", "codes"), [(-9, []), (-998, ["far-values"])])
def test_other_extreme_values_are_no_code_for_missing(value, codes):
    table = sound_table()
    table.loc[3, "x"] = value
    assert [finding.code for finding in findings(table)] == codes


def test_findings_survive_saving(tmp_path):
    table = blank(sound_table(n_days=6), "y", "(day + site) % 5 < 2")
    table.loc[3, "x"] = -999
    data = ClusteredDataset.from_frame(table, **ROLES)
    data.save(tmp_path / "data.npz")
    assert len(data.intake.findings) == 3
    assert ClusteredDataset.load(tmp_path / "data.npz").intake.findings == data.intake.findings
